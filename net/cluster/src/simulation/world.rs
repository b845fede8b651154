//! The members with their disks, and the ways to start and stop them.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;
use kc3_facts::Database;
use kc3_facts::cluster::Machine;
use kc3_facts::file::{Options, SimulatedDisk};
use tokio::time::{Instant, sleep, timeout};

use super::clients::History;
use super::network::{Network, Port, address};
use super::tasks::{Owner, WORLD};
use crate::folder::Folder;
use crate::limits::{ELECTION_MS, Sizes};
use crate::member::Member;
use crate::protocol::Change;
use crate::start::Unstarted;
use crate::surroundings::Setup;
use crate::{Config, Event, Status, read_folder};

pub type Checked<T = ()> = Result<T, String>;

pub const FOLDER: &str = "member";
pub const FOUNDERS: u64 = 3;
/// One more than the founders, to be added.
pub const SLOTS: u64 = 4;
const CLIENTS: usize = 3;
const TICK: Duration = Duration::from_millis(50);
/// How long the cluster may take to recover once every fault is healed.
const RECOVERY: Duration = Duration::from_secs(90);

/// How a member goes down.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Stop,
    Kill,
    PowerLoss,
}

#[derive(Default)]
pub struct Slot {
    pub disk: SimulatedDisk,
    /// Whether it is started again when faults are healed.
    pub in_service: bool,
    running: Option<(Owner, Arc<Member>, Machine)>,
}

pub struct World {
    pub random: Rng,
    pub network: Network,
    pub slots: BTreeMap<u64, Slot>,
    pub history: Arc<History>,
    /// What was done to it, with the time.
    pub steps: Vec<String>,
    sizes: Sizes,
    runs: Owner,
    began: Instant,
    clients_rest: Arc<AtomicBool>,
    clients_at_work: Arc<AtomicUsize>,
    /// Shared with each request for a change of members, while that is open.
    asking: Arc<()>,
}

fn on(disk: &SimulatedDisk) -> Options {
    let mut options = Options::default();
    options.disk = Arc::new(disk.clone());
    options
}

impl World {
    pub fn new(mut random: Rng, network: Network) -> World {
        let kept = (random.usize(0..8), 2000);
        let sizes = Sizes {
            round_bytes: 300,
            snapshot_bytes: [500, 4000, 1 << 20][random.usize(0..3)],
            kept,
        };
        World {
            random,
            network,
            slots: (1..=SLOTS)
                .map(|id| (id, Slot { in_service: id <= FOUNDERS, ..Slot::default() }))
                .collect(),
            history: Arc::default(),
            steps: Vec::new(),
            sizes,
            runs: WORLD,
            began: Instant::now(),
            clients_rest: Arc::default(),
            clients_at_work: Arc::default(),
            asking: Arc::default(),
        }
    }

    pub fn make_snapshots_often(&mut self) {
        (self.sizes.snapshot_bytes, self.sizes.kept.0) = (500, 1);
    }

    pub fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    pub fn note(&mut self, step: impl std::fmt::Display) {
        self.steps.push(format!("{:.3} s: {step}", self.elapsed().as_secs_f64()));
    }

    pub fn slot(&mut self, id: u64) -> &mut Slot {
        self.slots.entry(id).or_default()
    }

    pub fn member(&self, id: u64) -> Option<&Arc<Member>> {
        self.slots[&id].running.as_ref().map(|running| &running.1)
    }

    fn statuses(&self) -> impl Iterator<Item = Status> {
        (1..=SLOTS).filter_map(|id| self.member(id)).map(|member| member.status())
    }

    pub fn leader(&self) -> Option<Status> {
        self.statuses().filter(|status| status.role == "leader").max_by_key(|status| status.term)
    }

    /// A member that a fault of its disk keeps from starting stays down.
    pub fn start(&mut self, id: u64) -> Checked {
        if self.member(id).is_some() {
            return Ok(());
        }
        self.runs += 1;
        let (owner, disk) = (self.runs, self.slots[&id].disk.clone());
        let members = (1..=FOUNDERS.max(id)).map(|id| (id, address(id))).collect();
        // openraft draws its time from the range with a generator that takes no seed.
        let election = self.random.u64(ELECTION_MS.0..ELECTION_MS.1);
        let port = Arc::new(Port { network: self.network.clone(), id, owner });
        let setup =
            Setup { surroundings: port, sizes: self.sizes, election_ms: (election, election + 1) };
        let (history, watched) = (self.history.clone(), disk.clone());
        let observer = move |event: &Event| {
            if matches!(event, Event::Failed(_)) && !watched.has_struck() {
                history.violate(format!("member {id} failed: {event}"));
            }
        };
        let started = Folder::lock(Path::new(FOLDER), id, &on(&disk)).and_then(|folder| {
            let config = Config::new(id, members, FOLDER);
            let unstarted =
                Unstarted::new(&Database::new(), folder, config, setup, Arc::new(observer))?;
            self.slot(id).running =
                Some((owner, unstarted.member.clone(), unstarted.machine.clone()));
            self.network.wires.lock().listening.insert(id, (owner, unstarted.member.clone()));
            unstarted.start()
        });
        match started {
            Err(error) if !disk.has_struck() => Err(format!("member {id} does not start: {error}")),
            _ => Ok(()),
        }
    }

