//! A whole cluster on one thread: the real members and openraft, with a simulated clock, network
//! and disks. A seed decides all that happens, so a failure replays from it.

mod clients;
mod network;
mod samples;
mod tasks;
#[cfg(test)]
mod tests;
mod world;

use std::path::Path;
use std::time::Duration;

use fastrand::Rng;
use kc3_facts::file::{DiskFault, SimulatedDisk};
use tokio::task::unconstrained;

use super::log_file;
use super::protocol::Change;
use network::{Network, address};
pub use samples::{Samples, decode_message, samples};
use world::{Checked, Ending, FOLDER, SLOTS, World};

const ENDINGS: [Ending; 3] = [Ending::Stop, Ending::Kill, Ending::PowerLoss];
pub const DISK_FAULTS: [DiskFault; 5] = [
    DiskFault::PowerLoss,
    DiskFault::OneError,
    DiskFault::LastingError,
    DiskFault::FailedFlush,
    DiskFault::Full,
];

/// What came of a schedule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outcome {
    pub commits: u64,
    pub faults: u64,
    /// Of the time taken and all that clients were told. It is the same at each run of a seed.
    pub digest: u64,
}

fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

impl World {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(0..choices.len())]
    }

    fn in_service(&self) -> Vec<u64> {
        self.slots.iter().filter(|(_, slot)| slot.in_service).map(|(id, _)| *id).collect()
    }

    /// Mostly the leader.
    fn victim(&mut self) -> u64 {
        let any = self.pick(&self.in_service());
        self.leader().filter(|_| self.random.u8(0..3) > 0).map_or(any, |leader| leader.id)
    }

    fn cut_off(&mut self, id: u64) {
        self.network
            .wires
            .lock()
            .cut
            .extend((1..=SLOTS).flat_map(|other| [(id, other), (other, id)]));
    }

    async fn restart(&mut self, ids: Vec<u64>, pause: Duration) -> Checked {
        let ending = self.pick(&ENDINGS);
        self.note(format_args!("{ending:?} of {ids:?}, for {pause:?}"));
        ids.iter().for_each(|id| self.end(*id, ending));
        self.pass(pause).await?;
        for id in ids {
            self.start(id)?;
            self.read_at_once(id);
        }
        Ok(())
    }

    /// Only one member may forget at a time, so the cluster recovers first. Those that are not in
    /// it are taken out of service.
    async fn prepare_to_forget(&mut self) -> Checked<super::Status> {
        // A change that was asked for earlier may still be under way.
        while self.is_asking_for_change() {
            self.await_calm().await?;
            self.pass(millis(200)).await?;
        }
        let leader = self.await_calm().await?;
        for id in (1..=SLOTS).filter(|id| !leader.members.contains_key(id)) {
            self.slot(id).in_service = false;
            self.end(id, Ending::Stop);
        }
        Ok(leader)
    }

    /// A member loses the end of its log, or all, while another lags; then the third goes down.
    async fn forget(&mut self) -> Checked {
        let leader = self.prepare_to_forget().await?;
        let ids = self.in_service();
        let (victim, lagging) = (self.pick(&ids), self.pick(&ids));
        self.cut_off(lagging);
        self.pass(millis(400)).await?;
        self.end(victim, Ending::Kill);
        let (disk, path) = (self.slots[&victim].disk.clone(), log_file(Path::new(FOLDER)));
        let mut log = disk.contents(&path).unwrap_or_default();
        let (kind, at) =
            (self.random.u8(0..4), log.len().saturating_sub(self.random.usize(1..600)).max(24));
        match kind {
            0 => log.truncate(at),
            1 | 2 => log[at..].fill([0, b'?'][usize::from(kind) - 1]),
            _ => self.slot(victim).disk = SimulatedDisk::default(),
        }
        disk.put(&path, &log);
        self.note(format_args!("{victim} forgets, in way {kind}, while {lagging} lags"));
        self.network.heal();
        self.cut_off(leader.id);
        self.start(victim)
    }

    /// Asks once for a member to be added or removed, and mostly ends the leader meanwhile.
    async fn change_members(&mut self) -> Checked {
        let leader = self.prepare_to_forget().await?;
        let change = match (1..=SLOTS).find(|id| !leader.voters.contains(id)) {
            Some(spare) if !self.slots[&spare].in_service => {
                *self.slot(spare) = Default::default();
                self.slot(spare).in_service = true;
                self.start(spare)?;
                Change::Add(spare, address(spare))
            }
            Some(learner) => Change::Add(learner, address(learner)),
            None => Change::Remove(self.random.u64(1..=SLOTS)),
        };
        self.note(format_args!("{change:?}"));
        self.ask_for_change(leader.id, change);
        if self.random.u8(0..4) > 0 {
            let is_half_done = |world: &World| world.leader().is_none_or(|it| it.is_changing());
            for _ in 0..500 {
                if !is_half_done(self) {
                    tokio::time::sleep(millis(1)).await;
                }
            }
            let (delay, pause) = (self.random.u64(0..4), self.random.u64(0..1500));
            tokio::time::sleep(millis(delay)).await;
            self.restart(vec![leader.id], millis(pause)).await?;
        }
        Ok(())
    }

    async fn strike(&mut self) -> Checked {
        let (victim, pause) = (self.victim(), self.pick(&[0, 0, 300, 2500]));
        match self.random.u8(0..12) {
            0..2 => self.restart(vec![victim], millis(pause)).await?,
            2 => self.restart(self.in_service(), millis(pause / 10)).await?,
            3 | 4 => {
                self.network.heal();
                self.network.wires.lock().refuses = self.random.bool();
                self.cut_off(victim);
                self.note(format_args!("{victim} is cut off"));
                self.pass(millis(pause)).await?;
            }
            5 => {
                let links = (1..=SLOTS).flat_map(|from| (1..=SLOTS).map(move |to| (from, to)));
                let cut: Vec<_> = links.filter(|_| self.random.u8(0..3) == 0).collect();
                self.note(format_args!("links {cut:?} are cut"));
                self.network.wires.lock().cut = cut.into_iter().collect();
            }
            6 => {
                let (lost, delay) = (self.pick(&[0, 2, 20]), self.pick(&[20, 60, 400]));
                self.note(format_args!(
                    "{lost}% of messages are lost, and others take up to {delay} ms"
                ));
                let mut wires = self.network.wires.lock();
                (wires.lost_percent, wires.most_delay_ms) = (lost, delay);
            }
            7 => {
                let (fault, after) = (self.pick(&DISK_FAULTS), self.random.u64(0..40));
                self.note(format_args!("{fault:?} on {victim} after {after} operations"));
                if !self.slots[&victim].disk.has_struck() {
                    self.slots[&victim].disk.plan(fault, after);
                }
            }
            8 => self.forget().await?,
            9 | 10 => self.change_members().await?,
            _ => self.network.heal(),
        }
        let gap = self.random.u64(0..1800);
        self.pass(millis(gap)).await
    }

    /// Checks all, and again after every member has lost power.
    async fn conclude(&mut self) -> Checked {
        self.check_all().await?;
        self.in_service().into_iter().for_each(|id| self.end(id, Ending::PowerLoss));
        self.check_all().await
    }
}

