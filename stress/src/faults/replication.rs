//! `replication`: five peers in a ring with a chord, written to while links and processes fail.
//!
//! A transaction adds both halves of a new pair, removes both, or replaces the value of a key.

use super::node::{Handler, Node, Reply};
use super::proxy::{Mode, Proxy, free_address};
use super::{Recorder, eventually, with_clients};
use crate::summary::Summary;
use crate::{Result, Settings};
use fastrand::Rng;
use kc3_facts::file::{self, Options};
use kc3_facts::{Database, Fact};
use kc3_lang::Value;
use kc3_net::peer::Peers;
use kc3_net::secure::Secret;
use parking_lot::Mutex;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

const PEERS: usize = 5;
const LINKS: [(usize, usize); 6] = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2)];
const KEYS: i64 = 8;
/// Above this many pairs, clients mostly remove.
const PAIRS: usize = 2000;
/// The longest time of faults between two checks.
const ROUND: Duration = Duration::from_secs(20);
/// The pause of a client, so that the peers have time left to replicate.
const PACE: Duration = Duration::from_millis(10);
const HOUR: i64 = 3_600_000_000;

/// The kinds of request. The predicate of a fact is `ADD` for a half and `REPLACE` for a value.
const ADD: i64 = 0;
const REMOVE: i64 = 1;
const REPLACE: i64 = 2;
const LIST: i64 = 3;

fn ints(fact: &Fact) -> [i64; 3] {
    fact.terms().map(|value| value.as_int().unwrap_or(-1))
}

/// The pairs among some facts, or a complaint if one is there in part or a key has two values.
fn pairs(facts: impl IntoIterator<Item = [i64; 3]>) -> Result<Vec<i64>, String> {
    let mut counts: BTreeMap<[i64; 2], usize> = BTreeMap::new();
    facts
        .into_iter()
        .for_each(|[subject, kind, _]| *counts.entry([kind, subject]).or_default() += 1);
    let whole = |([kind, subject], count): ([i64; 2], usize)| match (kind, count) {
        (ADD, 2) => Some(Ok(subject)),
        (ADD, _) => Some(Err(format!("a transaction on pair {subject} was seen in part"))),
        (_, 1) => None,
        _ => Some(Err(format!("key {subject} has {count} values"))),
    };
    counts.into_iter().filter_map(whole).collect()
}

/// The arguments are the file, the address, the clock's error, the priority and the peers.
pub fn start_node(arguments: &[&str]) -> Result<Handler> {
    let [path, address, clock_error, priority, others @ ..] = arguments else {
        return Err("too few arguments".into());
    };
    let (database, complaint) = (Database::new(), Arc::new(Mutex::new(None)));
    database.open(Path::new(path), &Options::default())?;
    database.set_clock_error(clock_error.parse()?);
    database.set_priority(priority.parse()?);
    let (mut gone, noted) = (HashSet::new(), complaint.clone());
    let watching = database.subscribe([None; 3], move |added, removed| {
        let mut watch = || {
            gone.extend(pairs(removed.iter().map(ints))?);
            let back = pairs(added.iter().map(ints))?.into_iter().find(|pair| gone.contains(pair));
            back.map_or(Ok(()), |pair| Err(format!("pair {pair} came back")))
        };
        watch().map_err(|text| *noted.lock() = Some(text)).is_ok()
    });
    let peers = Peers::new(&database, |_| {});
    peers.set_secret(Secret::new(b"stress"));
    peers.serve(kc3_net::listen(address)?)?;
    others.iter().try_for_each(|other| peers.connect_eventually(other))?;
    Ok(Box::new(move |request| {
        let _ = &watching;
        complaint.lock().take().map_or(Ok(()), Err)?;
        let half = |pair: i64, which: i64| [pair, ADD, which].map(Value::from);
        let mut runs = 0;
        let has_changed = match *request {
            [ADD, pair] => database
                .transaction(|it| (0..2).try_for_each(|n| it.add(half(pair, n))))
                .map(|()| true),
            [REPLACE, key, value] => {
                database.replace([key, REPLACE, value].map(Value::from)).map(|()| true)
            }
            [REMOVE, pair] => database.transaction(|transaction| {
                runs += 1;
                let halves = transaction.count([Some(&pair.into()), Some(&ADD.into()), None])?;
                (0..halves as i64).for_each(|which| transaction.remove(half(pair, which)));
                Ok(halves > 0)
            }),
            _ => {
                let facts: Vec<[i64; 3]> =
                    database.matches([None; 3]).map(|fact| ints(&fact)).collect();
                pairs(facts.iter().copied())?;
                return Ok(facts.concat());
            }
        }?;
        Ok(vec![has_changed.into(), 0.max(runs - 1)])
    }))
}

