//! A member's life: founding or joining, seeding, and its upkeep.
//!
//! Raft assumes that a member never forgets. One that starts empty may have voted and acknowledged
//! before, so it first learns the highest vote from enough others, and votes only once it has
//! caught up with a leader.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use kc3_facts::{Error, Result};
use openraft::{BasicNode, SnapshotPolicy, Vote};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::Event;
use super::client::Client;
use super::limits::*;
use super::member::{Lane, Member};
use super::network::Network;
use super::protocol::{Raft, Reply, Request, Status};
use super::stored::{Command, Record, Standing};
use super::transport::Failure;

/// What the other members said.
#[derive(Default)]
pub struct Survey {
    statuses: Vec<Status>,
    refusals: Vec<String>,
    /// Why the rest did not answer.
    silences: Vec<String>,
}

fn stopped(error: impl std::fmt::Display) -> Error {
    Error::Io(format!("Raft has stopped: {error}"))
}

impl Member {
    pub async fn probe(self: Arc<Member>, id: u64, address: String) -> Result<Status, Failure> {
        let (channel, envelope) =
            (self.channel(&address, Lane::Client), self.envelope(id, Request::Status));
        match timeout(PROBE, channel.call(envelope)).await {
            Ok(Ok(Reply::Status(status))) => Ok(*status),
            Ok(Ok(Reply::Refused(cause))) => Err(Failure::Rejected(format!("{address}: {cause}"))),
            Ok(Err(failure)) => Err(failure),
            _ => Err(Failure::NotSent(format!("{address}: no answer"))),
        }
    }

    /// Asks all others how they are. It is an error if a majority refuses this member.
    pub async fn survey(self: &Arc<Member>) -> Result<Survey> {
        let others = self.config.members.iter().filter(|(id, _)| **id != self.config.id);
        let probes: JoinSet<_> =
            others.map(|(id, at)| self.clone().probe(*id, at.clone())).collect();
        let mut survey = Survey::default();
        for outcome in probes.join_all().await {
            match outcome {
                Ok(status) => survey.statuses.push(status),
                Err(Failure::Rejected(cause)) => survey.refusals.push(cause),
                Err(failure) => survey.silences.push(failure.to_string()),
            }
        }
        survey.refusals.sort();
        survey.silences.sort();
        if survey.refusals.len() > self.config.members.len() / 2 {
            let (id, causes) = (self.config.id, survey.refusals.join("; "));
            return Err(Error::Io(format!("the cluster refuses member {id}: {causes}")));
        }
        Ok(survey)
    }

    fn hinder(&self, what: &str, survey: &Survey) {
        let causes: String =
            survey.refusals.iter().chain(&survey.silences).map(|c| format!("; {c}")).collect();
        let cause = format!("{what}{causes}");
        if self.hindrance.send_replace(Some(cause.clone())).as_ref() != Some(&cause) {
            (self.observer)(&Event::Waiting(cause));
        }
    }

    /// Decides whether a member with an empty folder founds the cluster or joins it.
    async fn settle_standing(self: &Arc<Member>) -> Result<()> {
        let founders = self.status().founders;
        while self.identity().standing == Standing::Blank {
            let survey = self.survey().await?;
            let elders = || survey.statuses.iter().filter(|status| !status.is_blank);
            let Some(newest) =
                elders().filter(|s| s.has_history).max_by_key(|s| (s.vote.leader_id, s.applied))
            else {
                let willing = survey.statuses.iter().filter(|status| status.founders == founders);
                if willing.count() + 1 > founders.len() / 2 {
                    return self.set_identity(|identity| identity.standing = Standing::Full);
                }
                self.hinder("waiting for a majority that has the same list of members", &survey);
                sleep(REDIAL).await;
                continue;
            };
            // Every majority that this member was part of must include one who has answered.
            let voters = &newest.voters;
            let heard = elders().filter(|status| voters.contains(&status.id)).count();
            let is_new = !voters.is_empty() && !voters.contains(&self.config.id);
            if is_new
                || (!voters.is_empty()
                    && heard >= (voters.len() - voters.len() / 2).min(voters.len() - 1))
            {
                let highest =
                    elders().map(|status| status.vote.leader_id).max().unwrap_or_default();
                // Never as the leader that it may have been.
                let term = highest.term + u64::from(highest.node_id == self.config.id);
                self.store.write(vec![Record::from(&Vote::new(term, highest.node_id))])?;
                let cluster = elders().find_map(|status| status.cluster);
                return self.set_identity(|own| {
                    (own.cluster, own.standing) = (cluster, Standing::CatchingUp)
                });
            }
            self.hinder(
                "the folder is empty, and joining safely takes more of the others",
                &survey,
            );
            sleep(REDIAL).await;
        }
        Ok(())
    }

