//! One member: what its parts share, and how it answers requests.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use kc3_facts::{Database, Result, fresh_name};
use openraft::{BasicNode, LogIdOptionExt, RaftMetrics, ServerState, Snapshot};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::timeout;

use super::config::{Config, Event};
use super::limits::{CUT_OFF_MS, PROBE};
use super::log_store::LogStore;
use super::protocol::{Envelope, Raft, Reply, Request, SnapshotData, Status};
use super::state_machine::StateMachine;
use super::stored::{Command, Identity, Record, Standing};
use super::surroundings::{Lane, Setup};
use super::transport::{Call, Failure};

pub type Observer = Arc<dyn Fn(&Event) + Send + Sync>;
pub type Metrics = RaftMetrics<u64, BasicNode>;

pub struct Member {
    pub config: Config,
    pub db: Database,
    pub store: LogStore,
    pub state: StateMachine,
    pub setup: Setup,
    /// Set once the member may take part.
    pub raft: OnceLock<Raft>,
    /// Held by the leader while it changes the members.
    pub changing: tokio::sync::Mutex<()>,
    /// Commits and leases, for the task that leads.
    pub jobs: mpsc::Sender<(Request, oneshot::Sender<Reply>)>,
    /// What keeps calls from being made, while the member starts or after it has failed.
    pub hindrance: watch::Sender<Option<String>>,
    pub failure: OnceLock<String>,
    pub is_seeding: AtomicBool,
    pub observer: Observer,
    pub last_warning: Mutex<String>,
}

pub fn not_now(cause: impl ToString) -> Reply {
    Reply::NotNow(cause.to_string())
}

impl Member {
    pub fn identity(&self) -> Identity {
        let blank = Identity { id: self.config.id, cluster: None, standing: Standing::Blank };
        self.store.log().identity.unwrap_or(blank)
    }

    pub fn set_identity(&self, change: impl FnOnce(&mut Identity)) -> Result<()> {
        let mut identity = self.identity();
        change(&mut identity);
        self.store.write(vec![Record::Identity(identity)])
    }

    pub fn metrics<T>(&self, read: impl FnOnce(&Metrics) -> T) -> Option<T> {
        Some(read(&self.raft.get()?.metrics().borrow()))
    }

    /// The Raft of a leader that has lately heard from a majority.
    pub fn leading(&self) -> Result<&Raft, Reply> {
        let is_cut_off = |metrics: &Metrics| metrics.millis_since_quorum_ack > Some(CUT_OFF_MS);
        let state = self.metrics(|metrics| (metrics.state, is_cut_off(metrics)));
        match (self.raft.get(), state) {
            (Some(raft), Some((ServerState::Leader, false))) => Ok(raft),
            (_, Some((ServerState::Leader, true))) => {
                Err(not_now("the leader hears from no majority"))
            }
            _ => Err(not_now(format!("member {} is not the leader", self.config.id))),
        }
    }