    pub fn end(&mut self, id: u64, ending: Ending) {
        let (seed, running) = (self.random.u64(..), self.slot(id).running.take());
        if let Some((_, member, _)) = running.as_ref().filter(|_| ending == Ending::Stop) {
            member.store.close();
        }
        let disk = &mut self.slot(id).disk;
        *disk = if ending == Ending::PowerLoss { disk.reboot(seed) } else { disk.restart() };
        let Some((owner, member, machine)) = running else { return };
        self.network.wires.lock().listening.remove(&id);
        self.network.tasks.end(owner);
        machine.stop();
        member.state.shelf.close();
        if let Some(raft) = member.raft.get().cloned() {
            tokio::spawn(async move { raft.shutdown().await });
        }
    }

    pub fn start_clients(&mut self) {
        for _ in 0..CLIENTS {
            let (mut random, history, wires) =
                (self.random.fork(), self.history.clone(), self.network.wires.clone());
            let (rests, at_work) = (self.clients_rest.clone(), self.clients_at_work.clone());
            let work = async move {
                loop {
                    sleep(Duration::from_millis(random.u64(0..250))).await;
                    let member =
                        wires.lock().listening.get(&random.u64(1..=SLOTS)).map(|it| it.1.clone());
                    if let Some(member) = member.filter(|_| !rests.load(Relaxed)) {
                        at_work.fetch_add(1, Relaxed);
                        history.act(&member.db, &mut random).await;
                        at_work.fetch_sub(1, Relaxed);
                    }
                }
            };
            self.network.tasks.spawn(WORLD, Box::pin(work));
        }
    }

    /// Reads on a member beside the clients, as soon as it can.
    pub fn read_at_once(&mut self, id: u64) {
        let Some(db) = self.member(id).map(|member| member.db.clone()) else { return };
        let history = self.history.clone();
        self.network.tasks.spawn(WORLD, Box::pin(async move { history.audit_all(&db).await }));
    }

    pub fn ask_for_change(&self, id: u64, change: Change) {
        let Some(member) = self.member(id) else { return };
        let (own, asking) = (member.clone(), self.asking.clone());
        member.spawn(async move { drop((own.pass_on(change).await, asking)) });
    }

    pub fn is_asking_for_change(&self) -> bool {
        Arc::strong_count(&self.asking) > 1
    }

    /// Lets time pass. A member whose disk has failed is ended and started again.
    pub async fn pass(&mut self, time: Duration) -> Checked {
        let until = Instant::now() + time;
        while Instant::now() < until {
            sleep(TICK.min(until - Instant::now())).await;
            for id in 1..=SLOTS {
                if self.slots[&id].disk.has_struck() && self.slots[&id].in_service {
                    let ending = if self.random.bool() { Ending::Kill } else { Ending::PowerLoss };
                    self.note(format_args!("the disk of {id} has failed: {ending:?}"));
                    self.end(id, ending);
                    self.start(id)?;
                }
            }
            self.history.violation().map_or(Ok(()), Err)?;
        }
        Ok(())
    }

    /// The leader, if no change is half done and every member serves reads.
    async fn calm_leader(&mut self) -> Option<Status> {
        let leader = self.leader().filter(|it| !it.is_changing() && it.cluster.is_some())?;
        for id in leader.members.keys() {
            let member = self.member(*id)?;
            member.hindrance.borrow().is_none().then_some(())?;
            timeout(20 * TICK, member.db.read_barrier()?).await.ok()?.ok()?;
        }
        let member = self.member(leader.id)?;
        let is_agreed = member.metrics(|it| *it.membership_config.log_id() <= it.last_applied)?;
        let now = self.leader()?;
        (is_agreed
            && (now.id, &now.voter_sets, &now.members)
                == (leader.id, &leader.voter_sets, &leader.members))
            .then_some(now)
    }

    /// Heals every fault, waits for the cluster to recover.
    pub async fn await_calm(&mut self) -> Checked<Status> {
        self.network.heal();
        let deadline = Instant::now() + RECOVERY;
        loop {
            for id in 1..=SLOTS {
                if self.slots[&id].in_service {
                    self.start(id)?;
                }
            }
            if let Some(leader) = self.calm_leader().await {
                return Ok(leader);
            }
            if Instant::now() > deadline {
                let statuses: String =
                    self.statuses().map(|status| format!("\n  {status:?}")).collect();
                return Err(format!("the cluster does not recover:{statuses}"));
            }
            self.pass(2 * TICK).await?;
        }
    }

    /// Lets the clients end their calls, and make no more.
    pub async fn rest_clients(&mut self) -> Checked {
        self.clients_rest.store(true, Relaxed);
        let deadline = Instant::now() + RECOVERY;
        while self.clients_at_work.load(Relaxed) > 0 {
            self.pass(TICK).await?;
            (Instant::now() < deadline).then_some(()).ok_or("a client's call does not end")?;
        }
        Ok(())
    }

    /// Checks the facts of every member, and those that a backup of its folder would hold.
    pub async fn check_all(&mut self) -> Checked {
        self.await_calm().await?;
        self.rest_clients().await?;
        let leader = self.await_calm().await?;
        for id in leader.members.keys() {
            let Some(member) = self.member(*id) else { continue };
            self.history.check(&member.db).map_err(|flaw| format!("on member {id}, {flaw}"))?;
            let disk = self.slots[id].disk.copy();
            let found =
                read_folder(Path::new(FOLDER), &on(&disk)).map_err(|error| error.to_string());
            found
                .and_then(|found| self.history.check(&found.database))
                .map_err(|flaw| format!("in the folder of member {id}, {flaw}"))?;
        }
        Ok(())
    }
}
