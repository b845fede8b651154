//! The leader's work: it takes turns between rounds of commits, large commits and the lease.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use kc3_facts::cluster::Machine;
use kc3_facts::fresh_name;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout};

use super::limits::{ATTEMPT, BUSY, HEAVY_BYTES, LEASE, PAUSE};
use super::member::{Member, not_now, read_index};
use super::protocol::{Commit, Grant, Reply, Request};
use super::round;
use super::staging::{self, Ready};

type Answer = oneshot::Sender<Reply>;

const LARGE_COMMIT: &str = "a large commit";

struct Waiting<T> {
    what: T,
    arrived: Instant,
    answer: Answer,
}

/// Who wants the lease, and for how long it had wanted it on arrival.
struct Applicant(String, Duration);

struct Holder {
    grant: Grant,
    owner: String,
    expires: Instant,
}

/// The large commit whose turn it is. Only one has parts in the log at a time.
enum Large {
    Staging(Waiting<Commit>, oneshot::Receiver<Result<Ready, Reply>>),
    Ready(Waiting<Commit>, Ready),
    /// It is answered, and its parts may be left.
    Ended,
}

struct Leader {
    member: Arc<Member>,
    machine: Machine,
    jobs: mpsc::Receiver<(Request, Answer)>,
    commits: VecDeque<Waiting<Commit>>,
    large_commits: VecDeque<Waiting<Commit>>,
    large: Option<Large>,
    applicants: VecDeque<Waiting<Applicant>>,
    holder: Option<Holder>,
}

pub async fn lead(member: Arc<Member>, machine: Machine, jobs: mpsc::Receiver<(Request, Answer)>) {
    let (commits, large_commits, applicants) = Default::default();
    let mut leader = Leader {
        member,
        machine,
        jobs,
        commits,
        large_commits,
        large: None,
        applicants,
        holder: None,
    };
    loop {
        let has_work = !(leader.commits.is_empty() && leader.applicants.is_empty());
        let has_large = leader.large.is_some() || !leader.large_commits.is_empty();
        let job = match leader.holder {
            None if has_work => None,
            None if !has_large => leader.jobs.recv().await,
            _ => timeout(PAUSE, leader.jobs.recv()).await.ok().flatten(),
        };
        job.into_iter().for_each(|job| leader.take(job));
        leader.take_all();
        leader.work().await;
    }
}

/// Sends back those that have waited long, to be made again if their callers still want them.
/// A caller that got no answer could not know that nothing was done.
fn send_back<T>(queue: &mut VecDeque<Waiting<T>>, reply: impl Fn() -> Reply) {
    while let Some(waiting) = queue.pop_front_if(|waiting| waiting.arrived.elapsed() > BUSY) {
        let _ = waiting.answer.send(reply());
    }
}

impl Leader {
    fn take_all(&mut self) {
        while let Ok(job) = self.jobs.try_recv() {
            self.take(job);
        }
    }

    fn take(&mut self, (request, answer): (Request, Answer)) {
        let arrived = Instant::now();
        match (request, &mut self.holder) {
            (Request::Commit(what), _) => {
                let is_large = what.request.len() > self.member.setup.sizes.round_bytes;
                let queue = if is_large { &mut self.large_commits } else { &mut self.commits };
                return queue.push_back(Waiting { what, arrived, answer });
            }
            (Request::Lease { owner, waited_ms }, _) => {
                let what = Applicant(owner, Duration::from_millis(waited_ms));
                return self.applicants.push_back(Waiting { what, arrived, answer });
            }
            (Request::Renew(grant), Some(holder)) if holder.grant == grant => {
                holder.expires = arrived + LEASE
            }
            (Request::Release(grant), Some(holder)) if holder.grant == grant => self.holder = None,
            _ => {}
        }
        let _ = answer.send(Reply::Done);
    }

    fn send_back_all(&mut self, reply: impl Fn() -> Reply) {
        send_back(&mut self.commits, &reply);
        send_back(&mut self.large_commits, &reply);
        send_back(&mut self.applicants, &reply);
    }

