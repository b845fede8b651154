//! The scheduler's limits and tuning constants.

use std::time::Duration;

/// Messages that a mailbox holds unless its actor was given another capacity.
pub const MAILBOX_CAPACITY: u32 = 1 << 20;
/// A mailbox is also overfull when the messages that were given a weight have so many bytes.
pub const MAILBOX_BYTES: u64 = 64 << 20;
/// Threads of the blocking pool. Further jobs wait in a queue.
pub const BLOCKING_THREADS: usize = 512;
/// Stack of worker and blocking threads. Only the pages that are touched cost memory.
pub const THREAD_STACK_BYTES: usize = 16 << 20;
/// Longer waits are cut to this, which keeps deadlines representable.
pub const LONGEST_WAIT: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// Gives a long computation about a tenth of a core that it shares with a busy worker.
pub(crate) const COMPUTING_NICENESS: i32 = 10;
/// How long a blocking thread without a job stays.
pub(crate) const BLOCKING_LINGER: Duration = Duration::from_secs(10);
/// Message slots that an empty mailbox keeps while its actor is parked.
pub(crate) const IDLE_MAILBOX_SLOTS: usize = 256;
/// A mailbox that had more free places than this when its inbox was last emptied counts what its
/// actor takes only at the end of the turn. Each count takes the header from the senders' cores.
pub(crate) const AMPLE_ROOM: usize = 1 << 18;
/// Turns in a row that actors who wake each other get before the others have one.
pub(crate) const HANDOFF_TURNS: u32 = 16;
/// How long short turns may keep a preempted actor waiting.
pub(crate) const BURST: Duration = Duration::from_micros(500);
/// How long a sender that found a mailbox locked leaves it to the other core.
pub(crate) const SENDER_PAUSE: Duration = Duration::from_micros(2);
/// New actors run newest first, except once in this many turns, so that none starves.
pub(crate) const OLDEST_SPAWN_TURNS: u32 = 4096;
/// The most looks for work that a worker takes before it sleeps.
pub(crate) const SEARCH_ROUNDS: u32 = if cfg!(test) { 1 } else { 24 };
/// How long workers may leave events uncollected before the thread for those takes over.
pub(crate) const EVENTS_GRACE: Duration = Duration::from_millis(1);
/// How often a busy worker collects events, at most.
pub(crate) const EVENTS_PERIOD: Duration = Duration::from_micros(250);
/// So many events at once mean that there is more work than cores.
pub(crate) const BUSY_EVENTS: usize = 4;
/// Timers that a worker fires between two turns.
pub(crate) const HELPED_TIMERS: usize = 64;
/// Actor ids that a worker reserves at once.
pub(crate) const ID_BLOCK: u64 = 128;
/// Reading the clock costs as much as a short turn, so only one in this many is timed, and stands for
/// the others. A prime, so as not to keep step with actors that take turns.
pub(crate) const TIMED_TURNS: u32 = 61;
/// How often the lookout reads each worker's pulse, while any is awake.
pub(crate) const LOOK_PERIOD: Duration = Duration::from_millis(2);
/// A turn that outlasts so many looks gets a stand-in, if other actors wait.
pub(crate) const LOOKS_AT_TURN: u32 = 3;
/// After so many looks at an idle pool, the lookout sleeps until a worker wakes.
pub(crate) const LOOKS_AT_IDLE_POOL: u32 = 10;
pub(crate) const STAND_INS: usize = 64;
/// How long a stand-in without work waits before it looks again.
pub(crate) const STAND_IN_NAP: Duration = Duration::from_micros(200);
