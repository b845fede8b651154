//! The leader's work: it validates commits in rounds of one Raft entry each, and grants the lease.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use kc3_facts::Error;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::limits::{ATTEMPT, BATCH_BYTES, BUSY, LEASE, PAUSE};
use super::member::{Member, not_now, read_index};
use super::protocol::{Commit, Grant, Reply, Request};
use super::state_machine::{Applied, sized};
use super::stored::Command;

type Answer = oneshot::Sender<Reply>;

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

struct Leader {
    member: Arc<Member>,
    commits: VecDeque<Waiting<Commit>>,
    applicants: VecDeque<Waiting<Applicant>>,
    holder: Option<Holder>,
}

pub async fn lead(member: Arc<Member>, mut jobs: mpsc::Receiver<(Request, Answer)>) {
    let mut leader =
        Leader { member, commits: VecDeque::new(), applicants: VecDeque::new(), holder: None };
    loop {
        let job = match (&leader.holder, leader.commits.is_empty() && leader.applicants.is_empty())
        {
            (Some(_), _) => timeout(PAUSE, jobs.recv()).await.ok().flatten(),
            (None, true) => jobs.recv().await,
            (None, false) => None,
        };
        for (request, answer) in job.into_iter().chain(std::iter::from_fn(|| jobs.try_recv().ok()))
        {
            leader.take(request, answer);
        }
        leader.work().await;
    }
}

/// Sends back those that have waited long, to be made again if their callers still want them.
fn send_back<T>(queue: &mut VecDeque<Waiting<T>>, owner: &str) {
    while let Some(waiting) = queue.pop_front_if(|waiting| waiting.arrived.elapsed() > BUSY) {
        let _ = waiting.answer.send(Reply::Busy(owner.into()));
    }
}

impl Leader {
    fn take(&mut self, request: Request, answer: Answer) {
        let arrived = Instant::now();
        match request {
            Request::Commit(what) => self.commits.push_back(Waiting { what, arrived, answer }),
            Request::Lease { owner, waited_ms } => {
                let what = Applicant(owner, Duration::from_millis(waited_ms));
                self.applicants.push_back(Waiting { what, arrived, answer });
            }
            other => {
                match (other, &mut self.holder) {
                    (Request::Renew(grant), Some(holder)) if holder.grant == grant => {
                        holder.expires = arrived + LEASE;
                    }
                    (Request::Release(grant), Some(holder)) if holder.grant == grant => {
                        self.holder = None
                    }
                    _ => {}
                }
                let _ = answer.send(Reply::Done);
            }
        }
    }

    /// Takes turns between the commits that wait and the lease, so that neither starves.
    async fn work(&mut self) {
        if let Some(holder) = self.holder.as_ref().filter(|holder| holder.expires > Instant::now())
        {
            let Some(at) = self.commits.iter().position(|c| c.what.lease == Some(holder.grant))
            else {
                send_back(&mut self.commits, &holder.owner);
                return send_back(&mut self.applicants, &holder.owner);
            };
            let own = self.commits.remove(at);
            own.into_iter().for_each(|own| self.commits.push_front(own));
        }
        self.holder = None;
        let (mut round, mut bytes) = (Vec::new(), 0);
        while let Some(commit) = self.commits.pop_front_if(|_| bytes < BATCH_BYTES) {
            bytes += commit.what.request.len();
            round.extend((!commit.answer.is_closed()).then_some(commit));
        }
        if !round.is_empty() {
            let replies = self.run_round(&round, bytes).await;
            for (commit, reply) in round.into_iter().zip(replies) {
                let _ = commit.answer.send(reply);
            }
        }
        self.applicants.retain(|applicant| !applicant.answer.is_closed());
        let seniority =
            |at: &usize| self.applicants[*at].what.1 + self.applicants[*at].arrived.elapsed();
        let senior = (0..self.applicants.len()).max_by_key(seniority);
        if let Some(Waiting { what, answer, .. }) = senior.and_then(|at| self.applicants.remove(at))
        {
            let reply = timeout(ATTEMPT, self.grant(what.0)).await;
            let reply = reply.unwrap_or_else(|_| Err(not_now("the leader hears from no majority")));
            if answer.send(reply.unwrap_or_else(|reply| reply)).is_err() {
                self.holder = None;
            }
        }
    }

    async fn grant(&mut self, owner: String) -> Result<Reply, Reply> {
        let index = read_index(self.member.leading()?).await?;
        let _ = self.member.state.index.subscribe().wait_for(|applied| *applied >= index).await;
        let applied = self.member.state.applied.lock().await;
        let grant = Grant { key: fastrand::u64(..), version: applied.machine.version() };
        self.holder = Some(Holder { grant, owner, expires: Instant::now() + LEASE });
        Ok(Reply::Granted(grant, *self.member.state.index.borrow()))
    }

    async fn run_round(&self, commits: &[Waiting<Commit>], bytes: usize) -> Vec<Reply> {
        let all = |reply: &dyn Fn() -> Reply| commits.iter().map(|_| reply()).collect();
        loop {
            let Ok(raft) = self.member.leading() else {
                return all(&|| not_now("the leader changed, or hears from no majority"));
            };
            let applied = self.member.state.applied.lock().await;
            let (replies, command) = sized(bytes, || validate(&applied, commits));
            drop(applied);
            let Some(command) = command else { return replies };
            match self.member.in_this_term(raft.client_write(command)).await {
                Some(Ok(written)) if written.data => return replies,
                // Entries of an earlier leader came first. They are applied now.
                Some(Ok(_)) => {}
                _ => return all(&|| Reply::InDoubt),
            }
        }
    }
}

/// The replies, and the entry that must take effect before they are true.
fn validate(applied: &Applied, commits: &[Waiting<Commit>]) -> (Vec<Reply>, Option<Command>) {
    let (mut round, mut verdicts, mut taken) =
        (applied.machine.round(), Vec::new(), HashSet::new());
    let mut is_first = true;
    let mut judge = |Commit { id, request, lease, in_doubt }: &Commit| {
        let settled = |committed| if committed { Reply::Done } else { Reply::Conflict };
        if let Some(committed) = applied.ledger.verdict(*id) {
            return settled(committed);
        }
        if !taken.insert((id.session, id.serial)) {
            return Reply::InDoubt;
        }
        let outcome = match lease {
            Some(grant) if !is_first || grant.version != applied.machine.version() => {
                Err(Error::Conflict)
            }
            _ => round.admit(request, lease.is_some()),
        };
        match outcome {
            Err(Error::Conflict) | Ok(()) => {
                is_first &= outcome.is_err();
                verdicts.extend((outcome.is_ok() || *in_doubt).then_some((*id, outcome.is_ok())));
                settled(outcome.is_ok())
            }
            Err(error) => Reply::Refused(error.to_string()),
        }
    };
    let replies = commits.iter().map(|commit| judge(&commit.what)).collect();
    let command = (!verdicts.is_empty()).then(|| Command::Round {
        number: applied.ledger.rounds,
        verdicts,
        commits: round.into_bytes().into(),
    });
    (replies, command)
}