    async fn start_raft(self: &Arc<Member>) -> Result<Raft> {
        let is_full = self.identity().standing == Standing::Full;
        let config = openraft::Config {
            heartbeat_interval: HEARTBEAT_MS,
            election_timeout_min: ELECTION_MS.0,
            election_timeout_max: ELECTION_MS.1,
            enable_elect: is_full,
            snapshot_policy: SnapshotPolicy::Never,
            max_in_snapshot_log_to_keep: KEPT_ENTRIES,
            ..Default::default()
        };
        let (config, network) =
            (Arc::new(config.validate().map_err(stopped)?), Network(self.clone()));
        let is_founder = is_full && self.store.log().last().is_none();
        let raft =
            Raft::new(self.config.id, config, network, self.store.clone(), self.state.clone());
        let raft = raft.await.map_err(stopped)?;
        if is_founder {
            let node = |(id, address): (&u64, &String)| (*id, BasicNode::new(address));
            let nodes: BTreeMap<u64, BasicNode> = self.config.members.iter().map(node).collect();
            // It fails only if this member has voted already; then the leader sends the list.
            let _ = raft.initialize(nodes).await;
        }
        Ok(self.raft.get_or_init(|| raft).clone())
    }

    /// Brings the member to where it can take calls.
    async fn get_ready(
        self: &Arc<Member>,
        raft: &Raft,
        client: &Client,
        seed: Option<Bytes>,
    ) -> Result<()> {
        let was_new = !self.status().has_history || self.identity().standing != Standing::Full;
        let request = || match self.identity().standing {
            Standing::Full => Request::ReadIndex,
            _ => Request::Nudge,
        };
        let mut next_survey = tokio::time::Instant::now() + ATTEMPT;
        while self.catch_up(request()).await.is_err() {
            if tokio::time::Instant::now() > next_survey {
                self.hinder("waiting for a leader that has this member", &self.survey().await?);
                next_survey = tokio::time::Instant::now() + ATTEMPT;
            }
            sleep(PAUSE).await;
        }
        if self.identity().standing != Standing::Full {
            self.set_identity(|identity| identity.standing = Standing::Full)?;
            raft.runtime_config().elect(true);
        }
        if let Some(seed) = seed {
            let is_seeded = self.seed(client, seed).await?;
            if is_seeded || was_new {
                (self.observer)(if is_seeded { &Event::Seeded } else { &Event::NotSeeded });
            }
            self.is_seeding.store(false, Relaxed);
        }
        // A first write from here would shut out the seed of another.
        while self.version().await == 0
            && self.survey().await?.statuses.iter().any(|s| s.is_seeding)
        {
            sleep(PAUSE).await;
        }
        self.hindrance
            .send_if_modified(|cause| self.failure.get().is_none() && cause.take().is_some());
        Ok(())
    }

    async fn version(&self) -> u64 {
        self.state.applied.lock().await.machine.version()
    }

    /// False if the cluster has had a commit.
    async fn seed(&self, client: &Client, seed: Bytes) -> Result<bool> {
        while self.version().await == 0 {
            match client.commit(seed.clone(), None).await {
                Ok(()) => return Ok(true),
                Err(error @ Error::Usage(_)) => return Err(error),
                Err(_) => sleep(PAUSE).await,
            }
        }
        Ok(false)
    }

    /// Names the cluster, makes snapshots, and tells of changes. It ends only with an error.
    async fn keep_up(self: &Arc<Member>, raft: &Raft) -> Result<()> {
        let (mut metrics, mut index) = (raft.server_metrics(), self.state.index.subscribe());
        let mut leader = None;
        loop {
            let (cluster, snapshot_is_due) = {
                let applied = self.state.applied.lock().await;
                (applied.ledger.cluster, applied.snapshot_is_due())
            };
            if snapshot_is_due {
                raft.trigger().snapshot().await.map_err(stopped)?;
            }
            if cluster.is_some() && self.identity().cluster.is_none() {
                self.set_identity(|identity| identity.cluster = cluster)?;
            }
            if cluster.is_none() && self.leading().is_ok() {
                let _ =
                    self.in_this_term(raft.client_write(Command::Found(fastrand::u64(..)))).await;
            }
            let now = metrics.borrow_and_update().current_leader;
            if std::mem::replace(&mut leader, now) != now {
                (self.observer)(&Event::Leader(now));
            }
            sleep(PAUSE).await;
            tokio::select! {
                _ = index.changed() => {}
                changed = metrics.changed() => if changed.is_err() {
                    let state = raft.metrics().borrow().running_state.clone();
                    return Err(state.err().map_or_else(|| stopped("its task ended"), stopped));
                },
            }
        }
    }

    pub async fn live(self: Arc<Member>, client: Arc<Client>, seed: Option<Bytes>) {
        let life = async {
            self.settle_standing().await?;
            let raft = self.start_raft().await?;
            let outcome =
                tokio::try_join!(self.get_ready(&raft, &client, seed), self.keep_up(&raft));
            let _ = raft.shutdown().await;
            outcome
        };
        if let Err(error) = life.await
            && self.fail(error.to_string())
        {
            (self.observer)(&Event::Failed(error.to_string()));
        }
    }

    /// Makes all later calls fail. False if they did already.
    pub fn fail(&self, cause: String) -> bool {
        let is_first = self.failure.set(cause).is_ok();
        self.hindrance.send_replace(self.failure.get().cloned());
        is_first
    }
}
