//! Replication between peers: a reading and a writing thread for each link.
//! `docs/replication.md` has the promises, and `docs/internals/store.md` the protocol.

mod session;

use std::io;
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use kc3_facts::replica::Replica;
use kc3_facts::{Database, Error, Result};
use parking_lot::{Condvar, Mutex};

use crate::crew::Crew;
use crate::frame;
use crate::secure::Secret;
use crate::socket::Listener;
use session::{Link, Session, SyncCheck};

const FIRST_BACK_OFF: Duration = Duration::from_millis(50);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(2);
/// How long closing waits for a peer that takes nothing more.
const CLOSING_PATIENCE: Duration = Duration::from_secs(3);

/// Something for an operator's log. It never holds the secret.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    Connected {
        address: String,
    },
    /// A peer off loopback was linked without a secret.
    Unprotected {
        address: String,
    },
    Lost {
        address: String,
        cause: String,
    },
    /// A link could not be made. Repeats of one cause are told once.
    Failed {
        address: String,
        cause: String,
    },
    /// The peer lacks more than the history holds, so it is sent every fact.
    SendingAll {
        address: String,
    },
}

impl std::fmt::Display for Event {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Event::Connected { address } => write!(out, "peer {address}: connected"),
            Event::Unprotected { address } => write!(
                out,
                "peer {address} is not on loopback and there is no secret: \
                 anyone on the network can read and change these facts"
            ),
            Event::Lost { address, cause } => write!(out, "peer {address}: lost: {cause}"),
            Event::Failed { address, cause } => write!(out, "peer {address}: no link: {cause}"),
            Event::SendingAll { address } => write!(out, "peer {address}: sending all facts"),
        }
    }
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PeerStatus {
    pub address: String,
    /// Whether this side connects. Otherwise the port in the address is one that changes.
    pub dialed: bool,
    /// False while the link is being made again.
    pub connected: bool,
    /// Transactions that are here and not known to be there.
    pub lag: u64,
    /// Why the last link ended or the last attempt failed.
    pub error: Option<String>,
}

/// Totals since the start.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Traffic {
    pub bytes_sent: AtomicU64,
    pub bytes_received: AtomicU64,
    pub links_made: AtomicU64,
    pub links_refused: AtomicU64,
}

/// A peer that this side connects to.
struct Dialed {
    address: String,
    /// The present link or the last.
    link: Option<Arc<Link>>,
    error: Option<String>,
}

#[derive(Default)]
struct Roster {
    crew: Arc<Crew>,
    links: Vec<Arc<Link>>,
    dialed: Vec<Dialed>,
    /// Counts what waiters wait for: acknowledgements, messages taken in, ends of links.
    news: u64,
}

struct Hub {
    db: Database,
    secret: Mutex<Option<Secret>>,
    observer: Box<dyn Fn(&Event) + Send + Sync>,
    roster: Mutex<Roster>,
    changed: Condvar,
    traffic: Traffic,
}

/// The peers of one database. Clones are the same. Its calls block, and its threads run until
/// [`close_all`](Self::close_all).
#[derive(Clone)]
pub struct Peers(Arc<Hub>);

fn failed(what: impl std::fmt::Display) -> impl FnOnce(io::Error) -> Error {
    move |error| Error::Io(format!("cannot {what}: {error}"))
}

impl Hub {
    fn tell_waiters(&self) {
        self.roster.lock().news += 1;
        self.changed.notify_all();
    }

    /// Waits until `done`, which runs without the roster's lock. False at the deadline.
    fn wait(&self, deadline: Instant, mut done: impl FnMut() -> bool) -> bool {
        loop {
            let news = self.roster.lock().news;
            if done() {
                return true;
            }
            let mut roster = self.roster.lock();
            if self.changed.wait_while_until(&mut roster, |r| r.news == news, deadline).timed_out()
            {
                return false;
            }
            if Instant::now() > deadline {
                drop(roster);
                return done();
            }
        }
    }

    fn await_sync(&self, mut check: SyncCheck, deadline: Instant) -> bool {
        let mut outcome = None;
        self.wait(deadline, || {
            outcome = check.outcome();
            outcome.is_some()
        });
        outcome == Some(true)
    }

    /// Waits for a peer that is dialed to be linked, as often as it takes to get level with it.
    fn sync_with_next_link(&self, address: &str, deadline: Instant) -> bool {
        while Instant::now() < deadline {
            let mut link = None;
            self.wait(deadline, || {
                let roster = self.roster.lock();
                link = roster
                    .links
                    .iter()
                    .find(|link| link.dialed && link.address == address)
                    .cloned();
                link.is_some() || roster.dialed.iter().all(|dialed| dialed.address != address)
            });
            match link.map(|link| self.await_sync(link.start_sync(), deadline)) {
                Some(false) => {}
                outcome => return outcome.is_some(),
            }
        }
        false
    }

