//! Five peers on a random schedule, running the real merge code with the simulation as network.
//!
//! Transaction `n` adds `{n, :half, 0}` and `{n, :half, 1}`; others remove such a pair or replace
//! the object of `{key, :value, _}`. Links lose what is in flight, and peers restart from their
//! files or from old backups.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::path::Path;
use std::sync::Arc;
use std::task::Waker;

use fastrand::Rng;
use kc3_lang::{Value, sym};

use crate::base::{Fact, with_seeded_names};
use crate::database::Database;
use crate::disk::{Options, SimulatedDisk, Sync};
use crate::replica::{Feed, Inbox, Replica};

const PEERS: usize = 5;
const STEPS: usize = 150;
const KEYS: i64 = 3;

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

struct Peer {
    db: Database,
    replica: Replica,
    disk: SimulatedDisk,
    backup: Vec<u8>,
    /// The pairs that it holds, and those that it has held and seen go.
    held: BTreeSet<i64>,
    gone: BTreeSet<i64>,
}

/// One direction of a link.
struct Channel {
    feed: Feed,
    in_flight: VecDeque<(Vec<u8>, bool)>,
    inbox: Inbox,
}

struct World {
    random: Rng,
    peers: Vec<Peer>,
    channels: BTreeMap<(usize, usize), Channel>,
    pairs_made: i64,
    /// The pairs that some peer has removed.
    removed: BTreeSet<i64>,
}

fn path() -> &'static Path {
    Path::new("peer.facts")
}

fn half(pair: i64, which: i64) -> [Value; 3] {
    [pair.into(), sym!("half").into(), which.into()]
}

fn facts_of(peer: &Peer) -> Vec<Fact> {
    peer.db.matches([None; 3]).collect()
}

impl Peer {
    fn start(disk: &SimulatedDisk, random: &mut Rng) -> Outcome<(Database, Replica)> {
        let db = Database::new();
        db.open(
            path(),
            &Options { sync: Sync::Interval, disk: Arc::new(disk.clone()), ..Options::default() },
        )?;
        db.set_priority(random.i16(0..2));
        // A short history makes peers fall behind it, and so exchange whole states.
        db.0.engine.serial.lock().lineage.least_history = [4, 30, 1000][random.usize(0..3)];
        Ok((db.clone(), db.replica()?))
    }

    fn check(&mut self) -> Outcome {
        let facts = facts_of(self);
        let subjects = |predicate: Value| {
            let chosen = facts.iter().filter(move |fact| *fact.predicate() == predicate);
            chosen.filter_map(|fact| fact.subject().as_int()).collect::<Vec<i64>>()
        };
        let halves = subjects(sym!("half").into());
        let held: BTreeSet<i64> = halves.iter().copied().collect();
        if halves.len() != 2 * held.len() {
            return Err(format!("a transaction shows in part: {facts:?}").into());
        }
        if let Some(pair) = held.intersection(&self.gone).next() {
            return Err(format!("pair {pair} came back").into());
        }
        if subjects(sym!("value").into()).windows(2).any(|keys| keys[0] == keys[1]) {
            return Err(format!("replacements left two objects: {facts:?}").into());
        }
        self.gone.extend(self.held.difference(&held));
        self.held = held;
        Ok(())
    }
}

impl Channel {
    /// False if there was nothing to send.
    fn send(&mut self) -> Outcome<bool> {
        let Some(message) = self.feed.next(Waker::noop()) else { return Ok(false) };
        message.encode(&mut |chunk, last| {
            self.in_flight.push_back((chunk.to_vec(), last));
            Ok(())
        })?;
        Ok(true)
    }

    fn deliver(&mut self, most: usize) -> Outcome {
        let mut due = self.in_flight.drain(..most.min(self.in_flight.len()));
        Ok(due.try_for_each(|(chunk, last)| self.inbox.receive(&chunk, last))?)
    }
}

impl World {
    fn connect(&mut self, a: usize, b: usize) {
        let end = |own: usize, other: usize| {
            self.peers[own].replica.link(self.peers[other].replica.seen())
        };
        let ((a_feed, a_inbox), (b_feed, b_inbox)) = (end(a, b), end(b, a));
        for (key, feed, inbox) in [((a, b), a_feed, b_inbox), ((b, a), b_feed, a_inbox)] {
            self.channels.insert(key, Channel { feed, in_flight: VecDeque::new(), inbox });
        }
    }

    fn write(&mut self, at: usize) -> Outcome {
        let (peer, random) = (&self.peers[at], &mut self.random);
        let mut tx = peer.db.begin(Value::VOID);
        for _ in 0..random.u8(1..3) {
            let (key, number) = (Value::from(random.i64(0..KEYS)), random.i64(0..3));
            let object =
                if random.bool() { Value::from(number) } else { Value::from(number as f64) };
            // `:mixed` takes every kind of write, so that equal and hidden facts meet.
            let (mixed, value) = (Value::from(sym!("mixed")), Value::from(sym!("value")));
            match random.u8(0..9) {
                0 | 1 => {
                    self.pairs_made += 1;
                    (0..2).try_for_each(|which| tx.add(half(self.pairs_made, which)))?;
                }
                2 => {
                    let pair = random.choice(&peer.held).copied().unwrap_or(0);
                    self.removed.insert(pair);
                    (0..2).for_each(|which| tx.remove(half(pair, which)));
                }
                3 | 4 => tx.replace([key, value, object])?,
                5 => tx.remove([key, if random.bool() { value } else { mixed }, object]),
                6 => tx.replace([key, mixed, object])?,
                _ => tx.add([key, mixed, object])?,
            }
        }
        Ok(tx.run(|_| Ok(()))?)
    }