    /// Does long work, and meanwhile sends back what waits for it.
    async fn attend<T>(&mut self, work: impl Future<Output = T>, is_heavy: bool) -> T {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                biased;
                outcome = &mut work => return outcome,
                () = sleep(4 * PAUSE) => self.take_all(),
            }
            match is_heavy && self.member.leading().is_ok() {
                true => self.send_back_all(|| Reply::Busy(LARGE_COMMIT.into())),
                false => self.send_back_all(|| not_now("the leader waits for a majority")),
            }
        }
    }

    /// Gives each kind of work a turn, so that none starves.
    async fn work(&mut self) {
        self.holder.take_if(|holder| holder.expires <= Instant::now());
        self.advance_large().await;
        if let Some(holder) = &self.holder {
            let Some(at) = self.commits.iter().position(|c| c.what.lease == Some(holder.grant))
            else {
                let owner = holder.owner.clone();
                return self.send_back_all(|| Reply::Busy(owner.clone()));
            };
            let own = self.commits.remove(at);
            own.into_iter().for_each(|own| self.commits.push_front(own));
            self.holder = None;
        }
        let (mut round, mut bytes) = (Vec::new(), 0);
        while let Some(commit) =
            self.commits.pop_front_if(|_| bytes < self.member.setup.sizes.round_bytes)
        {
            bytes += commit.what.request.len();
            round.extend((!commit.answer.is_closed()).then_some(commit));
        }
        self.run_round(round, None).await;
        self.applicants.retain(|applicant| !applicant.answer.is_closed());
        let seniority =
            |at: &usize| self.applicants[*at].what.1 + self.applicants[*at].arrived.elapsed();
        let senior = (0..self.applicants.len()).max_by_key(seniority);
        if let Some(Waiting { what, answer, .. }) = senior.and_then(|at| self.applicants.remove(at))
        {
            let member = self.member.clone();
            let granted = self.attend(timeout(ATTEMPT, new_grant(&member)), false).await;
            let granted =
                granted.unwrap_or_else(|_| Err(not_now("the leader hears from no majority")));
            let holder = granted.as_ref().ok().map(|(grant, _)| Holder {
                grant: *grant,
                owner: what.0,
                expires: Instant::now() + LEASE,
            });
            let reply =
                granted.map_or_else(|reply| reply, |(grant, index)| Reply::Granted(grant, index));
            self.holder = answer.send(reply).ok().and(holder);
        }
    }

    /// Whether the lease lets a commit be made.
    fn lets_through(&self, commit: &Commit) -> bool {
        self.holder.as_ref().is_none_or(|holder| commit.lease == Some(holder.grant))
    }

    async fn advance_large(&mut self) {
        self.large = match self.large.take() {
            None => self.start_staging(),
            Some(Large::Staging(waiting, mut staged)) => match staged.try_recv() {
                Err(oneshot::error::TryRecvError::Empty) => Some(Large::Staging(waiting, staged)),
                Ok(Ok(ready)) => {
                    Some(Large::Ready(Waiting { arrived: Instant::now(), ..waiting }, ready))
                }
                Ok(Err(reply)) => (waiting.answer.send(reply), Some(Large::Ended)).1,
                Err(oneshot::error::TryRecvError::Closed) => Some(Large::Ended),
            },
            Some(Large::Ready(waiting, _)) if waiting.answer.is_closed() => Some(Large::Ended),
            Some(Large::Ready(waiting, ready)) if self.lets_through(&waiting.what) => {
                self.holder = None;
                self.run_round(vec![waiting], Some(ready)).await;
                Some(Large::Ended)
            }
            Some(Large::Ready(waiting, _)) if waiting.arrived.elapsed() > BUSY => {
                let owner = self.holder.as_ref().map(|holder| holder.owner.clone());
                let _ = waiting.answer.send(Reply::Busy(owner.unwrap_or_default()));
                Some(Large::Ended)
            }
            Some(Large::Ended) => {
                let member = self.member.clone();
                self.attend(staging::discard(&member), false).await;
                None
            }
            waiting => waiting,
        };
        send_back(&mut self.large_commits, || Reply::Busy(LARGE_COMMIT.into()));
    }

    fn start_staging(&mut self) -> Option<Large> {
        let at = self.large_commits.iter().position(|it| self.lets_through(&it.what))?;
        let waiting = self.large_commits.remove(at).filter(|it| !it.answer.is_closed())?;
        let work =
            staging::stage(self.member.clone(), self.machine.clone(), waiting.what.request.clone());
        let (report, staged) = oneshot::channel();
        self.member.spawn(async { _ = report.send(work.await) });
        Some(Large::Staging(waiting, staged))
    }

    async fn run_round(&mut self, waiting: Vec<Waiting<Commit>>, large: Option<Ready>) {
        if waiting.is_empty() {
            return;
        }
        let (commits, answers): (Vec<Commit>, Vec<Answer>) =
            waiting.into_iter().map(|it| (it.what, it.answer)).unzip();
        let is_heavy =
            large.is_some() || commits.iter().any(|commit| commit.request.len() > HEAVY_BYTES);
        // On a task of its own, since validating may block.
        let (member, (report, replies)) = (self.member.clone(), oneshot::channel());
        self.member.spawn(async move {
            _ = report.send(round::run(&member, &commits, large.as_ref()).await)
        });
        let replies = self.attend(replies, is_heavy).await.unwrap_or_default();
        answers.into_iter().zip(replies).for_each(|(answer, reply)| _ = answer.send(reply));
    }
}

/// A lease, and the index to be applied before reading under it.
async fn new_grant(member: &Member) -> Result<(Grant, u64), Reply> {
    let index = read_index(member.leading()?).await?;
    let _ = member.state.index.subscribe().wait_for(|applied| *applied >= index).await;
    let applied = member.state.applied.lock().await;
    Ok((
        Grant { key: fresh_name(), version: applied.machine.version() },
        *member.state.index.borrow(),
    ))
}