    fn dial(
        self: &Arc<Hub>,
        crew: &Arc<Crew>,
        replica: &Replica,
        address: &str,
    ) -> io::Result<Session> {
        let stream = frame::dial(address)?;
        let watched = crew.watch(&stream)?;
        let session = Session::open(self, replica, (stream, watched), Some(address))?;
        self.note_dialed(address, |dialed| {
            (dialed.link, dialed.error) = (Some(session.link()), None)
        });
        self.tell_waiters();
        Ok(session)
    }

    fn note_dialed(&self, address: &str, note: impl FnOnce(&mut Dialed)) {
        self.roster.lock().dialed.iter_mut().find(|dialed| dialed.address == address).map(note);
    }

    /// Serves the session, and makes a new one whenever it ends.
    fn keep_dialing(
        self: Arc<Hub>,
        crew: Arc<Crew>,
        replica: Replica,
        address: String,
        mut session: Option<Session>,
    ) {
        let (mut back_off, mut last_cause) = (Duration::ZERO, String::new());
        loop {
            if let Some(session) = session.take() {
                let start = Instant::now();
                let cause = session.run();
                self.note_dialed(&address, |dialed| dialed.error = Some(cause));
                last_cause.clear();
                if start.elapsed() > LONGEST_BACK_OFF {
                    back_off = Duration::ZERO;
                }
            }
            // Chance keeps the peers of one host from all coming back at once.
            if !crew.pause(back_off.mul_f64(0.5 + fastrand::f64() / 2.0)) {
                return;
            }
            back_off = (2 * back_off).clamp(FIRST_BACK_OFF, LONGEST_BACK_OFF);
            match self.dial(&crew, &replica, &address) {
                Ok(new) => session = Some(new),
                Err(error) if error.to_string() == last_cause || crew.is_stopping() => {}
                Err(error) => {
                    last_cause = error.to_string();
                    self.note_dialed(&address, |dialed| dialed.error = Some(last_cause.clone()));
                    (self.observer)(&Event::Failed {
                        address: address.clone(),
                        cause: last_cause.clone(),
                    });
                }
            }
        }
    }
}

impl Peers {
    pub fn new(db: &Database, observer: impl Fn(&Event) + Send + Sync + 'static) -> Peers {
        Peers(Arc::new(Hub {
            db: db.clone(),
            secret: Mutex::new(None),
            observer: Box::new(observer),
            roster: Mutex::default(),
            changed: Condvar::new(),
            traffic: Traffic::default(),
        }))
    }

    /// Protects all links from now on. Those that are open are cut, and made again with the secret.
    pub fn set_secret(&self, secret: Secret) {
        *self.0.secret.lock() = Some(secret);
        self.0.roster.lock().links.iter().for_each(|link| link.cut());
    }

    pub fn database(&self) -> &Database {
        &self.0.db
    }

    pub fn has_secret(&self) -> bool {
        self.0.secret.lock().is_some()
    }

    fn crew(&self) -> Arc<Crew> {
        self.0.roster.lock().crew.clone()
    }

    /// Connects to `HOST:PORT`, and from then on again whenever the link is lost.
    pub fn connect(&self, address: &str) -> Result<()> {
        let (crew, replica) = (self.crew(), self.0.db.replica()?);
        let is_linked = |link: &Arc<Link>| link.dialed && link.address == address;
        if self.0.roster.lock().links.iter().any(is_linked) {
            return Ok(());
        }
        let session = self
            .0
            .dial(&crew, &replica, address)
            .map_err(failed(format!("connect to {address}")))?;
        self.start_dialing(crew, replica, address, Some(session))
    }

    /// As `connect`, but it returns at once and goes on trying if the peer is not up.
    pub fn connect_eventually(&self, address: &str) -> Result<()> {
        self.start_dialing(self.crew(), self.0.db.replica()?, address, None)
    }

    fn start_dialing(
        &self,
        crew: Arc<Crew>,
        replica: Replica,
        address: &str,
        session: Option<Session>,
    ) -> Result<()> {
        let (hub, own, name) = (self.0.clone(), crew.clone(), address.to_owned());
        let mut roster = self.0.roster.lock();
        let is_new = roster.dialed.iter().all(|dialed| dialed.address != address);
        if is_new {
            let link = session.as_ref().map(Session::link);
            roster.dialed.push(Dialed { address: address.into(), link, error: None });
        }
        drop(roster);
        let work = move || match is_new {
            true => hub.keep_dialing(own, replica, name, session),
            false => _ = session.map(Session::run),
        };
        crew.spawn("kc3-peer", work).map_err(failed(format!("connect to {address}")))
    }

