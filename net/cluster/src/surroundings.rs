//! All that a member needs of the world, so that a simulation can stand in for it. Time is tokio's.

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::runtime::{Handle, RuntimeFlavor};

use super::limits::{HEAVY_BYTES, Sizes};
use super::protocol::Envelope;
use super::transport::{Call, Channel, Failure};
use kc3_net::crew::Crew;
use kc3_net::secure::Secret;

pub type Task<T = ()> = Pin<Box<dyn Future<Output = T> + Send>>;

/// Each kind of traffic has a link of its own, so that a large message delays no small one.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Lane {
    Raft,
    Snapshot,
    Client,
    LargeCommit,
}

pub trait Surroundings: Send + Sync {
    fn spawn(&self, task: Task);

    /// Sends a request. An error means that it surely did not arrive.
    fn send(&self, address: &str, lane: Lane, envelope: Envelope) -> Task<Result<Call, Failure>>;
}

#[derive(Clone)]
pub struct Setup {
    pub surroundings: Arc<dyn Surroundings>,
    pub sizes: Sizes,
    /// A follower stands for election after the upper bound and then a time in this range.
    pub election_ms: (u64, u64),
}

/// The real network, and a runtime's threads.
pub struct Sockets {
    pub runtime: Handle,
    pub crew: Arc<Crew>,
    pub secret: Option<Secret>,
    pub channels: Mutex<HashMap<(String, Lane), Arc<Channel>>>,
}

impl Surroundings for Sockets {
    fn spawn(&self, task: Task) {
        self.runtime.spawn(task);
    }

    fn send(&self, address: &str, lane: Lane, envelope: Envelope) -> Task<Result<Call, Failure>> {
        let new = || Channel::new(address, self.secret.clone(), self.crew.clone());
        let channel =
            self.channels.lock().entry((address.into(), lane)).or_insert_with(new).clone();
        Box::pin(async move { channel.send(envelope).await })
    }
}

/// Runs work that blocks, without holding up the heartbeat.
pub fn blocking<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}

/// As `blocking`, if the work is on many bytes.
pub fn sized<T>(bytes: usize, work: impl FnOnce() -> T) -> T {
    if bytes > HEAVY_BYTES { blocking(work) } else { work() }
}
