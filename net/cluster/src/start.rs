//! A member's life: founding or joining, seeding, and its upkeep.
//!
//! Raft assumes that a member never forgets. One that starts empty or damaged may have voted and acknowledged
//! before, so it first learns the highest vote from enough others, and votes only once it has
//! caught up with a leader.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use kc3_facts::cluster::{Machine, seed_request};
use kc3_facts::{Database, Error, Gate, Result, Snapshot, fresh_name};
use openraft::{BasicNode, SnapshotPolicy, Vote};
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, timeout};

use super::client::{Client, Gateway};
use super::config::{Config, Event};
use super::folder::Folder;
use super::leader;
use super::limits::*;
use super::member::{Member, Observer};
use super::network::Network;
use super::protocol::{Raft, Request, Status};
use super::stored::{Command, Record, Standing};
use super::surroundings::Setup;
use super::transport::Failure;

/// A member that has read its folder and emptied its database, but takes no part yet.
pub struct Unstarted {
    pub member: Arc<Member>,
    pub machine: Machine,
    /// What the database held.
    pub held: Snapshot,
    gateway: Arc<Gateway>,
    seed: Option<Bytes>,
}

impl Unstarted {
    /// After an error the database is as it was.
    pub fn new(
        db: &Database,
        folder: Folder,
        config: Config,
        setup: Setup,
        observer: Observer,
    ) -> Result<Unstarted> {
        let gateway = Arc::new(Gateway::default());
        let (machine, held) = db.join_cluster(gateway.clone())?;
        let load = || {
            let seed =
                (!held.is_empty()).then(|| seed_request(&held)).transpose()?.map(Bytes::from);
            let observer = observer.clone();
            let warn = Arc::new(move |text| observer(&Event::Warning(text)));
            Ok((seed, folder.load(config.id, machine.clone(), warn)?))
        };
        let (seed, (store, state)) =
            load().inspect_err(|_: &Error| machine.undo_join(held.clone()))?;
        let (jobs, queue) = mpsc::channel(QUEUED_REQUESTS);
        let member = Arc::new(Member {
            config,
            db: db.clone(),
            store,
            state,
            setup,
            raft: OnceLock::new(),
            changing: Default::default(),
            jobs,
            hindrance: watch::Sender::new(Some("waiting for a leader".into())),
            failure: OnceLock::new(),
            is_seeding: seed.is_some().into(),
            observer,
            last_warning: Default::default(),
        });
        member.spawn(leader::lead(member.clone(), machine.clone(), queue));
        Ok(Unstarted { member, machine, held, gateway, seed })
    }

    pub fn start(&self) -> Result<()> {
        self.member.set_identity(|_| {})?;
        let client = self.gateway.0.get_or_init(|| Client::new(self.member.clone()));
        self.member.spawn(self.member.clone().live(client.clone(), self.seed.clone()));
        Ok(())
    }
}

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

/// Whether every majority that member `id` was part of includes one who has answered.
fn has_heard_enough<'a>(id: u64, elders: impl Iterator<Item = &'a Status> + Clone) -> bool {
    let with_history =
        elders.clone().filter(|status| status.has_history && !status.voters.is_empty());
    let Some(newest) = with_history.max_by_key(|status| (status.applied, status.vote.leader_id))
    else {
        return false;
    };
    let is_met = |voters: &BTreeSet<u64>| {
        let heard = elders.clone().filter(|status| voters.contains(&status.id)).count();
        !voters.contains(&id) || heard >= (voters.len() - voters.len() / 2).min(voters.len() - 1)
    };
    newest.voter_sets.iter().chain([&newest.voters]).all(is_met)
}