    /// Makes a peer of a connection that was accepted.
    pub fn adopt(&self, stream: TcpStream) -> Result<()> {
        let (crew, replica) = (self.crew(), self.0.db.replica()?);
        let session = (crew.watch(&stream))
            .and_then(|watched| Session::open(&self.0, &replica, (stream, watched), None));
        let started = session.and_then(|session| crew.spawn("kc3-peer", move || _ = session.run()));
        started.map_err(failed("accept a peer"))
    }

    /// Accepts peers in the background.
    pub fn serve(&self, listener: Arc<Listener>) -> Result<()> {
        let (hub, replica) = (self.0.clone(), self.0.db.replica()?);
        let last_refusal = Mutex::new(None);
        let serve = move |stream: TcpStream, watched| {
            let Ok(address) = stream.peer_addr() else { return };
            match Session::open(&hub, &replica, (stream, watched), None) {
                Ok(session) => _ = session.run(),
                Err(error) => {
                    hub.traffic.links_refused.fetch_add(1, Relaxed);
                    let (cause, host) = (error.to_string(), address.ip());
                    if last_refusal.lock().replace((host, cause.clone()))
                        != Some((host, cause.clone()))
                    {
                        (hub.observer)(&Event::Failed { address: address.to_string(), cause });
                    }
                }
            }
        };
        self.crew().serve(listener, serve).map_err(failed("serve peers"))
    }

    /// Waits until this database, each connected peer and each that it dials hold what the other
    /// had at the call. False if the time passes, or a peer that it does not dial is lost.
    pub fn sync(&self, time: Duration) -> bool {
        let deadline = Instant::now() + time.min(Duration::from_secs(u32::MAX.into()));
        let roster = self.0.roster.lock();
        let links = roster.links.clone();
        let mut dialed: Vec<String> = roster.dialed.iter().map(|it| it.address.clone()).collect();
        drop(roster);
        let checks: Vec<_> = links.iter().map(|link| (link, link.start_sync())).collect();
        for (link, check) in checks {
            match (self.0.await_sync(check, deadline), link.dialed) {
                (true, true) => dialed.retain(|address| *address != link.address),
                (false, false) => return false,
                (false, true) if !dialed.contains(&link.address) => return false,
                _ => {}
            }
        }
        dialed.iter().all(|address| self.0.sync_with_next_link(address, deadline))
    }

    pub fn status(&self) -> Vec<PeerStatus> {
        let roster = self.0.roster.lock();
        let is_away = |dialed: &&Dialed| {
            !roster.links.iter().any(|l| l.dialed && l.address == dialed.address)
        };
        let linked =
            roster.links.iter().map(|link| (link.address.clone(), Some(link.clone()), true, None));
        let away = (roster.dialed.iter().filter(is_away)).map(|dialed| {
            (dialed.address.clone(), dialed.link.clone(), false, dialed.error.clone())
        });
        let peers: Vec<_> = linked.chain(away).collect();
        drop(roster);
        let everything =
            || self.0.db.replica().map_or(0, |own| own.seen().lead_over(&Default::default()));
        let status = |(address, link, connected, error): (_, Option<Arc<Link>>, _, _)| PeerStatus {
            address,
            dialed: link.as_ref().is_none_or(|link| link.dialed),
            connected,
            lag: link.map_or_else(everything, |link| link.lag()),
            error,
        };
        peers.into_iter().map(status).collect()
    }

    pub fn traffic(&self) -> &Traffic {
        &self.0.traffic
    }

    /// Sends what is pending, closes connections and listeners, and joins their threads.
    /// New peers may be connected afterwards.
    pub fn close_all(&self) {
        let mut roster = self.0.roster.lock();
        let (crew, links) = (std::mem::take(&mut roster.crew), roster.links.clone());
        roster.dialed.clear();
        drop(roster);
        self.0.tell_waiters();
        crew.wind_down();
        links.iter().for_each(|link| link.say_goodbye());
        let progress = || links.iter().map(|link| link.progress()).sum::<u64>();
        let mut before = None;
        while before.replace(progress()) != before
            && !self.0.wait(Instant::now() + CLOSING_PATIENCE, || {
                links.iter().all(|link| link.has_ended())
            })
        {}
        crew.disband();
    }
}
