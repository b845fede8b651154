//! One link to one peer, from its greeting to its end.

use std::io;
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Wake, Waker};
use std::time::{Duration, Instant};

use kc3_facts::Error;
use kc3_facts::replica::{Feed, Inbox, MAX_CHUNK_BYTES, Replica, Seen};
use kc3_lang::codec::{Decoder, Encoder};
use parking_lot::{Condvar, Mutex};

use super::{Event, Hub};
use crate::crew::Watched;
use crate::frame::{FrameReader, FrameWriter, frames, nonsense};
use crate::secure::{self, Purpose};

const PROTOCOL: u64 = 1;
const HEARTBEAT: Duration = Duration::from_secs(1);
/// A peer that sends nothing, not even heartbeats, for this long is dropped.
const SILENCE: Duration = Duration::from_secs(10);
/// A peer that reads nothing for this long is dropped. It may be waiting out a lock's timeout.
const STALL: Duration = Duration::from_secs(60);
/// The pause after a send. Commits made in it wake nobody, and travel together.
const LINGER: Duration = Duration::from_micros(300);
/// Room for a version vector of the most origins.
const MAX_HELLO_BYTES: usize = 32 << 20;

mod kind {
    /// The protocol's version, the sender's name, all that it has seen, and perhaps a 1 to ask for
    /// the whole state.
    pub const HELLO: u8 = 1;
    pub const CHUNK: u8 = 2;
    pub const LAST_CHUNK: u8 = 3;
    /// The last question asked and the last answered, and what the sender has seen since it last
    /// said. It is also the heartbeat.
    pub const STATUS: u8 = 4;
    pub const GOODBYE: u8 = 5;
}

#[derive(Default)]
struct State {
    /// What the peer says it has.
    theirs: Seen,
    /// Our questions "what have you seen?", and how many of them the peer has answered.
    asked: u64,
    answered: u64,
    /// The peer's last question.
    to_answer: u64,
    /// The writer has something to look at.
    nudged: bool,
    /// The link is to end once this much is sent.
    goodbye_after: Option<Seen>,
    ended: bool,
}

pub(super) struct Link {
    pub address: String,
    pub dialed: bool,
    replica: Replica,
    socket: Mutex<Option<Watched>>,
    state: Mutex<State>,
    nudge: Condvar,
    chunks_sent: AtomicU64,
}

impl Wake for Link {
    fn wake(self: Arc<Self>) {
        self.change(|_| {});
    }
}

/// A wait for both ends to hold what the other had.
pub(super) struct SyncCheck {
    link: Arc<Link>,
    question: u64,
    ours: Seen,
    theirs: Option<Seen>,
}

impl Link {
    /// Changes the state, and has the writer look at it.
    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        state.nudged = true;
        self.nudge.notify_one();
        change(&mut state)
    }

    pub fn cut(&self) {
        self.socket.lock().iter().for_each(Watched::shut_down);
    }

    pub fn lag(&self) -> u64 {
        let ours = self.replica.seen();
        ours.lead_over(&self.state.lock().theirs)
    }

    pub fn progress(&self) -> u64 {
        self.chunks_sent.load(Relaxed)
    }

    pub fn has_ended(&self) -> bool {
        self.state.lock().ended
    }

    pub fn say_goodbye(&self) {
        let ours = self.replica.seen();
        self.change(|state| state.goodbye_after = Some(ours));
    }

    pub fn start_sync(self: &Arc<Link>) -> SyncCheck {
        let question = self.change(|state| {
            state.asked += 1;
            state.asked
        });
        SyncCheck { link: self.clone(), question, ours: self.replica.seen(), theirs: None }
    }
}

impl SyncCheck {
    pub fn outcome(&mut self) -> Option<bool> {
        let state = self.link.state.lock();
        if self.theirs.is_none() && state.answered >= self.question {
            self.theirs = Some(state.theirs.clone());
        }
        let (they_hold_ours, ended) = (self.ours.lead_over(&state.theirs) == 0, state.ended);
        drop(state);
        let we_hold_theirs = self.theirs.as_ref().is_some_and(|seen| self.link.replica.holds(seen));
        let is_level = they_hold_ours && we_hold_theirs;
        (is_level || ended).then_some(is_level)
    }
}

/// A link's place among the hub's, which it leaves on drop.
struct Listed(Arc<Hub>, Arc<Link>);

impl Drop for Listed {
    fn drop(&mut self) {
        let Listed(hub, link) = self;
        hub.roster.lock().links.retain(|other| !Arc::ptr_eq(other, link));
        *link.socket.lock() = None;
        link.change(|state| state.ended = true);
        hub.tell_waiters();
    }
}