/// What must be true of a pair once the peers are level.
#[derive(Clone, Copy, PartialEq, Debug)]
enum Fate {
    Present,
    Absent,
    Either,
}

#[derive(Default)]
struct Books {
    fates: HashMap<i64, Fate>,
    /// The pairs that may be removed.
    live: Vec<i64>,
    made: i64,
    /// For each peer, the pairs that it changed and may lose with its file.
    at_risk: [Vec<i64>; PEERS],
    restores: [u64; PEERS],
}

struct World {
    folder: tempfile::TempDir,
    nodes: [Node; PEERS],
    addresses: Vec<String>,
    /// One for each of `LINKS`.
    proxies: Vec<Proxy>,
    books: Mutex<Books>,
    recorder: Recorder,
    clients: u32,
}

impl World {
    fn file(&self, peer: usize, kind: &str) -> PathBuf {
        self.folder.path().join(format!("{peer}.{kind}"))
    }

    fn start(&self, peer: usize, random: &mut Rng) -> Result<()> {
        let clock_error = [0, HOUR, -HOUR, -400_000 * HOUR][random.usize(0..4)];
        let path = self.file(peer, "facts").to_string_lossy().into_owned();
        let mut arguments = vec!["peer".into(), path, self.addresses[peer].clone()];
        arguments.extend([clock_error, random.i64(0..2)].map(|number| number.to_string()));
        let own = LINKS.iter().zip(&self.proxies).filter(|((from, _), _)| *from == peer);
        arguments.extend(own.map(|(_, proxy)| proxy.address.clone()));
        self.nodes[peer].start(self.clients, &arguments)
    }

    fn write(&self, random: &mut Rng) {
        let (peer, roll, mut books) =
            (random.usize(0..PEERS), random.u8(0..100), self.books.lock());
        let request = match roll {
            0 => vec![LIST],
            1..25 => vec![REPLACE, random.i64(0..KEYS), random.i64(0..1000)],
            _ if random.usize(0..2 * PAIRS) < books.live.len() => {
                let at = random.usize(0..books.live.len());
                vec![REMOVE, books.live.swap_remove(at)]
            }
            _ => {
                books.made += 1;
                vec![ADD, books.made]
            }
        };
        let (restores, began) = (books.restores[peer], Instant::now());
        drop(books);
        let reply = self.nodes[peer].call(&request);
        let (is_done, has_changed, conflicts) = match &reply {
            Reply::Done(numbers) if roll > 0 => (true, numbers[0] == 1, numbers[1]),
            Reply::Failed(error) => {
                return self.recorder.violation(format_args!("peer {peer}: {error}"));
            }
            _ => (matches!(reply, Reply::Done(_)), false, 0),
        };
        self.recorder.operation(is_done, conflicts as u64, began);
        let [kind @ (ADD | REMOVE), pair] = request[..] else { return };
        let mut books = self.books.lock();
        if matches!(reply, Reply::Lost) || (has_changed && restores != books.restores[peer]) {
            books.fates.insert(pair, Fate::Either);
        } else if has_changed {
            books.fates.insert(pair, if kind == ADD { Fate::Present } else { Fate::Absent });
            books.at_risk[peer].push(pair);
        }
        if has_changed == (kind == ADD) {
            books.live.push(pair);
        }
    }

    /// Gives a peer an old backup of its own, or a copy of another's file.
    fn restore(&self, peer: usize, from: &Path, random: &mut Rng) -> Result<()> {
        self.nodes[peer].kill();
        let mut books = self.books.lock();
        books.restores[peer] += 1;
        for pair in std::mem::take(&mut books.at_risk[peer]) {
            books.fates.insert(pair, Fate::Either);
        }
        drop(books);
        std::fs::write(self.file(peer, "facts"), std::fs::read(from)?)?;
        self.start(peer, random)
    }