impl Member {
    /// Asks how they are all that this member was told of, and all that those know of. It is an
    /// error if a majority of the former refuses it.
    pub async fn survey(self: &Arc<Member>) -> Result<Survey> {
        let (mut survey, mut asked) = (Survey::default(), BTreeSet::from([self.config.id]));
        let mut known = self.config.members.clone();
        for is_first in (0..).map(|wave| wave == 0) {
            known.retain(|id, _| asked.insert(*id));
            if known.is_empty() {
                break;
            }
            for outcome in self.probe_all(std::mem::take(&mut known)).await {
                match outcome {
                    Ok(status) => {
                        known.extend(status.members.clone());
                        survey.statuses.push(status);
                    }
                    Err(Failure::Rejected(cause)) if is_first => survey.refusals.push(cause),
                    Err(failure) => survey.silences.push(failure.to_string()),
                }
            }
        }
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

    /// Decides whether a member that may have forgotten founds the cluster or joins it.
    async fn settle_standing(self: &Arc<Member>) -> Result<()> {
        while self.identity().standing == Standing::Blank {
            let (survey, own) = (self.survey().await?, self.status());
            let elders = || survey.statuses.iter().filter(|status| !status.is_blank);
            if !own.has_history && !survey.statuses.iter().any(|status| status.has_history) {
                let willing =
                    survey.statuses.iter().filter(|status| status.founders == own.founders);
                if willing.count() + 1 > own.founders.len() / 2 {
                    return self.set_identity(|identity| identity.standing = Standing::Full);
                }
                self.hinder("waiting for a majority that has the same list of members", &survey);
            } else if has_heard_enough(own.id, elders()) {
                let highest = elders()
                    .chain([&own])
                    .map(|status| status.vote.leader_id)
                    .max()
                    .unwrap_or_default();
                // Never as the leader that it may have been.
                let term = highest.term + u64::from(highest.node_id == own.id);
                self.store.write(vec![Record::from(&Vote::new(term, highest.node_id))])?;
                let cluster = own.cluster.or(elders().find_map(|status| status.cluster));
                return self.set_identity(|own| {
                    (own.cluster, own.standing) = (cluster, Standing::CatchingUp)
                });
            } else {
                self.hinder(
                    "the folder is empty or damaged, and joining safely takes more of the others",
                    &survey,
                );
            }
            sleep(REDIAL).await;
        }
        Ok(())
    }

    async fn start_raft(self: &Arc<Member>) -> Result<Raft> {
        let is_full = self.identity().standing == Standing::Full;
        let config = openraft::Config {
            heartbeat_interval: HEARTBEAT_MS,
            election_timeout_min: self.setup.election_ms.0,
            election_timeout_max: self.setup.election_ms.1,
            enable_elect: is_full,
            snapshot_policy: SnapshotPolicy::Never,
            // `keep_up` shortens the log, by bytes too.
            max_in_snapshot_log_to_keep: u64::MAX,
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
            match client.commit(seed.clone(), None, &Gate::default()).await {
                Ok(()) => return Ok(true),
                Err(error @ Error::Limit(_)) => return Err(error),
                Err(_) => sleep(PAUSE).await,
            }
        }
        Ok(false)
    }

    /// Names the cluster, and finishes changes of members, while this member leads.
    async fn see_to_cluster(&self, raft: &Raft) {
        if self.state.applied.lock().await.ledger.cluster.is_none() {
            let _ = raft.client_write(Command::Found(fresh_name())).await;
        }
        if let Ok(_changing) = self.changing.try_lock() {
            let _ = self.finish_change(raft).await;
        }
    }

    /// Makes snapshots, shortens the log, and tells of changes. It ends only with an error.
    async fn keep_up(self: &Arc<Member>, raft: &Raft) -> Result<()> {
        let (mut metrics, mut index) = (raft.server_metrics(), self.state.index.subscribe());
        let (mut leader, sizes) = (None, self.setup.sizes);
        loop {
            let (cluster, snapshot_is_due) = {
                let applied = self.state.applied.lock().await;
                (applied.ledger.cluster, applied.snapshot_is_due(sizes.snapshot_bytes))
            };
            if snapshot_is_due {
                raft.trigger().snapshot().await.map_err(stopped)?;
            }
            let snapshot = self.metrics(|metrics| metrics.snapshot).flatten();
            let surplus =
                snapshot.and_then(|last| self.store.log().purge_point(last.index, sizes.kept));
            if let Some(through) = surplus {
                raft.trigger().purge_log(through).await.map_err(stopped)?;
            }
            if cluster.is_some() && self.identity().cluster.is_none() {
                self.set_identity(|identity| identity.cluster = cluster)?;
            }
            if self.leading().is_ok() {
                let _ = timeout(ATTEMPT, self.in_this_term(self.see_to_cluster(raft))).await;
            }
            let now = metrics.borrow_and_update().current_leader;
            if std::mem::replace(&mut leader, now) != now {
                (self.observer)(&Event::Leader(now));
            }
            sleep(PAUSE).await;
            tokio::select! {
                biased;
                changed = metrics.changed() => if changed.is_err() {
                    let state = raft.metrics().borrow().running_state.clone();
                    return Err(state.err().map_or_else(|| stopped("its task ended"), stopped));
                },
                _ = index.changed() => {}
                () = sleep(10 * PAUSE) => {}
            }
        }
    }

    async fn live(self: Arc<Member>, client: Arc<Client>, seed: Option<Bytes>) {
        let life = async {
            self.settle_standing().await?;
            let raft = self.start_raft().await?;
            let outcome =
                tokio::try_join!(biased; self.get_ready(&raft, &client, seed), self.keep_up(&raft));
            self.state.shelf.close();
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
