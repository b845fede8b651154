//! A member's own calls: each finds the leader, and tries again until it is answered or too late.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use kc3_facts::cluster::{Coordinator, Lease};
use kc3_facts::{Error, Gate, Promise, Result, Ticket, fresh_name};
use kc3_lang::Value;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout};

use super::limits::*;
use super::member::Member;
use super::protocol::{Commit, Grant, Reply, Request};
use super::stored::RequestId;
use super::transport::Failure;

type Barrier = (Instant, Promise<()>);

/// The serials of this run's commits.
#[derive(Default)]
struct Serials {
    last: u64,
    open: BTreeSet<u64>,
}

pub struct Client {
    member: Arc<Member>,
    session: u64,
    serials: Mutex<Serials>,
    barriers: mpsc::UnboundedSender<Barrier>,
}

/// What the database holds of its cluster, from before the member has started.
#[derive(Default)]
pub struct Gateway(pub OnceLock<Arc<Client>>);

/// A lease that is renewed until this is dropped.
struct Held(Grant, #[expect(dead_code, reason = "its drop ends the renewals")] oneshot::Sender<()>);

/// The clock of one call. Waiting for a lease to end is held to the lock's timeout instead.
struct Attempts {
    start: Instant,
    deadline: Instant,
    lock_timeout: Duration,
    in_doubt: bool,
}

fn unavailable(cause: impl std::fmt::Display) -> Error {
    Error::Unavailable(format!("the cluster is unavailable: {cause}"))
}

impl Attempts {
    fn new(member: &Member, extra: Duration) -> Attempts {
        let start = Instant::now();
        Attempts {
            start,
            deadline: start + PATIENCE + extra,
            lock_timeout: member.db.lock_timeout(),
            in_doubt: false,
        }
    }

    /// Takes an attempt that did not settle the call, and waits for the next or gives the error.
    async fn failed(&mut self, outcome: Result<Reply, Failure>) -> Result<()> {
        self.in_doubt |= matches!(outcome, Ok(Reply::InDoubt) | Err(Failure::Lost(_)));
        let cause = match outcome {
            Ok(Reply::Busy(_)) if self.start.elapsed() < self.lock_timeout => {
                self.deadline = self.deadline.max(Instant::now() + PATIENCE);
                return Ok(());
            }
            Ok(Reply::Busy(holder)) if !self.in_doubt => {
                return Err(Error::Timeout { holder: holder.into(), after: self.lock_timeout });
            }
            Ok(Reply::Refused(cause)) if !self.in_doubt => return Err(unavailable(cause)),
            Ok(Reply::NotNow(cause) | Reply::Refused(cause)) => cause,
            Ok(Reply::Busy(holder)) => format!("the leader is busy with {holder}"),
            Ok(_) => "the leader changed".into(),
            Err(failure) => failure.to_string(),
        };
        if Instant::now() < self.deadline {
            sleep(PAUSE).await;
            return Ok(());
        }
        Err(match self.in_doubt {
            true => Error::Unknown(format!("the commit may or may not have been made: {cause}")),
            false => unavailable(cause),
        })
    }
}

impl Member {
    /// Waits for the member to have started.
    async fn await_readiness(&self, time: Duration) -> Result<()> {
        let mut hindrance = self.hindrance.subscribe();
        let is_settled = |cause: &Option<String>| cause.is_none() || self.failure.get().is_some();
        let _ = timeout(time, hindrance.wait_for(is_settled)).await;
        hindrance.borrow().as_ref().map_or(Ok(()), |cause| Err(unavailable(cause)))
    }

    async fn await_applied(&self, index: u64) -> Result<()> {
        let mut applied = self.state.index.subscribe();
        let start = Instant::now();
        while timeout(ATTEMPT, applied.wait_for(|applied| *applied >= index)).await.is_err() {
            if !self.state.is_busy.load(Relaxed) || start.elapsed() > self.db.lock_timeout() {
                return Err(unavailable(format!("member {} is behind the leader", self.config.id)));
            }
        }
        Ok(())
    }

    /// One attempt at a commit. How long a heavy one takes depends on the load, and another attempt
    /// would only start it over. So past its time it is awaited while the leader has a majority.
    async fn attempt(self: &Arc<Member>, commit: Commit, time: Duration) -> Result<Reply, Failure> {
        if commit.request.len() <= HEAVY_BYTES {
            return self.ask_leader(Request::Commit(commit), time).await;
        }
        let lose_majority = async {
            let mut deadline = Instant::now() + time;
            while Instant::now() < deadline {
                sleep(BUSY).await;
                if let Ok(Reply::Index(_)) = self.ask_leader(Request::ReadIndex, ATTEMPT).await {
                    deadline = deadline.max(Instant::now() + PATIENCE);
                }
            }
        };
        tokio::select! {
            biased;
            outcome = self.ask_leader(Request::Commit(commit), time * MOST_SLOWDOWN) => outcome,
            () = lose_majority => Err(Failure::Lost("the leader hears from no majority".into())),
        }
    }

    /// One attempt to apply all that the leader has, by `ReadIndex` or `Nudge`.
    pub async fn catch_up(self: &Arc<Member>, request: Request) -> Result<()> {
        match self.ask_leader(request, ATTEMPT).await {
            Ok(Reply::Index(index)) => self.await_applied(index).await,
            Ok(Reply::NotNow(cause) | Reply::Refused(cause)) => Err(unavailable(cause)),
            Ok(_) => Err(unavailable("the leader changed")),
            Err(failure) => Err(unavailable(failure)),
        }
    }
}

/// Serves all barriers that wait with one question to the leader.
async fn pass_barriers(member: Arc<Member>, mut queue: mpsc::UnboundedReceiver<Barrier>) {
    let mut waiting = Vec::new();
    while !waiting.is_empty() || queue.recv_many(&mut waiting, usize::MAX).await > 0 {
        waiting.extend(std::iter::from_fn(|| queue.try_recv().ok()));
        let mut outcome = member.await_readiness(PAUSE).await;
        if outcome.is_ok() {
            outcome = member.catch_up(Request::ReadIndex).await;
        }
        let is_final = outcome.is_ok() || member.failure.get().is_some();
        for (_, promise) in
            waiting.extract_if(.., |(since, _)| is_final || since.elapsed() > PATIENCE)
        {
            promise.answer(outcome.clone());
        }
        if !is_final {
            sleep(PAUSE).await;
        }
    }
}

impl Client {
    pub fn new(member: Arc<Member>) -> Arc<Client> {
        let (barriers, queue) = mpsc::unbounded_channel();
        member.spawn(pass_barriers(member.clone(), queue));
        Arc::new(Client { member, session: fresh_name(), serials: Mutex::default(), barriers })
    }

    /// Commits at most once, however often it has to ask.
    pub async fn commit(&self, request: Bytes, lease: Option<Grant>, gate: &Gate) -> Result<()> {
        if request.len() > MAX_REQUEST_BYTES {
            let most = MAX_REQUEST_BYTES >> 20;
            return Err(Error::Limit(format!(
                "a transaction on a cluster may take {most} MiB at most"
            )));
        }
        let id = {
            let mut serials = self.serials.lock();
            serials.last += 1;
            let serial = serials.last;
            serials.open.insert(serial);
            RequestId {
                session: self.session,
                serial,
                oldest: *serials.open.first().unwrap_or(&serial),
            }
        };
        let extra = Duration::from_secs((request.len() / BYTES_PER_SECOND) as u64);
        let mut attempts = Attempts::new(&self.member, extra);
        let mut passage = None;
        let outcome = loop {
            // Once an attempt is in doubt, whoever withdraws the commit waits for its outcome.
            if passage.is_none() {
                match gate.pass() {
                    Ok(granted) => passage = Some(granted),
                    Err(withdrawn) => break Err(withdrawn),
                }
            }
            let commit =
                Commit { id, request: request.clone(), lease, in_doubt: attempts.in_doubt };
            match self.member.attempt(commit, ATTEMPT + extra).await {
                Ok(Reply::Done) => break Ok(()),
                Ok(Reply::Conflict) => break Err(Error::Conflict),
                other => {
                    if let Err(error) = attempts.failed(other).await {
                        break Err(error);
                    }
                    passage.take_if(|_| !attempts.in_doubt);
                }
            }
        };
        self.serials.lock().open.remove(&id.serial);
        outcome
    }

    async fn lease(&self, owner: String) -> Result<Lease> {
        let mut attempts = Attempts::new(&self.member, Duration::ZERO);
        let (grant, index) = loop {
            let waited_ms = attempts.start.elapsed().as_millis() as u64;
            let request = Request::Lease { owner: owner.clone(), waited_ms };
            match self.member.ask_leader(request, ATTEMPT).await {
                Ok(Reply::Granted(grant, index)) => break (grant, index),
                // A lease that nobody uses only expires.
                Err(Failure::Lost(cause)) => attempts.failed(Err(Failure::NotSent(cause))).await?,
                other => attempts.failed(other).await?,
            }
        };
        let (held, mut dropped) = oneshot::channel();
        let member = self.member.clone();
        self.member.spawn(async move {
            while timeout(LEASE_RENEWAL, &mut dropped).await.is_err() {
                let _ = member.ask_leader(Request::Renew(grant), LEASE_RENEWAL).await;
            }
            let _ = member.ask_leader(Request::Release(grant), ATTEMPT).await;
        });
        self.member.await_applied(index).await?;
        Ok(Lease { version: grant.version, keeper: Box::new(Held(grant, held)) })
    }
}

impl Gateway {
    /// Runs a call on the cluster's runtime, once the member is ready.
    fn spawn<T: Send + 'static, F>(&self, call: impl FnOnce(Arc<Client>) -> F) -> Ticket<T>
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let (promise, ticket) = Ticket::new();
        let Some(client) = self.0.get() else {
            promise.answer(Err(unavailable("the member is starting")));
            return ticket;
        };
        let (member, call) = (client.member.clone(), call(client.clone()));
        client.member.spawn(async move {
            match member.await_readiness(PATIENCE).await {
                Ok(()) => promise.answer(call.await),
                Err(error) => promise.answer(Err(error)),
            }
        });
        ticket
    }
}

impl Coordinator for Gateway {
    fn commit(&self, request: Vec<u8>, lease: Option<Lease>, gate: Gate) -> Ticket<()> {
        self.spawn(|client| async move {
            let grant =
                lease.as_ref().and_then(|lease| Some(lease.keeper.downcast_ref::<Held>()?.0));
            client.commit(request.into(), grant, &gate).await
        })
    }

    fn barrier(&self) -> Ticket<()> {
        let (promise, ticket) = Ticket::new();
        match self.0.get() {
            Some(client) => _ = client.barriers.send((Instant::now(), promise)),
            None => promise.answer(Err(unavailable("the member is starting"))),
        }
        ticket
    }

    fn lease(&self, owner: &Value) -> Ticket<Lease> {
        let owner = owner.to_string();
        self.spawn(|client| async move {
            let owner = format!("{owner} on member {}", client.member.config.id);
            client.lease(owner).await
        })
    }
}
