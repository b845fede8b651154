//! A database under Raft, run by openraft on a runtime that starts with the member.
//! `docs/cluster.md` has the promises, and `docs/internals/store.md` the design.

mod admin;
mod client;
mod leader;
mod limits;
mod log_store;
mod member;
mod network;
mod protocol;
mod start;
mod state_machine;
mod stored;
mod transport;

use std::collections::BTreeMap;
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use kc3_facts::cluster::{Machine, seed_request};
use kc3_facts::{Database, Error, Result};
use parking_lot::Mutex;
use tokio::runtime::Runtime;
use tokio::sync::{mpsc, watch};

pub use admin::Admin;
use client::{Client, Gateway};
use log_store::LogStore;
use member::Member;
pub use protocol::Status;
use state_machine::StateMachine;
pub use state_machine::read_folder;

use crate::secure::Secret;
use crate::socket::Listener;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    pub id: u64,
    /// `HOST:PORT` for each member, this one too. It founds the cluster; later it only says where
    /// these members are.
    pub members: BTreeMap<u64, String>,
    pub folder: PathBuf,
    pub secret: Option<Secret>,
    /// Where to listen, if not at this member's own address.
    pub listen: Option<String>,
}

impl Config {
    pub fn new(id: u64, members: BTreeMap<u64, String>, folder: impl Into<PathBuf>) -> Config {
        Config { id, members, folder: folder.into(), secret: None, listen: None }
    }

    /// Checks the members, and gives where to listen.
    fn own_address(&self) -> Result<&str> {
        let Some(own) = self.members.get(&self.id) else {
            let ids: Vec<String> = self.members.keys().map(u64::to_string).collect();
            let (id, ids) = (self.id, ids.join(", "));
            return Err(Error::Usage(format!("id {id} is not among the members ({ids})")));
        };
        for (id, address) in &self.members {
            if address.rsplit_once(':').is_none_or(|(_, port)| port.parse::<u16>().is_err()) {
                return Err(Error::Usage(format!(
                    "the address of member {id} is not HOST:PORT: {address}"
                )));
            }
            if let Some((other, _)) = self.members.range(..id).find(|(_, other)| *other == address)
            {
                return Err(Error::Usage(format!(
                    "members {other} and {id} are both at {address}"
                )));
            }
        }
        Ok(self.listen.as_ref().unwrap_or(own))
    }
}

/// Something for an operator's log. It never holds the secret.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    Waiting(String),
    Leader(Option<u64>),
    /// The database's facts became the cluster's first.
    Seeded,
    /// The database's facts were left out, because the cluster has been written to.
    NotSeeded,
    /// Members off loopback are reached without a secret.
    Unprotected,
    /// A connection was turned away. Repeats of one cause are told once.
    Refused(String),
    /// The member has stopped for good.
    Failed(String),
}

impl std::fmt::Display for Event {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Event::Waiting(cause) | Event::Failed(cause) => out.write_str(cause),
            Event::Leader(Some(id)) => write!(out, "member {id} is the leader"),
            Event::Leader(None) => out.write_str("there is no leader"),
            Event::Seeded => out.write_str("seeded the cluster with the database's facts"),
            Event::NotSeeded => out.write_str(
                "the cluster has been written to, so the database's facts do not seed it",
            ),
            Event::Unprotected => out.write_str(
                "the cluster is not on loopback and has no secret: \
                 anyone on the network can read and change these facts",
            ),
            Event::Refused(cause) => write!(out, "refused a connection from {cause}"),
        }
    }
}

/// A running member. It stops on drop, and its database keeps the facts in memory.
pub struct Cluster {
    member: Arc<Member>,
    machine: Machine,
    address: SocketAddr,
    runtime: Option<Runtime>,
}

/// Whether a folder is a member's.
pub fn is_folder(path: &Path) -> bool {
    path.join(stored::LOG_FILE).is_file()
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
        let address = config.own_address()?;
        let store = LogStore::open(&config.folder)?;
        let owner = store.log().identity.map(|identity| identity.id);
        if let Some(owner) = owner.filter(|owner| *owner != config.id) {
            let (folder, id) = (config.folder.display(), config.id);
            return Err(Error::Usage(format!(
                "{folder} belongs to member {owner}, not to member {id}"
            )));
        }
        let listener = crate::listen(address).map_err(|error| Error::Io(error.to_string()))?;
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(1).thread_name("kc3-raft").enable_time().build();
        let runtime =
            runtime.map_err(|error| Error::Io(format!("cannot start the member: {error}")))?;

        let gateway = Arc::new(Gateway::default());
        let (machine, held) = db.join_cluster(gateway.clone())?;
        let launch = || {
            let seed =
                (!held.is_empty()).then(|| seed_request(&held)).transpose()?.map(Bytes::from);
            let state = StateMachine::open(&config.folder, machine.clone())?;
            state_machine::check_no_gap(
                &state.applied.blocking_lock(),
                &store.log(),
                &config.folder,
            )?;
            let (jobs, queue) = mpsc::channel(limits::QUEUED_REQUESTS);
            let member = Arc::new(Member {
                config,
                db: db.clone(),
                store,
                state,
                crew: Arc::default(),
                raft: OnceLock::new(),
                channels: Mutex::default(),
                jobs,
                hindrance: watch::Sender::new(Some("waiting for a leader".into())),
                failure: OnceLock::new(),
                is_seeding: seed.is_some().into(),
                observer: Box::new(observer),
            });
            runtime.spawn(leader::lead(member.clone(), queue));
            let (address, handle) = (listener.local_addr(), runtime.handle().clone());
            let cluster = Cluster {
                member: member.clone(),
                machine: machine.clone(),
                address,
                runtime: Some(runtime),
            };
            cluster.listen(listener, handle.clone())?;
            handle.block_on(member.survey())?;
            member.set_identity(|_| {})?;
            let client = gateway.0.get_or_init(|| Client::new(member.clone(), handle.clone()));
            handle.spawn(member.live(client.clone(), seed));
            Ok(cluster)
        };
        launch().inspect_err(|_| machine.leave(Some(held.clone())))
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
        self.member.crew.serve(listener, serve).map_err(|error| Error::Io(error.to_string()))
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
        self.member.fail("the member has stopped".into());
        if let Some(raft) = self.member.raft.get() {
            let _ = runtime.block_on(raft.shutdown());
        }
        self.member.crew.disband();
        drop(runtime);
        self.member.store.close();
        self.member.state.close();
        self.machine.leave(None);
    }
}