fn run(seed: u64, script: impl AsyncFnOnce(&mut World) -> Checked) -> Checked<Outcome> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    let runtime = runtime.map_err(|error| error.to_string())?;
    let mut random = Rng::with_seed(seed);
    let network = Network::new(random.fork());
    let tasks = network.tasks.clone();
    let story = async {
        let mut world = World::new(random, network);
        world.start_clients();
        let outcome = script(&mut world).await;
        let ((commits, digest), time) =
            (world.history.summary(), world.elapsed().as_millis() as u64);
        (1..=SLOTS).for_each(|id| world.end(id, Ending::Kill));
        match outcome.and(world.history.violation().map_or(Ok(()), Err)) {
            Ok(()) => Ok(Outcome {
                commits,
                faults: world.steps.len() as u64,
                digest: digest ^ time.rotate_left(40),
            }),
            Err(broken) => {
                Err(format!("at {time} ms {broken}\nafter:\n  {}", world.steps.join("\n  ")))
            }
        }
    };
    kc3_facts::with_seeded_names(seed, || runtime.block_on(unconstrained(tasks.run(story))))
}

/// Runs the schedule of a seed. The error says which promise was broken, and after which faults.
pub fn simulate(seed: u64) -> Result<Outcome, String> {
    let script = async |world: &mut World| {
        // Some schedules strike while the cluster is being founded.
        match world.random.u8(0..4) {
            0 => world.in_service().into_iter().try_for_each(|id| world.start(id))?,
            _ => _ = world.await_calm().await?,
        }
        for _ in 0..world.random.u8(2..7) {
            world.strike().await?;
        }
        world.conclude().await
    };
    run(seed, script).map_err(|broken| format!("schedule {seed}: {broken}"))
}

/// Runs one fixed story, in which members are founded, vote, append, make snapshots and take one
/// in, with a fault at one operation of one member's disk. False if there are fewer operations.
pub fn simulate_disk_fault(member: u64, fault: DiskFault, operation: u64) -> Result<bool, String> {
    let mut has_struck = false;
    let script = async |world: &mut World| {
        let disk = world.slots[&member].disk.clone();
        disk.plan(fault, operation);
        world.make_snapshots_often();
        world.await_calm().await?;
        world.cut_off(member);
        world.pass(millis(3000)).await?;
        world.check_all().await?;
        has_struck = disk.has_struck();
        world.conclude().await
    };
    let outcome = run(member, script);
    outcome.map(|_| has_struck).map_err(|broken| {
        format!("{fault:?} at operation {operation} of member {member}: {broken}")
    })
}
