//! The times and sizes of a cluster.

use std::time::Duration;

/// The leader's heartbeat. openraft also takes it as the time for a round trip.
pub const HEARTBEAT_MS: u64 = 100;
/// A follower stands for election after the upper bound and then a time in this range.
pub const ELECTION_MS: (u64, u64) = (400, 700);
/// A leader that has not heard from a majority for this long takes no more commits.
pub const CUT_OFF_MS: u64 = 1500;

/// How long a call tries before it fails as unavailable or unknown.
pub const PATIENCE: Duration = Duration::from_secs(6);
/// How long one attempt waits for its answer.
pub const ATTEMPT: Duration = Duration::from_secs(2);
/// The pause between attempts, and between looks at what a member must see to.
pub const PAUSE: Duration = Duration::from_millis(25);
/// How long a member is given to say how it is.
pub const PROBE: Duration = Duration::from_secs(1);
/// How long a change of members may take, with the catching up of a new one.
pub const CHANGE: Duration = Duration::from_secs(120);
/// The slowest that a large message is expected to be sent, flushed and applied.
pub const BYTES_PER_SECOND: usize = 2 << 20;

/// How many times longer than that a heavy commit is awaited, if the leader has a majority.
pub const MOST_SLOWDOWN: u32 = 20;

/// A lease ends this long after it was last renewed.
pub const LEASE: Duration = Duration::from_secs(2);
pub const LEASE_RENEWAL: Duration = Duration::from_millis(400);
/// A request that waits this long for a lease to end is sent back, to be made again.
pub const BUSY: Duration = Duration::from_secs(1);

/// An idle link sends a heartbeat this often, and a silent one is dropped after this long.
pub const LINK_HEARTBEAT: Duration = Duration::from_millis(500);
pub const LINK_SILENCE: Duration = Duration::from_secs(3);
pub const REDIAL: Duration = Duration::from_millis(100);

/// Requests that may wait at the leader.
pub const QUEUED_REQUESTS: usize = 1 << 16;
/// A message of entries ends at this size.
pub const BATCH_BYTES: usize = 1 << 20;
/// Work on more bytes than this moves off the thread that keeps the heartbeat.
pub const HEAVY_BYTES: usize = 64 << 10;
/// The greatest transaction, and the greatest snapshot.
pub const MAX_REQUEST_BYTES: usize = 1 << 30;
pub const MAX_MESSAGE_BYTES: usize = 4 << 30;

/// The sizes at which a member changes its ways. A simulation makes them small.
#[derive(Clone, Copy)]
pub struct Sizes {
    /// A round ends at this size. A larger commit is staged in parts of it.
    pub round_bytes: usize,
    /// A snapshot is made when the entries since the last take more than it, and at least this.
    pub snapshot_bytes: u64,
    /// The entries, and their bytes, kept behind a snapshot for members that lag a little.
    pub kept: (usize, usize),
}

pub const SIZES: Sizes =
    Sizes { round_bytes: 1 << 20, snapshot_bytes: 2 << 20, kept: (64, 2 << 20) };

/// Runs of members whose recent requests are remembered, so that none is applied twice.
pub const SESSIONS: usize = 256;