    fn strike(&self, random: &mut Rng) -> Result<()> {
        let (peer, proxy) = (random.usize(0..PEERS), &self.proxies[random.usize(0..LINKS.len())]);
        let backup = self.file(peer, "backup");
        let kind = match random.u8(0..20) {
            0..3 => (proxy.set(Mode::Cut), "cuts").1,
            3..5 => (proxy.set(Mode::Stall), "stalls").1,
            5..7 => (proxy.set(Mode::Delay(Duration::from_millis(random.u64(1..200)))), "delays").1,
            7..10 => (self.start(peer, random)?, "kills, with a wrong clock after").1,
            10 | 11 if backup.exists() => {
                (self.restore(peer, &backup, random)?, "restored backups").1
            }
            12 => {
                (
                    self.restore(peer, &self.file((peer + 1) % PEERS, "facts"), random)?,
                    "copied files",
                )
                    .1
            }
            10..14 => {
                let (file, options) = (self.file(peer, "facts"), Options::default());
                let _ = std::fs::remove_file(&backup);
                return Ok(file::read(&file, &options)?.database.save(&backup, &file, &options)?);
            }
            _ => {
                proxy.set(Mode::Pass);
                return Ok(());
            }
        };
        self.recorder.fault(kind);
        Ok(())
    }

    /// Heals every link, waits for the peers to be equal, and checks them against the books.
    fn check(&self) -> Result<()> {
        self.proxies.iter().for_each(|proxy| proxy.set(Mode::Pass));
        let lists = || self.nodes.iter().map(|node| node.ask(&[LIST])).collect::<Result<Vec<_>>>();
        let level = eventually(|| match lists() {
            Ok(lists) => lists.iter().all(|list| *list == lists[0]).then(|| Ok(lists[0].clone())),
            Err(error) => Some(Err(error)),
        });
        let facts = level.ok_or("the peers did not become equal after all links had healed")??;
        let held: HashSet<i64> = pairs(facts.as_chunks().0.iter().copied())?.into_iter().collect();
        let mut books = self.books.lock();
        for (pair, fate) in &mut books.fates {
            match (*fate, held.contains(pair)) {
                (Fate::Present, false) => {
                    return Err(format!("pair {pair} was acknowledged and is lost").into());
                }
                (Fate::Absent, true) => {
                    return Err(format!("pair {pair} was removed and is back").into());
                }
                (_, true) => *fate = Fate::Present,
                (Fate::Either | Fate::Absent, false) => {}
            }
        }
        books.live = held.into_iter().collect();
        books.at_risk = Default::default();
        Ok(())
    }
}

pub fn run(settings: &Settings, schedules: u64) -> Result<Vec<Summary>> {
    let simulated = super::simulated::peer_schedules(schedules, settings.seed);
    let addresses = (0..PEERS).map(|_| free_address()).collect::<Result<Vec<_>>>()?;
    let world = World {
        folder: tempfile::tempdir()?,
        nodes: Default::default(),
        proxies: LINKS.iter().map(|(_, to)| Proxy::new(&addresses[*to])).collect::<Result<_>>()?,
        addresses,
        books: Mutex::default(),
        recorder: Recorder::new("replication"),
        clients: settings.actors,
    };
    let mut random = Rng::with_seed(settings.seed);
    (0..PEERS).try_for_each(|peer| world.start(peer, &mut random))?;
    let length = Duration::from_secs_f64(settings.seconds);
    let (until, gap) = (Instant::now() + length, (length / 20).min(Duration::from_millis(600)));
    while Instant::now() < until && world.recorder.is_clean() {
        let step = |_, random: &mut Rng| {
            world.write(random);
            std::thread::sleep(PACE);
            true
        };
        let round_ends = until.min(Instant::now() + ROUND);
        with_clients((settings.actors, random.u64(..)), step, || {
            while Instant::now() < round_ends {
                std::thread::sleep(gap.mul_f64(2.0 * random.f64()));
                if world.nodes.iter().any(Node::has_died) {
                    world.recorder.violation("a peer ended by itself");
                }
                world.strike(&mut random)?;
            }
            Ok(())
        })?;
        world.check().unwrap_or_else(|broken| world.recorder.violation(broken));
    }
    world.nodes.iter().for_each(Node::kill);
    Ok(simulated.into_iter().chain([world.recorder.finish()]).collect())
}
