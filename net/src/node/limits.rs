//! The times and sizes of nodes.

use std::time::Duration;

/// A node that is silent for so long is down.
pub const SILENCE: Duration = Duration::from_secs(5);
/// How often silence is looked for. Every second tick has heartbeats and a beacon.
pub const TICK: Duration = Duration::from_millis(250);
/// How long a new node listens for objections to its name, beside two round trips.
pub const CLAIM: Duration = Duration::from_millis(200);
/// How long it then waits for links to the nodes that it has heard.
pub const GREETING: Duration = Duration::from_secs(2);
/// How long a node that leaves goes on sending what is pending.
pub const FAREWELL: Duration = Duration::from_secs(30);
/// How long a server may take to accept a connection, or to answer one that leaves.
pub const SERVER_PATIENCE: Duration = Duration::from_secs(2);
/// The client moves to another server after three of these without an answer.
pub const PING: Duration = Duration::from_secs(1);
pub const LONGEST_RECONNECT_DELAY: Duration = Duration::from_millis(200);

pub const NAME_BYTES: usize = 255;
/// The least `max_payload` that leaves room beside an envelope.
pub const LEAST_PAYLOAD: usize = 512;
/// The most of a stream that one NATS message carries.
pub const CHUNK_BYTES: usize = 256 << 10;
/// Bytes of a link that are published and not acknowledged.
pub const IN_FLIGHT: u64 = 2 << 20;
/// Senders wait while a link has so many bytes that are not acknowledged.
pub const BACKLOG: u64 = 4 << 20;
/// Records that cannot wait take a link past that, and past this they take it down.
pub const GREATEST_BACKLOG: u64 = 256 << 20;
/// The bytes that may be sent to one target before its node gives credit.
pub const CREDIT: u64 = 256 << 10;
/// What a message costs beside its own bytes.
pub const MESSAGE_COST: u64 = 48;
/// The shortest and the longest pause between looks at a crowded target.
pub const CROWD_LOOKS: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(32));
/// Small debts are paid this often.
pub const SETTLEMENT: Duration = Duration::from_secs(1);
/// The value and the references of the largest message, and its record.
pub const FRAME_BYTES: usize = 2 * kc3_lang::codec::MAX_MESSAGE_BYTES + (1 << 20);
/// A larger frame is decoded on another thread, so that heartbeats go on.
pub const LARGE_FRAME_BYTES: usize = 1 << 20;