    /// Gives up on `work` when the vote changes, as it does with the leader.
    pub async fn in_this_term<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let mut metrics = self.raft.get()?.server_metrics();
        let before = metrics.borrow().clone();
        let has_changed = async {
            let changed = |now: &openraft::metrics::RaftServerMetrics<_, _>| {
                (now.vote, now.current_leader) != (before.vote, before.current_leader)
            };
            metrics.wait_for(changed).await.is_ok()
        };
        tokio::select! {
            biased;
            output = work => Some(output),
            _ = has_changed => None,
        }
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.setup.surroundings.spawn(Box::pin(task));
    }

    /// Warns, unless that was the last warning too.
    pub fn tell_once(&self, text: String) {
        if std::mem::replace(&mut *self.last_warning.lock(), text.clone()) != text {
            (self.observer)(&Event::Warning(text));
        }
    }

    pub async fn send(
        &self,
        to: u64,
        address: &str,
        lane: Lane,
        request: Request,
    ) -> Result<Call, Failure> {
        let envelope = Envelope { to: Some(to), cluster: self.identity().cluster, request };
        self.setup.surroundings.send(address, lane, envelope).await
    }

    /// Asks another member how it is.
    pub async fn probe(&self, id: u64, address: &str) -> Result<Status, Failure> {
        let call =
            async { self.send(id, address, Lane::Client, Request::Status).await?.reply().await };
        match timeout(PROBE, call).await {
            Ok(Ok(Reply::Status(status))) => Ok(*status),
            Ok(Ok(Reply::Refused(cause))) => Err(Failure::Rejected(format!("{address}: {cause}"))),
            Ok(Err(failure)) => Err(failure),
            _ => Err(Failure::NotSent(format!("{address}: no answer"))),
        }
    }

    /// Asks several side by side. The answers are in their order.
    pub async fn probe_all(
        self: &Arc<Member>,
        members: impl IntoIterator<Item = (u64, String)>,
    ) -> Vec<Result<Status, Failure>> {
        let ask = |(id, address): (u64, String)| {
            let (member, (answer, answered)) = (self.clone(), oneshot::channel());
            self.spawn(async move { _ = answer.send(member.probe(id, &address).await) });
            answered
        };
        let (asked, mut answers): (Vec<_>, _) =
            (members.into_iter().map(ask).collect(), Vec::new());
        for answered in asked {
            answers.extend(answered.await);
        }
        answers
    }

    /// The members of the cluster but this one, and where they are.
    pub fn others(&self) -> Vec<(u64, String)> {
        let ids = self.status().members.into_keys().filter(|id| *id != self.config.id);
        ids.filter_map(|id| Some((id, self.address_of(id)?))).collect()
    }

    /// Of two voters each has all that was agreed, so even one that has forgotten may elect the other.
    async fn is_only_other_voter(&self, candidate: u64) -> bool {
        let Some(address) = self.address_of(candidate) else { return false };
        let pair = [BTreeSet::from([candidate, self.config.id])];
        self.probe(candidate, &address).await.is_ok_and(|status| status.voter_sets == pair)
    }

    /// The address that this member was given for another, or else the one that the cluster has.
    fn address_of(&self, id: u64) -> Option<String> {
        let agreed = |metrics: &Metrics| {
            Some(metrics.membership_config.membership().get_node(&id)?.addr.clone())
        };
        self.config.members.get(&id).cloned().or_else(|| self.metrics(agreed)?)
    }

    /// Makes one attempt at the member that is taken for the leader.
    pub async fn ask_leader(
        self: &Arc<Member>,
        request: Request,
        time: Duration,
    ) -> Result<Reply, Failure> {
        let no_leader = || Failure::NotSent("there is no leader".into());
        let leader =
            self.metrics(|metrics| metrics.current_leader).flatten().ok_or_else(no_leader)?;
        let mut was_sent = leader == self.config.id;
        let attempt = async {
            if was_sent {
                return Ok(self.answer_as_leader(request).await);
            }
            let lane = match &request {
                Request::Commit(it) if it.request.len() > self.setup.sizes.round_bytes => {
                    Lane::LargeCommit
                }
                _ => Lane::Client,
            };
            let address = self.address_of(leader).ok_or_else(no_leader)?;
            let mut call = self.send(leader, &address, lane, request).await?;
            was_sent = true;
            call.reply().await
        };
        match timeout(time, self.in_this_term(attempt)).await {
            Ok(Some(outcome)) => outcome,
            _ if was_sent => {
                Err(Failure::Lost(format!("member {leader} did not answer as the leader")))
            }
            _ => Err(Failure::NotSent(format!("member {leader}, the leader, cannot be reached"))),
        }
    }

    pub async fn answer(self: &Arc<Member>, envelope: Envelope) -> Reply {
        let Identity { id, cluster, standing } = self.identity();
        if let Some(expected) = envelope.to.filter(|to| *to != id) {
            return Reply::Refused(format!(
                "the address of member {expected} is that of member {id}"
            ));
        }
        if let Some((ours, theirs)) = cluster.zip(envelope.cluster).filter(|(a, b)| a != b) {
            return Reply::Refused(format!(
                "the folder is from another cluster: member {id} belongs to {ours:016x}, not to {theirs:016x}"
            ));
        }
        match (envelope.request, self.raft.get()) {
            (Request::Status, _) => Reply::Status(Box::new(self.status())),
            (_, None) => not_now(format!("member {id} is waiting for the others")),
            (Request::Append(request), Some(raft)) => {
                // openraft does not look, and a leader of release 43f28d9 may leave some out.
                let mut entries = (request.prev_log_id.next_index()..).zip(&request.entries);
                if entries.any(|(index, entry)| entry.log_id.index != index) {
                    return not_now("the entries have a gap");
                }
                raft.append_entries(request).await.map_or_else(not_now, Reply::Append)
            }
            (Request::Vote(request), Some(raft)) => {
                if standing != Standing::Full
                    && !self.is_only_other_voter(request.vote.leader_id.node_id).await
                {
                    return not_now("it is catching up");
                }
                raft.vote(request).await.map_or_else(not_now, Reply::Vote)
            }
            (Request::Snapshot(vote, meta, data), Some(raft)) => {
                let snapshot = Snapshot { meta, snapshot: Box::new(SnapshotData::Received(data)) };
                let installed = raft.install_full_snapshot(vote, snapshot).await;
                installed.map_or_else(not_now, |response| Reply::Snapshot(response.vote))
            }
            (Request::Change { change, passed_on: false }, _) => self.pass_on(change).await,
            (request, _) => self.answer_as_leader(request).await,
        }
    }

    async fn answer_as_leader(self: &Arc<Member>, request: Request) -> Reply {
        let raft = match self.leading() {
            Ok(raft) => raft,
            Err(reply) => return reply,
        };
        match request {
            Request::ReadIndex => read_index(raft).await.map_or_else(|reply| reply, Reply::Index),
            Request::Nudge => {
                match self.in_this_term(raft.client_write(Command::Found(fresh_name()))).await {
                    Some(Ok(written)) => Reply::Index(written.log_id.index),
                    _ => not_now("the leader changed"),
                }
            }
            Request::Change { change, .. } => self.change_members(raft, change).await,
            job => {
                let (reply, replied) = oneshot::channel();
                match self.jobs.try_send((job, reply)) {
                    Ok(()) => replied.await.unwrap_or(Reply::InDoubt),
                    Err(_) => not_now("the leader has too many requests waiting"),
                }
            }
        }
    }

    pub fn status(&self) -> Status {
        let (Identity { id, cluster, standing }, metrics) =
            (self.identity(), self.metrics(Metrics::clone));
        let (vote, last) = {
            let log = self.store.log();
            (log.vote.unwrap_or_default(), log.last())
        };
        let members = metrics.as_ref().map(|metrics| metrics.membership_config.membership());
        let matched = metrics.iter().flat_map(|metrics| metrics.replication.iter().flatten());
        Status {
            id,
            cluster,
            role: match (standing, &metrics) {
                (Standing::CatchingUp, _) => "catching up".into(),
                (_, None) => "waiting".into(),
                (_, Some(metrics)) => format!("{:?}", metrics.state).to_lowercase(),
            },
            leader: metrics.as_ref().and_then(|metrics| metrics.current_leader),
            term: vote.leader_id.term,
            applied: *self.state.index.borrow(),
            facts: self.state.facts.load(Relaxed) as u64,
            members: members
                .iter()
                .flat_map(|m| m.nodes())
                .map(|(id, node)| (*id, node.addr.clone()))
                .collect(),
            voters: members.iter().flat_map(|members| members.voter_ids()).collect(),
            matched: matched.map(|(id, last)| (*id, last.map_or(0, |last| last.index))).collect(),
            vote,
            has_history: cluster.is_some() || last.is_some_and(|last| last.index > 0),
            is_blank: standing == Standing::Blank,
            is_seeding: self.is_seeding.load(Relaxed),
            founders: self.config.members.keys().copied().collect(),
            voter_sets: members
                .map(|members| members.get_joint_config().clone())
                .unwrap_or_default(),
            can_stage: true,
        }
    }
}

/// An index that has every acknowledged write, confirmed by a majority.
pub async fn read_index(raft: &Raft) -> Result<u64, Reply> {
    match raft.get_read_log_id().await {
        Ok((read, _)) => Ok(read.map_or(0, |read| read.index)),
        Err(_) => Err(not_now("the leader hears from no majority")),
    }
}
