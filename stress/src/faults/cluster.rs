//! `cluster`: list appends and transfers, as KC3 on every member, while members and links fail.
//! The history is checked for strict serializability.

use super::node::{Handler, Node, Reply};
use super::proxy::{Mode, Proxy, free_address};
use super::{Recorder, eventually, with_clients};
use crate::history::{self, Operation, Outcome, Transaction};
use crate::summary::Summary;
use crate::{Result, Settings};
use fastrand::Rng;
use kc3::{Runtime, Value};
use kc3_cluster::Admin;
use kc3_net::secure::Secret;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// One of them is mostly out of the cluster, to be added when another is removed.
const MEMBERS: usize = 4;
const ACCOUNTS: i64 = 50;
/// The keys in use at one time, and the items after which they move on by one.
const KEYS: i64 = 12;
const ITEMS_A_KEY: i64 = 16;
pub const SECRET: &str = "stress";

/// The shapes of a request and the verbs of its steps, as `member.kc3` reads them.
pub const TRANSACTION: i64 = 0;
const IN_A_CHILD: i64 = 1;
const BARE: i64 = 2;
const READ: i64 = 0;
const APPEND: i64 = 1;
const UNDONE: i64 = 2;
pub const CHANGE: i64 = 3;
pub const TOTAL: i64 = 4;
const PAGE: i64 = 5;
const STOP: i64 = 6;

/// The arguments are the id, the folder, and the addresses of members 1, 2 and so on.
pub fn start_node(arguments: &[&str]) -> Result<Handler> {
    let [id, folder, addresses @ ..] = arguments else { return Err("too few arguments".into()) };
    let runtime = Runtime::new();
    runtime.eval(include_str!("member.kc3"))?;
    let members: Vec<String> =
        (1..).zip(addresses).map(|(id, at)| format!("{id} => \"{at}\"")).collect();
    let (members, folder) = (members.join(", "), Value::from(*folder));
    let options =
        format!("%{{id: {id}, members: %{{{members}}}, dir: {folder}, secret: \"{SECRET}\"}}");
    let database =
        runtime.eval(&format!("db = Facts.database(); Facts.cluster(db, {options}); db"))?;
    let answer = runtime.eval("answer")?;
    Ok(Box::new(move |request| {
        let request = Value::list(request.iter().map(|number| Value::from(*number)));
        let numbers =
            runtime.call(&answer, &[database.clone(), request])?.items().unwrap_or_default();
        numbers
            .iter()
            .map(|it| it.as_int().ok_or_else(|| format!("{it} was read").into()))
            .collect()
    }))
}

pub fn start_member(
    node: &Node,
    threads: u32,
    at: usize,
    folder: &Path,
    addresses: Vec<String>,
) -> Result<()> {
    let folder = folder.join(format!("member-{}", at + 1)).to_string_lossy().into_owned();
    node.start(threads, &[vec!["member".into(), (at + 1).to_string(), folder], addresses].concat())
}

/// The outcome of a request, its conflicts, and what each step read.
pub fn call(node: &Node, shape: i64, steps: &[[i64; 3]]) -> Result<(Outcome, u64, Vec<Vec<i64>>)> {
    let numbers = match node.call(&[&[shape], steps.as_flattened()].concat()) {
        Reply::Done(numbers) => numbers,
        Reply::NotSent => return Ok((Outcome::Aborted, 0, Vec::new())),
        Reply::Lost => return Ok((Outcome::Unknown, 0, Vec::new())),
        Reply::Failed(error) => return Err(error.into()),
    };
    let [outcome, conflicts, rest @ ..] = &numbers[..] else {
        return Err("an answer is cut short".into());
    };
    let mut rest = rest.iter().copied();
    let seen =
        std::iter::from_fn(|| rest.next().map(|len| rest.by_ref().take(len as usize).collect()));
    let outcome = [Outcome::Committed, Outcome::Aborted, Outcome::Unknown][*outcome as usize];
    Ok((outcome, *conflicts as u64, seen.collect()))
}

