//! Nodes that exchange [records](Record) through NATS. `docs/internals/nodes.md` has the protocol.
//!
//! Between two nodes runs a [`Link`]: a numbered stream of bytes each way. Nothing is sent twice, so
//! a link that has lost a byte goes down, and the next one starts from nothing.
//! A node has one thread, on which the [`Host`] and its [`Receiver`]s are called.

mod envelope;
mod limits;
mod link;
mod reader;
mod record;
mod router;
mod server;
mod writer;

pub use link::{Link, Offer};
pub use record::{GroupName, Name, Payload, Question, Record, Reference, Target};
pub use server::Settings;

use kc3_lang::Sym;
use kc3_lang::codec::Malformed;
use kc3_scheduler::{Promise, Resolver, promise};
use parking_lot::Mutex;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use tokio::sync::Notify;

/// What runs on a node.
pub trait Host: Send + Sync {
    /// An earlier link to a node of that name has gone down before this.
    fn link_up(self: Arc<Self>, link: Arc<Link>) -> Arc<dyn Receiver>;

    /// A server has turned it away when it came back. It goes on trying.
    fn refused(&self, cause: &str);

    /// The node has left or could not join, and every link is down. `failure` says why it
    /// left, if nobody asked it to.
    fn stopped(&self, failure: Option<io::Error>);
}

/// Takes what comes over one link, in order.
pub trait Receiver: Send + Sync {
    /// An error takes the link down.
    fn receive(
        self: Arc<Self>,
        record: Record,
        references: Vec<Reference>,
        value: &[u8],
    ) -> Result<(), Malformed>;

    /// Whether the target's senders are to wait.
    fn is_crowded(&self, target: &Target) -> bool;

    fn link_down(&self);
}

/// One start of a node.
pub struct Transport {
    pub name: Sym,
    /// Tells this start from the others of that name: the time, in nanoseconds.
    pub start: u64,
    dropped: AtomicU64,
    leave: Notify,
    stopping: Mutex<Option<Resolver<()>>>,
    stopped: Promise<()>,
}

impl Transport {
    pub fn new(name: Sym) -> Arc<Self> {
        let start = std::time::UNIX_EPOCH.elapsed().map_or(1, |time| time.as_nanos() as u64);
        let (stopping, stopped) = promise();
        let (dropped, leave, stopping) = (AtomicU64::new(0), Notify::new(), Some(stopping).into());
        Arc::new(Self { name, start, dropped, leave, stopping, stopped })
    }

    /// Starts the node's thread. The promise is kept once the nodes that answered are up.
    pub fn join(
        self: &Arc<Self>,
        settings: Settings,
        host: Arc<dyn Host>,
    ) -> io::Result<Promise<io::Result<()>>> {
        let (joining, joined) = promise();
        let (transport, stopping) = (self.clone(), self.stopping.lock().take());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        std::thread::Builder::new().name("kc3-node".into()).spawn(move || {
            let mut joining = Some(joining);
            let outcome =
                runtime.block_on(router::run(transport, &settings, host.clone(), &mut joining));
            runtime.shutdown_background();
            match joining {
                Some(joining) => {
                    host.stopped(None);
                    let stopped = || io::Error::other("the node was stopped before it had joined");
                    joining.resolve(Err(outcome.err().unwrap_or_else(stopped)));
                }
                None => host.stopped(outcome.err()),
            }
            drop(stopping);
        })?;
        Ok(joined)
    }

    /// Sends what is pending, and then tells the others. The promise is settled after that.
    pub fn leave(&self) -> Promise<()> {
        self.leave.notify_one();
        self.stopped.clone()
    }

    /// How many messages on the node's subjects were not ours.
    pub fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }

    fn count_dropped(&self) {
        self.dropped.fetch_add(1, Relaxed);
    }
}