pub(super) struct Session {
    listed: Listed,
    reader: Reader,
    writer: Writer,
}

struct Reader {
    frames: FrameReader,
    inbox: Inbox,
}

struct Writer {
    frames: FrameWriter,
    feed: Feed,
    /// What the peer has been told: what we have seen, our question, and our answer.
    told: (Seen, u64, u64),
}

fn say_hello(frames: &mut FrameWriter, own: &Replica, seen: &Seen) -> io::Result<()> {
    let mut hello = Encoder::default();
    hello.number(PROTOCOL);
    hello.number(own.name());
    seen.encode(&mut hello);
    hello.byte(own.wants_state().into());
    frames.send(kind::HELLO, hello.bytes())?;
    frames.flush()
}

/// Gives what the peer has seen, and whether it asks for the whole state.
fn hear_hello(frames: &mut FrameReader, own_name: u64) -> io::Result<(Seen, bool)> {
    let (kind::HELLO, hello) =
        frames.next(|kind, _| if kind == kind::HELLO { MAX_HELLO_BYTES } else { 0 })?
    else {
        return Err(nonsense("no greeting"));
    };
    let mut hello = Decoder::new(hello);
    let version = hello.number().map_err(nonsense)?;
    if version != PROTOCOL {
        let cause =
            format!("the peer has replication protocol {version}, and this host {PROTOCOL}");
        return Err(io::Error::new(io::ErrorKind::InvalidData, cause));
    }
    if hello.number().map_err(nonsense)? == own_name {
        return Err(io::Error::other("the peer is this very database"));
    }
    Ok((Seen::decode(&mut hello).map_err(nonsense)?, matches!(hello.byte(), Ok(1))))
}

impl Session {
    /// Greets the peer. `dialed` is the address, if this side connected.
    pub fn open(
        hub: &Arc<Hub>,
        replica: &Replica,
        (stream, watched): (TcpStream, Watched),
        dialed: Option<&str>,
    ) -> io::Result<Session> {
        let (remote, secret) = (stream.peer_addr()?, hub.secret.lock().clone());
        let establish = if dialed.is_some() { secure::connect } else { secure::accept };
        let (mut input, mut output) =
            frames(establish(stream, Purpose::Peer, secret.as_ref())?, SILENCE, STALL)?;
        let ours = replica.seen();
        // The side that accepts answers only once it lists the link, so that when `connect`
        // returns, a `sync` on either side counts it.
        if dialed.is_some() {
            say_hello(&mut output, replica, &ours)?;
        }
        let (theirs, wants_state) = hear_hello(&mut input, replica.name()).inspect_err(|_| {
            // Lets the other side name the mismatch too.
            let _ = dialed.is_none().then(|| say_hello(&mut output, replica, &Seen::default()));
        })?;
        let address = dialed.map_or_else(|| remote.to_string(), String::from);
        let link = Arc::new(Link {
            address: address.clone(),
            dialed: dialed.is_some(),
            replica: replica.clone(),
            socket: Mutex::new(Some(watched)),
            state: Mutex::new(State { theirs: theirs.clone(), ..State::default() }),
            nudge: Condvar::new(),
            chunks_sent: AtomicU64::new(0),
        });
        hub.roster.lock().links.push(link.clone());
        let listed = Listed(hub.clone(), link);
        if secret.is_none() && hub.secret.lock().is_some() {
            return Err(io::Error::other("a secret was set while the link was being made"));
        }
        if dialed.is_none() {
            say_hello(&mut output, replica, &ours)?;
        }
        hub.traffic.links_made.fetch_add(1, Relaxed);
        if secret.is_none() && !remote.ip().to_canonical().is_loopback() {
            (hub.observer)(&Event::Unprotected { address: address.clone() });
        }
        (hub.observer)(&Event::Connected { address });
        let (mut feed, inbox) = replica.link(theirs);
        if wants_state {
            feed.start_with_state();
        }
        let writer = Writer { frames: output, feed, told: (ours, 0, 0) };
        Ok(Session { listed, reader: Reader { frames: input, inbox }, writer })
    }

    pub fn link(&self) -> Arc<Link> {
        self.listed.1.clone()
    }