struct World {
    folder: tempfile::TempDir,
    nodes: [Node; MEMBERS],
    addresses: Vec<String>,
    /// By the member that connects and the one that it reaches.
    proxies: BTreeMap<(usize, usize), Proxy>,
    /// The members that are in the cluster.
    inside: Mutex<Vec<usize>>,
    secret: Secret,
    clients: u32,
    began: Instant,
    items: AtomicI64,
    history: Mutex<Vec<Transaction>>,
    recorder: Recorder,
}

impl World {
    fn start(&self, member: usize) -> Result<()> {
        let route = |to| {
            self.proxies.get(&(member, to)).map_or(&self.addresses[to], |it| &it.address).clone()
        };
        start_member(
            &self.nodes[member],
            self.clients + 1,
            member,
            self.folder.path(),
            (0..MEMBERS).map(route).collect(),
        )
    }

    fn start_empty(&self, member: usize) -> Result<()> {
        self.nodes[member].kill();
        std::fs::remove_dir_all(self.folder.path().join(format!("member-{}", member + 1)))?;
        self.start(member)
    }

    fn admin(&self, member: usize) -> Admin<'_> {
        Admin { address: &self.addresses[member], secret: Some(&self.secret) }
    }

    fn inside(&self) -> Vec<usize> {
        self.inside.lock().clone()
    }

    fn clock(&self) -> u64 {
        self.began.elapsed().as_micros() as u64
    }

    /// Makes a request, and records it. Tells whether it was committed.
    fn perform(&self, member: usize, shape: i64, steps: &[[i64; 3]]) -> bool {
        let (began, start) = (Instant::now(), self.clock());
        let (outcome, conflicts, seen) =
            call(&self.nodes[member], shape, steps).unwrap_or_else(|error| {
                self.recorder.violation(format_args!("member {}: {error}", member + 1));
                (Outcome::Unknown, 0, Vec::new())
            });
        let span = (start, self.clock());
        self.recorder.operation(outcome == Outcome::Committed, conflicts, began);
        let mut seen = seen.into_iter();
        let operation = |&[verb, key, item]: &[i64; 3]| match (verb, seen.next()) {
            (READ, Some(list)) => Some(Operation::Read(key, list)),
            (APPEND, _) => Some(Operation::Append(key, item)),
            (UNDONE, _) => Some(Operation::Undone(key, item)),
            (TOTAL, Some(total)) if total != [0] => {
                self.recorder.violation(format_args!("the balances add up to {total:?}, not to 0"));
                None
            }
            _ => None,
        };
        let operations: Vec<Operation> = steps.iter().filter_map(operation).collect();
        if !operations.is_empty() {
            self.history.lock().push(Transaction { outcome, span, operations });
        }
        outcome == Outcome::Committed
    }

    fn work(&self, random: &mut Rng) {
        let shape = if random.u8(0..40) == 0 { IN_A_CHILD } else { TRANSACTION };
        let (kind, count, amount) = (random.u8(0..20), random.usize(1..=4), random.i64(1..100));
        let [from, to] = [(); 2].map(|()| random.i64(0..ACCOUNTS));
        let mut step = |verbs: &[i64]| {
            let item = self.items.fetch_add(1, Relaxed);
            [verbs[random.usize(0..verbs.len())], item / ITEMS_A_KEY + random.i64(0..KEYS), item]
        };
        let (shape, steps) = match kind {
            0 => (BARE, vec![[TOTAL, 0, 0]]),
            1..3 => (BARE, vec![step(&[READ])]),
            3..8 => (shape, vec![[CHANGE, from, -amount], [CHANGE, to, amount]]),
            _ => (
                shape,
                (0..count).map(|_| step(&[READ, READ, APPEND, APPEND, APPEND, UNDONE])).collect(),
            ),
        };
        let member = random.choice(self.inside()).unwrap_or(0);
        if !self.perform(member, shape, &steps) {
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// Waits until every member answers, and gives the leader.
    fn await_health(&self) -> Result<usize> {
        let is_healthy = |member: &usize| self.perform(*member, BARE, &[[TOTAL, 0, 0]]);
        let leader = || Some(self.admin(self.inside()[0]).status().ok()?.leader? as usize - 1);
        let found = eventually(|| {
            self.inside()
                .iter()
                .all(is_healthy)
                .then(leader)?
                .filter(|it| self.inside().contains(it))
        });
        found.ok_or_else(|| {
            let status = |member| format!("\n  {:?}", self.admin(member).status());
            format!("the cluster did not recover:{}", (0..MEMBERS).map(status).collect::<String>())
                .into()
        })
    }

    fn set_links(&self, mode: Mode, is_chosen: impl Fn(usize, usize) -> bool) {
        let chosen = self.proxies.iter().filter(|((from, to), _)| is_chosen(*from, *to));
        chosen.for_each(|(_, proxy)| proxy.set(mode));
    }

    fn remove(&self, member: usize) -> Result<()> {
        self.inside.lock().retain(|other| *other != member);
        let (admin, id) = (self.admin(self.inside()[0]), member as u64 + 1);
        let is_out = || {
            admin.remove(id).is_ok() || admin.status().is_ok_and(|it| !it.members.contains_key(&id))
        };
        eventually(|| is_out().then_some(())).ok_or("a member could not be removed")?;
        self.nodes[member].kill();
        Ok(())
    }

    /// Adds the spare member, and then removes `leaving`.
    fn exchange(&self, leaving: usize) -> Result<()> {
        let inside = self.inside();
        let spare =
            (0..MEMBERS).find(|member| !inside.contains(member)).ok_or("no spare member")?;
        self.start_empty(spare)?;
        let add = || self.admin(inside[0]).add(spare as u64 + 1, &self.addresses[spare]).ok();
        eventually(add).ok_or("a member could not be added")?;
        self.inside.lock().push(spare);
        self.remove(leaving)
    }

    /// Kills and starts the leader as soon as the voters change, unless it is the one that leaves.
    fn interrupt_change(&self, leader: usize, leaving: usize) -> Result<()> {
        let began = Instant::now();
        let has_begun = || self.admin(leader).status().is_ok_and(|it| it.voters.len() > 3);
        while leader != leaving && began.elapsed() < Duration::from_secs(5) {
            if has_begun() {
                return self.start(leader);
            }
        }
        Ok(())
    }

    /// Makes one fault and heals it. Gives how long commits stopped, if it killed the leader.
    fn strike(
        &self,
        turn: u64,
        leader: usize,
        random: &mut Rng,
        gap: Duration,
    ) -> Result<Option<Duration>> {
        let any = random.choice(self.inside()).unwrap_or(leader);
        let victim = if random.u8(0..3) == 0 { any } else { leader };
        let (lasting, mut outage) = (gap.mul_f64(1.0 + 3.0 * random.f64()), None);
        let kind = match if turn < 3 { turn as u8 } else { random.u8(0..12) } {
            0 | 8 => {
                self.nodes[leader].kill();
                let (killed, inside) = (Instant::now(), self.inside());
                let other = inside.into_iter().find(|member| *member != leader).unwrap_or(leader);
                eventually(|| self.perform(other, TRANSACTION, &[[CHANGE, -1, 0]]).then_some(()));
                outage = Some(killed.elapsed());
                self.start(leader)?;
                "kills of the leader"
            }
            1 => {
                let mode = if random.bool() { Mode::Cut } else { Mode::Stall };
                self.set_links(mode, |from, to| from == victim || to == victim);
                std::thread::sleep(lasting);
                "partitions"
            }
            2 => (self.start_empty(victim)?, "emptied members").1,
            3 => (self.exchange(victim)?, "changes of membership").1,
            4 => {
                self.nodes[victim].set_paused(true)?;
                std::thread::sleep(lasting);
                self.nodes[victim].set_paused(false)?;
                "pauses"
            }
            5 => {
                let mode = [Mode::Cut, Mode::Stall, Mode::Delay(Duration::from_millis(20))]
                    [random.usize(0..3)];
                let links = random.u16(..);
                self.set_links(mode, |from, to| links >> (MEMBERS * from + to) & 1 == 1);
                std::thread::sleep(lasting);
                "one-way and slow links"
            }
            6 => {
                self.inside().into_iter().for_each(|member| self.nodes[member].kill());
                self.inside().into_iter().try_for_each(|member| self.start(member))?;
                "kills of all members"
            }
            9 => {
                self.perform(victim, BARE, &[[STOP, 0, 0]]);
                (self.start(victim)?, "graceful stops").1
            }
            10 => {
                // Around the sizes at which a commit is heavy, and is staged.
                for page in 0..12 {
                    let size = [60_000, 70_000, 1_000_000, 1_100_000][random.usize(0..4)];
                    self.perform(any, TRANSACTION, &[[PAGE, page % 4, size]]);
                }
                (self.start(leader)?, "restarts of the leader with a long log").1
            }
            11 => {
                std::thread::scope(|scope| {
                    let change = scope.spawn(|| self.exchange(any));
                    self.interrupt_change(leader, any)?;
                    change.join().map_err(|_| "a change of members panicked")?
                })?;
                "interrupted changes of membership"
            }
            _ => (self.start(any)?, "kills of any member").1,
        };
        self.recorder.fault(kind);
        self.set_links(Mode::Pass, |_, _| true);
        Ok(outage)
    }

    fn torment(&self, settings: &Settings) -> Result<Vec<Duration>> {
        let (length, mut random) =
            (Duration::from_secs_f64(settings.seconds), Rng::with_seed(settings.seed));
        let (until, gap) = (Instant::now() + length, (length / 10).min(Duration::from_secs(1)));
        let mut outages = Vec::new();
        for turn in (0..).take_while(|_| Instant::now() < until && self.recorder.is_clean()) {
            std::thread::sleep(gap);
            let leader = self.await_health()?;
            outages.extend(self.strike(turn, leader, &mut random, gap)?);
            self.await_health()?;
        }
        Ok(outages)
    }
}

pub fn run(settings: &Settings) -> Result<Vec<Summary>> {
    let addresses = (0..MEMBERS).map(|_| free_address()).collect::<Result<Vec<_>>>()?;
    let links = (0..MEMBERS)
        .flat_map(|from| (0..MEMBERS).filter(move |to| *to != from).map(move |to| (from, to)));
    let world = World {
        folder: tempfile::tempdir()?,
        nodes: Default::default(),
        proxies: links
            .map(|link| Ok((link, Proxy::new(&addresses[link.1])?)))
            .collect::<Result<_>>()?,
        addresses,
        inside: Mutex::new((0..MEMBERS).collect()),
        secret: Secret::new(SECRET.as_bytes()),
        clients: settings.actors,
        began: Instant::now(),
        items: AtomicI64::new(0),
        history: Mutex::default(),
        recorder: Recorder::new("cluster"),
    };
    (0..MEMBERS).try_for_each(|member| world.start(member))?;
    world.await_health().and_then(|_| world.remove(MEMBERS - 1))?;
    let step = |_, random: &mut Rng| (world.work(random), true).1;
    let mut outages =
        with_clients((settings.actors, settings.seed), step, || world.torment(settings))
            .unwrap_or_else(|broken| (world.recorder.violation(broken), Vec::new()).1);
    let keys = 0..world.items.load(Relaxed) / ITEMS_A_KEY + KEYS;
    let everything: Vec<[i64; 3]> = keys.map(|key| [READ, key, 0]).collect();
    let read_all = || world.perform(world.inside()[0], TRANSACTION, &everything).then_some(());
    let was_read = world.recorder.is_clean() && eventually(read_all).is_some();
    world.nodes.iter().for_each(Node::kill);
    let history = world.history.into_inner();
    match was_read {
        true => history::check(&history, true)
            .iter()
            .for_each(|anomaly| world.recorder.violation(anomaly)),
        false => world.recorder.violation("the history could not be checked"),
    }
    let summary = world.recorder.finish();
    println!("  {} transactions checked for strict serializability", history.len());
    outages.sort();
    if let Some(worst) = outages.last() {
        let median = outages[outages.len() / 2];
        println!(
            "  from the leader's death to the next commit: median {median:.2?}, worst {worst:.2?}"
        );
    }
    Ok(vec![summary])
}
