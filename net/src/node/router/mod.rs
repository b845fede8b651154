//! A node's life: it claims its name, sorts the envelopes that come, and leaves.

mod peers;

use super::envelope::{Envelope, Kind, Subjects};
use super::limits::{CLAIM, FAREWELL, GREETING, SERVER_PATIENCE, SILENCE, TICK};
use super::link::{Link, Stage};
use super::{Host, Settings, Transport};
use async_nats::connection::State;
use async_nats::{Client, Message, Request, Subject, Subscriber};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use kc3_lang::Sym;
use kc3_scheduler::Resolver;
use peers::Peer;
use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use tokio::task::JoinHandle;
use tokio::time::{Instant, Interval, MissedTickBehavior, interval, sleep, timeout};

type NodeName = Box<[u8]>;

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Claiming,
    Joined,
    Leaving,
}

struct Router<'a> {
    transport: Arc<Transport>,
    host: Arc<dyn Host>,
    client: Client,
    subjects: &'a Subjects,
    /// The messages for all nodes, and those for this one.
    inboxes: [Subscriber; 2],
    phase: Phase,
    peers: HashMap<NodeName, Peer>,
    /// The reader of the last link to each node.
    readers: HashMap<NodeName, JoinHandle<()>>,
    /// Who answered the claim.
    expected: HashSet<NodeName>,
    sessions: u64,
    ticker: Interval,
    ticks: u64,
}

fn own_envelope(transport: &Transport, kind: Kind) -> Envelope<'static> {
    let (name, start) = (transport.name.as_bytes(), transport.start);
    Envelope { kind, name, start, ..Envelope::default() }
}

fn name_in_use(name: Sym) -> io::Error {
    io::Error::other(format!("another node is named {}", kc3_lang::Value::from(name)))
}

/// Runs until the node leaves. `joining` is taken once it has joined.
pub async fn run(
    transport: Arc<Transport>,
    settings: &Settings,
    host: Arc<dyn Host>,
    joining: &mut Option<Resolver<io::Result<()>>>,
) -> io::Result<()> {
    let (client, complaint) = settings.connect(transport.name, host.clone()).await?;
    let subjects = &settings.subjects;
    let (own, claim) =
        (subjects.node(transport.name.as_bytes()), own_envelope(&transport, Kind::Claim).wrap(&[]));
    // The server says at once if nobody listens. A holder that is paused has its five seconds.
    let asked = Instant::now();
    let probe = Request::new().payload(claim.clone()).timeout(Some(SILENCE));
    let answer = client.send_request(own.clone(), probe).await;
    if answer.is_ok_and(|answer| Envelope::read(&answer.payload).is_some()) {
        return Err(name_in_use(transport.name));
    }
    let round_trip = asked.elapsed().min(CLAIM);
    let inboxes = [
        client.subscribe(subjects.all()).await.map_err(io::Error::other)?,
        client.subscribe(own).await.map_err(io::Error::other)?,
    ];
    let mut ticker = interval(TICK);
    ticker.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (peers, readers, expected, sessions, ticks) = Default::default();
    let mut router = Router {
        transport: transport.clone(),
        host,
        client,
        subjects,
        inboxes,
        phase: Phase::Claiming,
        peers,
        readers,
        expected,
        sessions,
        ticker,
        ticks,
    };
    router.publish(subjects.all(), claim);
    let outcome = tokio::select! {
        outcome = router.serve(CLAIM + 2 * round_trip, &complaint, joining) => outcome,
        () = transport.leave.notified() => Ok(()),
    };
    router.leave().await;
    outcome
}