    /// Serves the link until it ends, and gives the cause.
    pub fn run(self) -> String {
        let Session { listed, mut reader, mut writer } = self;
        let (hub, link) = (listed.0.clone(), listed.1.clone());
        let waker = Waker::from(link.clone());
        let first_failure = Mutex::new(None);
        let fail = |error: io::Error| {
            first_failure.lock().get_or_insert(error.to_string());
            link.cut();
        };
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().name("kc3-peer-send".into());
            let sending =
                thread.spawn_scoped(scope, || writer.run(&hub, &link, &waker).unwrap_or_else(fail));
            sending.and_then(|_| reader.run(&hub, &link)).unwrap_or_else(fail);
            drop(listed);
        });
        writer.feed.forget(&waker);
        let cause = match first_failure.into_inner() {
            _ if link.state.lock().goodbye_after.is_some() => "closed on this side".into(),
            failure => failure.unwrap_or_else(|| "the peer said goodbye".into()),
        };
        (hub.observer)(&Event::Lost { address: link.address.clone(), cause: cause.clone() });
        cause
    }
}

impl Reader {
    fn run(&mut self, hub: &Hub, link: &Link) -> io::Result<()> {
        loop {
            let (kind, message) = self.frames.next(|kind, start| match kind {
                kind::CHUNK | kind::LAST_CHUNK if Inbox::may_start_with(start) => MAX_CHUNK_BYTES,
                kind::STATUS => MAX_HELLO_BYTES,
                _ => start.len(),
            })?;
            hub.traffic.bytes_received.fetch_add(message.len() as u64, Relaxed);
            match kind {
                kind::CHUNK | kind::LAST_CHUNK => {
                    self.inbox
                        .receive(message, kind == kind::LAST_CHUNK)
                        .map_err(io::Error::other)?;
                    link.change(|_| {});
                }
                kind::STATUS => {
                    let mut status = Decoder::new(message);
                    let asked = status.number().map_err(nonsense)?;
                    let answered = status.number().map_err(nonsense)?;
                    let seen = Seen::decode(&mut status).map_err(nonsense)?;
                    self.inbox.learn(&seen);
                    let mut state = link.state.lock();
                    state.theirs.join(&seen);
                    state.answered = answered;
                    if std::mem::replace(&mut state.to_answer, asked) != asked {
                        state.nudged = true;
                        link.nudge.notify_one();
                    }
                }
                kind::GOODBYE => return Ok(()),
                _ => return Err(nonsense(format!("a frame of kind {kind}"))),
            }
            hub.tell_waiters();
        }
    }
}

impl Writer {
    fn run(&mut self, hub: &Hub, link: &Link, waker: &Waker) -> io::Result<()> {
        let mut next_heartbeat = Instant::now() + HEARTBEAT;
        loop {
            let mut state = link.state.lock();
            if state.ended {
                return Ok(());
            }
            state.nudged = false;
            let (asked, answered) = (state.asked, state.to_answer);
            let goodbye_after = state.goodbye_after.clone();
            drop(state);

            let has_sent = self.send_changes(hub, link, waker)?;
            let seen = link.replica.seen();
            let news = seen.beyond(&self.told.0);
            let has_news =
                news != Seen::default() || (asked, answered) != (self.told.1, self.told.2);
            if has_news || Instant::now() >= next_heartbeat {
                let mut status = Encoder::default();
                status.number(asked);
                status.number(answered);
                news.encode(&mut status);
                self.frames.send(kind::STATUS, status.bytes())?;
                (self.told, next_heartbeat) = ((seen, asked, answered), Instant::now() + HEARTBEAT);
            }
            if goodbye_after.is_some_and(|ours| self.feed.has_sent(&ours)) {
                // The peer closes the socket when it has taken in all before this.
                self.frames.send(kind::GOODBYE, &[])?;
                return self.frames.flush();
            }
            self.frames.flush()?;
            if has_sent {
                std::thread::sleep(LINGER);
            } else {
                link.nudge.wait_while_until(
                    &mut link.state.lock(),
                    |state| !state.nudged,
                    next_heartbeat,
                );
            }
        }
    }

    /// Sends one message of what the peer lacks. False if it lacks nothing.
    fn send_changes(&mut self, hub: &Hub, link: &Link, waker: &Waker) -> io::Result<bool> {
        let Some(message) = self.feed.next(waker) else { return Ok(false) };
        if message.is_whole_state() {
            (hub.observer)(&Event::SendingAll { address: link.address.clone() });
        }
        let mut send = |chunk: &[u8], last| {
            hub.traffic.bytes_sent.fetch_add(chunk.len() as u64, Relaxed);
            link.chunks_sent.fetch_add(1, Relaxed);
            let sent = self.frames.send(if last { kind::LAST_CHUNK } else { kind::CHUNK }, chunk);
            sent.map_err(|error| Error::Io(error.to_string()))
        };
        message.encode(&mut send).map(|()| true).map_err(io::Error::other)
    }
}