    fn restart(&mut self, at: usize, from_backup: bool) -> Outcome {
        self.channels.retain(|(a, b), _| *a != at && *b != at);
        let peer = &mut self.peers[at];
        let (before, seen) = (facts_of(peer), peer.replica.seen());
        peer.db.close()?;
        if from_backup {
            peer.disk.put(path(), &peer.backup);
            (peer.held, peer.gone) = Default::default();
        }
        (peer.db, peer.replica) = Peer::start(&peer.disk, &mut self.random)?;
        match from_backup
            || (are_identical(&before, &facts_of(peer)) && seen == peer.replica.seen())
        {
            true => Ok(()),
            false => Err("a restart changed a peer".into()),
        }
    }

    fn step(&mut self) -> Outcome {
        let (a, offset) = (self.random.usize(0..PEERS), self.random.usize(1..PEERS));
        let b = (a + offset) % PEERS;
        match (self.random.u8(0..100), self.channels.get_mut(&(b, a))) {
            (0..30, _) => self.write(a)?,
            (30..88, None) => self.connect(a, b),
            (30..50, Some(channel)) => _ = channel.send()?,
            (50..88, Some(channel)) => {
                channel.send()?;
                channel.deliver(self.random.usize(1..4))?;
            }
            (88..93, _) => self.channels.retain(|key, _| *key != (a, b) && *key != (b, a)),
            (93, _) => self.peers[a].db.compact()?,
            // The backup may be another peer's: a file copied to make a new one.
            (94..97, _) => {
                let source = if self.random.bool() { a } else { b };
                self.peers[a].backup = self.peers[source].disk.contents(path()).unwrap_or_default();
            }
            (roll, _) => self.restart(a, roll == 99)?,
        }
        self.peers[a].check()
    }

    /// Links the peers in a chain at least, and lets all messages through.
    fn settle(&mut self) -> Outcome {
        for peer in 1..PEERS {
            if !self.channels.contains_key(&(peer - 1, peer)) {
                self.connect(peer - 1, peer);
            }
        }
        for _ in 0..100 {
            let mut is_quiet = true;
            for ((_, to), channel) in &mut self.channels {
                is_quiet &= !channel.send()? && channel.in_flight.is_empty();
                channel.deliver(usize::MAX)?;
                self.peers[*to].check()?;
            }
            if is_quiet {
                return Ok(());
            }
        }
        Err("the peers never fall quiet".into())
    }
}

fn are_identical(a: &[Fact], b: &[Fact]) -> bool {
    a.len() == b.len() && a.iter().zip(b).all(|(a, b)| a.identical(b))
}

fn run(seed: u64) -> Outcome {
    let mut random = Rng::with_seed(seed);
    let mut peer = || {
        let disk = SimulatedDisk::default();
        let (db, replica) = Peer::start(&disk, &mut random)?;
        Ok(Peer {
            db,
            replica,
            disk,
            backup: Vec::new(),
            held: BTreeSet::new(),
            gone: BTreeSet::new(),
        })
    };
    let peers = (0..PEERS).map(|_| peer()).collect::<Outcome<_>>()?;
    let mut world =
        World { random, peers, channels: BTreeMap::new(), pairs_made: 0, removed: BTreeSet::new() };
    (0..STEPS).try_for_each(|_| world.step())?;
    let known: BTreeSet<i64> = world.peers.iter().flat_map(|peer| peer.held.clone()).collect();
    let removed: BTreeSet<i64> = world.peers.iter().flat_map(|peer| peer.gone.clone()).collect();
    world.settle()?;
    let first = facts_of(&world.peers[0]);
    if let Some(other) =
        world.peers.iter().map(facts_of).find(|other| !are_identical(&first, other))
    {
        return Err(format!("peers end unequal: {first:?} and {other:?}").into());
    }
    let held = &world.peers[0].held;
    if let Some(pair) = held.intersection(&removed).next() {
        return Err(format!("pair {pair} outlived its removal").into());
    }
    match known.iter().find(|pair| !held.contains(pair) && !world.removed.contains(pair)) {
        Some(pair) => Err(format!("pair {pair} was lost, though nobody removed it").into()),
        None => Ok(()),
    }
}

/// Runs the schedule of a seed. The error says which promise was broken.
pub fn simulate_peers(seed: u64) -> Result<(), String> {
    with_seeded_names(seed, || run(seed)).map_err(|broken| format!("schedule {seed}: {broken}"))
}
