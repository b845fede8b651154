//! A database under Raft, run by openraft on a runtime that starts with the member.
//! `docs/cluster.md` has the promises, and `docs/internals/store.md` the design.
//!
//! Invariant: a commit is final once a majority has it on disk, and a read sees all that was final before it.

mod admin;
mod client;
mod config;
mod folder;
mod leader;
mod limits;
mod log_store;
mod member;
mod network;
mod protocol;
mod round;
mod shelf;
pub mod simulation;
mod staging;
mod start;
mod state_machine;
mod stored;
mod surroundings;
mod transport;

use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use kc3_facts::cluster::Machine;
use kc3_facts::file::Options;
use kc3_facts::{Database, Error, Result};
use parking_lot::Mutex;
use tokio::runtime::Runtime;

pub use admin::Admin;
pub use config::{Config, Event};
use folder::Folder;
pub use folder::{FolderContents, is_folder, log_file, read_folder, seeded_by};
use member::Member;
pub use protocol::Status;
use start::Unstarted;
use surroundings::{Setup, Sockets};

use kc3_net::crew::Crew;
use kc3_net::socket::Listener;

/// A running member. It stops on drop, and from then on its database can be neither written nor read.
pub struct Cluster {
    member: Arc<Member>,
    machine: Machine,
    crew: Arc<Crew>,
    address: SocketAddr,
    runtime: Option<Runtime>,
}

impl Cluster {
    /// Puts a database under a cluster. It blocks briefly, but does not wait for a majority.
    ///
    /// The facts that the database has seed the cluster, if that has never been written to.
    pub fn start(
        db: &Database,
        config: Config,
        observer: impl Fn(&Event) + Send + Sync + 'static,
    ) -> Result<Cluster> {
        let (address, mut files) = (config.own_address()?, Options::default());
        files.like.clone_from(&config.like);
        let folder = Folder::lock(&config.folder, config.id, &files)?;
        let listener = kc3_net::listen(address).map_err(|error| Error::Io(error.to_string()))?;
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(1).thread_name("kc3-raft").enable_time().build();
        let runtime =
            runtime.map_err(|error| Error::Io(format!("cannot start the member: {error}")))?;

        let (handle, crew) = (runtime.handle().clone(), Arc::new(Crew::default()));
        let sockets = Sockets {
            runtime: handle.clone(),
            crew: crew.clone(),
            secret: config.secret.clone(),
            channels: Mutex::default(),
        };
        let setup = Setup {
            surroundings: Arc::new(sockets),
            sizes: limits::SIZES,
            election_ms: limits::ELECTION_MS,
        };
        let unstarted = Unstarted::new(db, folder, config, setup, Arc::new(observer))?;
        let (member, machine) = (unstarted.member.clone(), unstarted.machine.clone());
        let cluster = Cluster {
            member,
            machine,
            crew,
            address: listener.local_addr(),
            runtime: Some(runtime),
        };
        let launch = || {
            cluster.listen(listener, handle.clone())?;
            handle.block_on(cluster.member.survey())?;
            unstarted.start().map(|()| cluster)
        };
        launch().inspect_err(|_| unstarted.machine.undo_join(unstarted.held.clone()))
    }

    /// Stops the member, and lets its database go on in memory.
    pub fn leave(self) {
        let machine = self.machine.clone();
        drop(self);
        machine.detach();
    }

    fn listen(&self, listener: Arc<Listener>, runtime: tokio::runtime::Handle) -> Result<()> {
        let member = self.member.clone();
        if member.config.secret.is_none() && !self.address.ip().is_loopback() {
            (member.observer)(&Event::Unprotected);
        }
        let last_refusal = Mutex::new(String::new());
        let serve = move |stream: TcpStream, socket| {
            let Ok(remote) = stream.peer_addr() else { return };
            let handle = |envelope, responder: transport::Responder| {
                let member = member.clone();
                runtime.spawn(async move { responder.send(member.answer(envelope).await) });
            };
            if let Err(error) =
                transport::serve(stream, socket, member.config.secret.as_ref(), handle)
            {
                let cause = format!("{}: {error}", remote.ip());
                if std::mem::replace(&mut *last_refusal.lock(), cause.clone()) != cause {
                    (member.observer)(&Event::Refused(cause));
                }
            }
        };
        self.crew.serve(listener, serve).map_err(|error| Error::Io(error.to_string()))
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn status(&self) -> Status {
        self.member.status()
    }

    /// Why the member has stopped for good, if it has.
    pub fn failure(&self) -> Option<&str> {
        self.member.failure.get().map(String::as_str)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let Some(runtime) = self.runtime.take() else { return };
        // First, so that no commit is taken for made from here on.
        self.machine.stop();
        if self.member.hindrance.borrow().is_none() {
            // A follower is told of its own commit before it has applied it.
            let catch_up = self.member.catch_up(protocol::Request::ReadIndex);
            let _ = runtime.block_on(async { tokio::time::timeout(limits::PROBE, catch_up).await });
        }
        self.member.fail("the member has stopped".into());
        self.member.state.shelf.close();
        if let Some(raft) = self.member.raft.get() {
            let _ = runtime.block_on(raft.shutdown());
        }
        self.crew.disband();
        drop(runtime);
        self.member.store.close();
    }
}
