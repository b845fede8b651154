//! How much the facts take, and the limit on that.

use std::sync::LazyLock;

use hashbrown::{HashMap, HashSet};

use super::{Engine, SerialState};
use crate::base::fact::Dot;
use crate::base::{Error, Fact, Result};
use crate::change::{Commit, PeerState, Volume};

impl Engine {
    /// The facts and the history that is kept for peers. Commits must be serial, or stopped.
    pub fn volume(&self, serial: &SerialState) -> Volume {
        Volume { rows: serial.len as u64, weight: self.store.weight() }
            + serial.lineage.history_volume()
    }

    /// About the bytes that the facts take. The history has a bound of its own, and is left out so
    /// that a removal makes room at once.
    pub fn memory(&self, facts: usize) -> u64 {
        Volume { rows: facts as u64, weight: self.store.weight() }.memory()
    }

    /// Refuses growth past the limit.
    pub fn check_room(&self, growth: u64) -> Result<()> {
        let serial = self.serial.lock();
        let used = self.memory(serial.len);
        match serial.memory_limit {
            Some(limit) if growth > 0 && used + growth > limit => Err(Error::Limit(format!(
                "past the database's limit of {limit} bytes of memory: its facts take {used}, \
                 and the transaction would add {growth}"
            ))),
            _ => Ok(()),
        }
    }

    /// As `check_room`. Of a peer's whole state, what it takes away is counted too if need be.
    pub fn check_room_for(&self, commit: &Commit) -> Result<()> {
        let growth = commit.growth();
        self.check_room(growth).or_else(|refusal| match commit {
            Commit::Merge(state) => self.check_room(growth.saturating_sub(self.freed_by(state))),
            _ => Err(refusal),
        })
    }

    /// The memory of the facts that a peer has seen and no longer holds.
    fn freed_by(&self, state: &PeerState) -> u64 {
        let image = self.image(false);
        let theirs: HashMap<u64, u32> = state.origins.iter().map(|it| it.name).zip(0..).collect();
        let sent = state.visible.iter().chain(&state.shadows).map(Fact::dot);
        let held: HashSet<Dot> = sent.chain(state.kept.iter().copied()).collect();
        let was_removed = |row: &Fact| {
            let Dot { origin, counter } = row.dot();
            theirs.get(&image.origins[origin as usize].name).is_some_and(|&origin| {
                counter <= state.origins[origin as usize].seen.counter
                    && !held.contains(&Dot { origin, counter })
            })
        };
        image.facts.rows().filter(was_removed).map(|row| row.memory()).sum()
    }

    /// The bytes of memory that one message from a peer may take. It may be the whole database.
    pub fn most_in_a_message(&self) -> u64 {
        static MACHINE: LazyLock<u64> = LazyLock::new(machine_memory);
        // A message that replaces every fact names each twice.
        self.serial.lock().memory_limit.map_or(*MACHINE / 2, |limit| limit.saturating_mul(2))
    }
}

#[cfg(target_os = "linux")]
fn machine_memory() -> u64 {
    let system = rustix::system::sysinfo();
    (system.totalram as u64).saturating_mul(system.mem_unit.into())
}

#[cfg(not(target_os = "linux"))]
fn machine_memory() -> u64 {
    16 << 30
}
