//! What needs commits in one order: subscribers, a sink that keeps them, and peers.
//!
//! A database that has none of them commits without this state's lock, and so in parallel.

use std::sync::atomic::Ordering::{Relaxed, Release};

use super::subscribers::Subscribers;
use super::{Engine, Locked};
use crate::base::stripes::ALL_STRIPES;
use crate::change::Lineage;

/// A summary of what is attached to an engine, for one atomic load: flags, and above them a count
/// of the sinks that it has had.
#[derive(Clone, Copy, Default)]
pub(crate) struct Mode(pub u32);

impl Mode {
    /// Commits take the lock of the serial state.
    pub const SERIAL: u32 = 1;
    /// Values leave the process.
    pub const PORTABLE: u32 = 2;
    /// The sink is other than memory.
    pub const ROUTED: u32 = 4;
    /// Others may have commits that this engine has yet to apply.
    pub const CLUSTERED: u32 = 8;
    /// There is a limit of memory.
    pub const LIMITED: u32 = 16;
    pub const STOPPED: u32 = 32;
    const FLAGS: u32 = 0xff;

    #[inline]
    pub fn has(self, flag: u32) -> bool {
        self.0 & flag != 0
    }

    #[inline]
    pub fn has_sink_of(self, other: Mode) -> bool {
        self.0 | Mode::FLAGS == other.0 | Mode::FLAGS
    }

    pub fn with_next_sink(self, flags: u32) -> Mode {
        Mode((self.0 | Mode::FLAGS).wrapping_add(1) | flags)
    }
}

pub(crate) struct SerialState {
    pub lineage: Lineage,
    pub subscribers: Subscribers,
    /// What the sink asks for.
    pub sink_mode: Mode,
    /// How many facts there are.
    pub len: usize,
    pub memory_limit: Option<u64>,
    /// A peer's message was refused for that limit, and no whole state has come since.
    pub wants_state: bool,
    /// The process is ending, and takes no more transactions of its own.
    pub is_stopped: bool,
    /// The version at which commits last stopped using this state.
    left_at: u64,
}

impl SerialState {
    pub fn new() -> SerialState {
        SerialState {
            lineage: Lineage::new(),
            subscribers: Subscribers::default(),
            sink_mode: Mode::default(),
            len: 0,
            memory_limit: None,
            wants_state: false,
            is_stopped: false,
            left_at: 0,
        }
    }

    fn mode(&self) -> Mode {
        let for_peers = if self.lineage.shared { Mode::SERIAL | Mode::PORTABLE } else { 0 };
        let for_subscribers = if self.subscribers.is_empty() { 0 } else { Mode::SERIAL };
        let for_limit = if self.memory_limit.is_some() { Mode::SERIAL | Mode::LIMITED } else { 0 };
        let stopped = if self.is_stopped { Mode::STOPPED } else { 0 };
        Mode(self.sink_mode.0 | for_peers | for_subscribers | for_limit | stopped)
    }
}

impl Engine {
    /// Changes what is attached to the engine, between two commits.
    pub fn configure<T>(&self, change: impl FnOnce(&mut SerialState) -> T) -> T {
        self.reconfigure(&mut self.store.lock(ALL_STRIPES), |_, serial| change(serial))
    }

    /// As `configure`, with every stripe in `locked`.
    pub(super) fn reconfigure<'a, T>(
        &self,
        locked: &mut Locked<'a>,
        change: impl FnOnce(&mut Locked<'a>, &mut SerialState) -> T,
    ) -> T {
        let mut serial = self.serial.lock();
        if !self.mode().has(Mode::SERIAL) && self.store.version() != serial.left_at {
            serial.lineage.count_own_commit(self.store.last_id());
        }
        let outcome = change(locked, &mut serial);
        (serial.len, serial.left_at) = (locked.len(), self.store.version());
        self.origin.store(serial.lineage.own, Relaxed);
        self.mode.store(serial.mode().0, Release);
        outcome
    }
}