impl Router<'_> {
    async fn serve(
        &mut self,
        claim_time: Duration,
        complaint: &OnceLock<String>,
        joining: &mut Option<Resolver<io::Result<()>>>,
    ) -> io::Result<()> {
        self.work_until(claim_time, |_| false).await?;
        if let Some(complaint) = complaint.get() {
            return Err(io::Error::other(format!("the NATS server objects: {complaint}")));
        }
        self.phase = Phase::Joined;
        self.announce(self.subjects.all());
        self.work_until(GREETING, |router| {
            let link = |name| Some(&router.peers.get(name)?.up.as_ref()?.link);
            router.expected.iter().all(|it| link(it).is_some_and(|it| it.is_greeted.load(Relaxed)))
        })
        .await?;
        joining.take().into_iter().for_each(|joining| joining.resolve(Ok(())));
        loop {
            self.work().await?;
        }
    }

    async fn leave(mut self) {
        self.phase = Phase::Leaving;
        self.links().for_each(|link| link.end(Stage::Leaving));
        // A clash of names does not matter any more.
        let _ = self.work_until(FAREWELL, |router| router.links().all(Link::is_closed)).await;
        self.close_where(|_| true);
        for reader in std::mem::take(&mut self.readers).into_values() {
            let _ = reader.await;
        }
        // Once the server has answered, it has passed everything on and has freed the name.
        let last_words = async {
            for inbox in &mut self.inboxes {
                let _ = inbox.unsubscribe().await;
            }
            self.client.request(self.subjects.nobody(), Bytes::new()).await
        };
        if self.client.connection_state() == State::Connected {
            let _ = timeout(SERVER_PATIENCE, last_words).await;
        }
    }

    fn links(&self) -> impl Iterator<Item = &Link> {
        self.peers.values().filter_map(|peer| Some(&*peer.up.as_ref()?.link))
    }

    async fn work_until(
        &mut self,
        limit: Duration,
        is_done: impl Fn(&Self) -> bool,
    ) -> io::Result<()> {
        const LOOK: Duration = Duration::from_millis(2);
        let began = Instant::now();
        while began.elapsed() < limit && !is_done(self) {
            tokio::select! {
                outcome = self.work() => outcome?,
                () = sleep(LOOK) => {}
            }
        }
        Ok(())
    }

    /// Takes one message or one tick.
    async fn work(&mut self) -> io::Result<()> {
        let [for_all, for_me] = &mut self.inboxes;
        let message = tokio::select! {
            message = for_all.next() => message,
            message = for_me.next() => message,
            _ = self.ticker.tick() => {
                self.tick();
                return Ok(());
            }
        };
        self.take(&message.ok_or_else(|| io::Error::other("the NATS client has closed"))?)
    }

    fn tick(&mut self) {
        self.close_where(|peer| {
            peer.heard.elapsed() >= SILENCE
                || peer.up.as_ref().is_some_and(|it| it.link.is_closed())
        });
        self.readers.retain(|_, reader| !reader.is_finished());
        self.ticks += 1;
        if self.ticks.is_multiple_of(2) && self.client.connection_state() == State::Connected {
            self.links().for_each(Link::beat);
            self.announce(self.subjects.all());
        }
    }

    /// Never waits: what finds the client's queue full is said again later, or timed out.
    fn publish(&self, subject: Subject, bytes: Bytes) {
        tokio::task::unconstrained(self.client.publish(subject, bytes)).now_or_never();
    }

    fn announce(&self, subject: Subject) {
        if self.phase == Phase::Joined {
            self.publish(subject, own_envelope(&self.transport, Kind::Beacon).wrap(&[]));
        }
    }

    fn take(&mut self, message: &Message) -> io::Result<()> {
        let Some(envelope) = Envelope::read(&message.payload) else {
            self.transport.count_dropped();
            return Ok(());
        };
        if envelope.name == self.transport.name.as_bytes() {
            return self.meet_namesake(&envelope, message.reply.clone());
        }
        match (envelope.kind, self.phase) {
            (Kind::Claim, _) => self.announce(self.subjects.node(envelope.name)),
            (Kind::Beacon, Phase::Claiming) => _ = self.expected.insert(envelope.name.into()),
            (Kind::Beacon, _) => self.open(&envelope),
            _ if envelope.to_start != self.transport.start => {}
            _ => self.take_for_link(&envelope, message.payload.slice(envelope.size()..)),
        }
        Ok(())
    }

    /// Of two claims the earlier wins. Of two nodes that have joined the later does, since it took
    /// the name while the other was silent.
    fn meet_namesake(&mut self, other: &Envelope<'_>, reply: Option<Subject>) -> io::Result<()> {
        let (name, is_later) = (self.transport.name, other.start > self.transport.start);
        match (other.kind, self.phase) {
            _ if other.start == self.transport.start => {}
            (Kind::Claim, Phase::Claiming) if is_later => {
                let claim = own_envelope(&self.transport, Kind::Claim);
                self.publish(self.subjects.node(other.name), claim.wrap(&[]));
            }
            (Kind::Claim | Kind::Beacon, Phase::Claiming) => return Err(name_in_use(name)),
            (Kind::Claim, _) => {
                self.announce(reply.unwrap_or_else(|| self.subjects.node(other.name)))
            }
            (Kind::Beacon, Phase::Joined) if is_later => return Err(name_in_use(name)),
            _ => {}
        }
        Ok(())
    }
}
