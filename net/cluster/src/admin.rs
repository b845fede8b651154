//! Looking at a cluster and changing its members, from outside and on the leader.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use kc3_facts::{Error, Result};
use openraft::{BasicNode, ChangeMembers};
use tokio::time::{Instant, sleep, timeout};

use super::limits::{CHANGE, PATIENCE, PAUSE};
use super::member::{Member, not_now};
use super::protocol::{Change, Envelope, Raft, Reply, Request, Status};
use super::transport::Channel;
use kc3_net::crew::Crew;
use kc3_net::secure::Secret;

/// Speaks to the member at an address. Its calls block.
pub struct Admin<'a> {
    pub address: &'a str,
    pub secret: Option<&'a Secret>,
}

impl Admin<'_> {
    fn ask(&self, request: Request, time: Duration) -> Result<Reply> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
        let runtime = runtime.map_err(|error| Error::Io(error.to_string()))?;
        let crew = Arc::new(Crew::default());
        let channel = Channel::new(self.address, self.secret.cloned(), crew.clone());
        let envelope = Envelope { to: None, cluster: None, request };
        let outcome = runtime.block_on(async { timeout(time, channel.call(envelope)).await });
        crew.disband();
        match outcome {
            Ok(Ok(Reply::NotNow(cause))) => Err(Error::Unavailable(cause)),
            Ok(Ok(Reply::Refused(cause))) => Err(Error::Usage(cause)),
            Ok(Ok(Reply::InDoubt)) | Err(_) => Err(Error::Unknown(format!(
                "{} gave no final answer; it is safe to ask again",
                self.address
            ))),
            Ok(Ok(reply)) => Ok(reply),
            Ok(Err(failure)) => Err(Error::Io(failure.to_string())),
        }
    }

    pub fn status(&self) -> Result<Status> {
        match self.ask(Request::Status, PATIENCE)? {
            Reply::Status(status) => Ok(*status),
            _ => Err(Error::Io(format!("{} did not answer with its status", self.address))),
        }
    }

    fn change(&self, change: Change) -> Result<()> {
        self.ask(Request::Change { change, passed_on: false }, CHANGE + 2 * PATIENCE).map(drop)
    }

    /// Makes a running member a voter, once it has caught up.
    pub fn add(&self, id: u64, address: &str) -> Result<()> {
        self.change(Change::Add(id, address.into()))
    }

    pub fn remove(&self, id: u64) -> Result<()> {
        self.change(Change::Remove(id))
    }
}

impl Member {
    /// Has the leader make a change, which is safe to ask for more than once.
    pub async fn pass_on(self: &Arc<Member>, change: Change) -> Reply {
        let deadline = Instant::now() + PATIENCE;
        let mut in_doubt = false;
        loop {
            let request = Request::Change { change: change.clone(), passed_on: true };
            let reply = match self.ask_leader(request, CHANGE).await {
                Ok(Reply::Refused(_)) if in_doubt && self.shows(&change) => return Reply::Done,
                Ok(reply @ (Reply::Done | Reply::Refused(_))) => return reply,
                Ok(reply @ Reply::NotNow(_)) => reply,
                Err(super::transport::Failure::NotSent(cause)) => Reply::NotNow(cause),
                _ => Reply::InDoubt,
            };
            in_doubt |= matches!(reply, Reply::InDoubt);
            // A leader that removes itself steps down before it can answer.
            if in_doubt && self.shows(&change) {
                return Reply::Done;
            }
            if Instant::now() > deadline {
                return if in_doubt { Reply::InDoubt } else { reply };
            }
            sleep(PAUSE).await;
        }
    }

    /// Whether this member has applied a list of members with the change.
    fn shows(&self, change: &Change) -> bool {
        let shows = self.metrics(|metrics| {
            let members = metrics.membership_config.membership();
            *metrics.membership_config.log_id() <= metrics.last_applied
                && match change {
                    Change::Add(id, _) => {
                        members.get_joint_config().iter().all(|set| set.contains(id))
                    }
                    Change::Remove(id) => members.get_node(id).is_none(),
                }
        });
        shows == Some(true)
    }

    pub async fn change_members(self: &Arc<Member>, raft: &Raft, change: Change) -> Reply {
        let work = async {
            let changing = self.changing.lock().await;
            self.finish_change(raft).await?;
            let Status { members, voters, .. } = self.status();
            match change {
                Change::Add(id, address) => {
                    if let Some(old) = members.get(&id).filter(|old| **old != address) {
                        return Err(Reply::Refused(format!(
                            "member {id} is at {old}; remove it first"
                        )));
                    }
                    // Catching up may take long, and must hold up no other change.
                    drop(changing);
                    self.add_member(raft, id, address).await
                }
                Change::Remove(id) if !members.contains_key(&id) => {
                    Err(Reply::Refused(format!("the cluster has no member {id}")))
                }
                Change::Remove(id) if voters == BTreeSet::from([id]) => {
                    Err(Reply::Refused(format!("member {id} is the last that votes")))
                }
                Change::Remove(id) if voters.contains(&id) => {
                    self.check_majority_without(id, &voters).await?;
                    change_to(raft, ChangeMembers::RemoveVoters([id].into())).await?;
                    Ok(())
                }
                Change::Remove(id) => {
                    change_to(raft, ChangeMembers::RemoveNodes([id].into())).await
                }
            }
        };
        match timeout(CHANGE, self.in_this_term(work)).await {
            Ok(Some(outcome)) => outcome.err().unwrap_or(Reply::Done),
            _ => Reply::InDoubt,
        }
    }

    /// Completes a change that another leader, or another request, has left half done. Until then
    /// every commit needs a majority of both the old members and the new.
    pub async fn finish_change(&self, raft: &Raft) -> Result<(), Reply> {
        match self.status().is_changing() {
            true => change_to(raft, ChangeMembers::AddVoterIds(BTreeSet::new())).await,
            false => Ok(()),
        }
    }

    /// Refuses a removal that would leave the cluster stopped.
    async fn check_majority_without(
        self: &Arc<Member>,
        gone: u64,
        voters: &BTreeSet<u64>,
    ) -> Result<(), Reply> {
        let staying =
            self.others().into_iter().filter(|(id, _)| *id != gone && voters.contains(id));
        let up = self.probe_all(staying).await.iter().flatten().count()
            + usize::from(gone != self.config.id);
        match up > (voters.len() - 1) / 2 {
            true => Ok(()),
            false => {
                Err(Reply::Refused(format!("without member {gone}, no majority would be running")))
            }
        }
    }

    async fn add_member(
        self: &Arc<Member>,
        raft: &Raft,
        id: u64,
        address: String,
    ) -> Result<(), Reply> {
        let route = self.config.members.get(&id).unwrap_or(&address).clone();
        let probe = || self.probe(id, &route);
        let refused = |failure| Reply::Refused(format!("cannot add member {id}: {failure}"));
        probe().await.map_err(refused)?;
        raft.add_learner(id, BasicNode::new(&address), false).await.map_err(not_now)?;
        // It counts towards a majority only once it can be part of one.
        while matches!(probe().await.map_err(refused)?.role.as_str(), "waiting" | "catching up") {
            sleep(4 * PAUSE).await;
        }
        let _changing = self.changing.lock().await;
        self.finish_change(raft).await?;
        change_to(raft, ChangeMembers::AddVoterIds([id].into())).await
    }
}

async fn change_to(raft: &Raft, change: ChangeMembers<u64, BasicNode>) -> Result<(), Reply> {
    raft.change_membership(change, false).await.map(drop).map_err(|_| Reply::InDoubt)
}
