//! What a member keeps on its disk, in postcard's encoding.
//!
//! These types are the format: fields and variants are only ever added at the end. They mirror
//! openraft's, so that a new release of it cannot change the files.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use kc3_facts::{Error, Result};
use openraft::{
    BasicNode, CommittedLeaderId, Entry, EntryPayload, LogId, Membership, StoredMembership, Vote,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::limits::SESSIONS;
use super::protocol::{Meta, Types};

pub const LOG_FILE: &str = "raft.log";
pub const SNAPSHOT_FILE: &str = "snapshot";
pub const PROGRESS_FILE: &str = "progress";

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("every sequence here knows its length")
}

pub fn decode<T: DeserializeOwned>(record: &[u8], file: &std::path::Path) -> Result<T> {
    postcard::from_bytes(record).map_err(|error| {
        Error::Io(format!(
            "{} is not a cluster's, or is of a newer release: {error}",
            file.display()
        ))
    })
}

/// Names a commit across all attempts at it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct RequestId {
    /// One run of one member.
    pub session: u64,
    pub serial: u64,
    /// The session no longer waits for any serial below this.
    pub oldest: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    /// Names the cluster, unless it has a name.
    Found(u64),
    /// Commits that the leader validated after `number` rounds. Void after any other count.
    Round { number: u64, verdicts: Vec<(RequestId, bool)>, commits: Bytes },
    /// A part of a large commit. One with another key than those before takes their place.
    Part { key: u64, bytes: Bytes },
    /// A round whose one commit is the parts with this key. Void if they are gone.
    StagedRound { number: u64, verdicts: Vec<(RequestId, bool)>, head: Bytes, key: u64 },
}

impl Command {
    pub fn is_round(&self) -> bool {
        matches!(self, Command::Round { .. } | Command::StagedRound { .. })
    }
}

/// The parts of the large commit that is on its way.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Staged {
    pub key: u64,
    pub parts: Vec<Bytes>,
}

impl Staged {
    pub fn bytes(&self) -> usize {
        self.parts.iter().map(Bytes::len).sum()
    }
}

/// The first byte of a snapshot that has a `Staged` before its ledger. A ledger starts with 0 or 1.
pub const HAS_STAGED: u8 = 2;

/// What the member has done, by the last write to its log or news of an agreement.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Progress {
    /// The log with this salt was flushed up to here.
    pub salt: u32,
    pub flushed: u64,
    pub committed: Option<Position>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Session {
    last_round: u64,
    oldest: u64,
    verdicts: BTreeMap<u64, bool>,
}

/// The state of the cluster beside its facts.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Ledger {
    pub cluster: Option<u64>,
    pub rounds: u64,
    sessions: BTreeMap<u64, Session>,
}

impl Ledger {
    /// Whether a request was committed, if that is settled. One that was given up never will be.
    pub fn verdict(&self, id: RequestId) -> Option<bool> {
        let session = self.sessions.get(&id.session)?;
        session.verdicts.get(&id.serial).copied().or((id.serial < session.oldest).then_some(false))
    }

    pub fn end_round(&mut self, verdicts: &[(RequestId, bool)]) {
        self.rounds += 1;
        for (id, committed) in verdicts {
            let session = self.sessions.entry(id.session).or_default();
            (session.last_round, session.oldest) = (self.rounds, session.oldest.max(id.oldest));
            session.verdicts.insert(id.serial, *committed);
            while let Some(old) =
                session.verdicts.first_entry().filter(|v| *v.key() < session.oldest)
            {
                old.remove();
            }
        }
        if self.sessions.len() > SESSIONS {
            let idlest = self.sessions.values().map(|session| session.last_round).min();
            self.sessions.retain(|_, session| Some(session.last_round) != idlest);
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    /// The folder was empty or has lost something, and the member has yet to learn what it may have
    /// promised.
    Blank,
    /// It may have forgotten entries that it acknowledged, so it does not vote until it has them.
    CatchingUp,
    Full,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Identity {
    pub id: u64,
    pub cluster: Option<u64>,
    pub standing: Standing,
}

/// The term, the leader and the index of an entry.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Position(u64, u64, u64);

impl From<LogId<u64>> for Position {
    fn from(id: LogId<u64>) -> Position {
        Position(id.leader_id.term, id.leader_id.node_id, id.index)
    }
}

impl From<Position> for LogId<u64> {
    fn from(Position(term, leader, index): Position) -> LogId<u64> {
        LogId::new(CommittedLeaderId::new(term, leader), index)
    }
}

/// The sets of voters, two during a change, and every member's address.
#[derive(Serialize, Deserialize)]
pub struct Members(Vec<BTreeSet<u64>>, BTreeMap<u64, String>);

impl From<&Membership<u64, BasicNode>> for Members {
    fn from(members: &Membership<u64, BasicNode>) -> Members {
        let addresses = members.nodes().map(|(id, node)| (*id, node.addr.clone()));
        Members(members.get_joint_config().clone(), addresses.collect())
    }
}

impl From<Members> for Membership<u64, BasicNode> {
    fn from(Members(voters, addresses): Members) -> Self {
        let nodes = addresses.into_iter().map(|(id, addr)| (id, BasicNode { addr }));
        Membership::new(voters, nodes.collect::<BTreeMap<_, _>>())
    }
}

#[derive(Serialize, Deserialize)]
pub enum Payload {
    Blank,
    Command(Command),
    Members(Members),
}

/// A record of the log's file.
#[derive(Serialize, Deserialize)]
pub enum Record {
    Identity(Identity),
    Vote {
        term: u64,
        member: u64,
        committed: bool,
    },
    Entry(Position, Payload),
    /// The entries from this index on are void.
    Truncate(u64),
    /// The entries up to here are in the snapshot.
    Purged(Position),
    /// The entries up to here are agreed. It may lag.
    Committed(Position),
}

impl From<&Vote<u64>> for Record {
    fn from(vote: &Vote<u64>) -> Record {
        Record::Vote {
            term: vote.leader_id.term,
            member: vote.leader_id.node_id,
            committed: vote.committed,
        }
    }
}

impl From<&Entry<Types>> for Record {
    fn from(entry: &Entry<Types>) -> Record {
        let payload = match &entry.payload {
            EntryPayload::Blank => Payload::Blank,
            EntryPayload::Normal(command) => Payload::Command(command.clone()),
            EntryPayload::Membership(members) => Payload::Members(members.into()),
        };
        Record::Entry(entry.log_id.into(), payload)
    }
}

impl From<Payload> for EntryPayload<Types> {
    fn from(payload: Payload) -> Self {
        match payload {
            Payload::Blank => EntryPayload::Blank,
            Payload::Command(command) => EntryPayload::Normal(command),
            Payload::Members(members) => EntryPayload::Membership(members.into()),
        }
    }
}

/// The first record of the snapshot's file. The second is the ledger and then the facts.
#[derive(Serialize, Deserialize)]
pub struct SnapshotHead {
    last: Option<Position>,
    members_at: Option<Position>,
    members: Members,
    name: String,
}

impl From<&Meta> for SnapshotHead {
    fn from(meta: &Meta) -> SnapshotHead {
        SnapshotHead {
            last: meta.last_log_id.map(Position::from),
            members_at: meta.last_membership.log_id().map(Position::from),
            members: meta.last_membership.membership().into(),
            name: meta.snapshot_id.clone(),
        }
    }
}

impl From<SnapshotHead> for Meta {
    fn from(head: SnapshotHead) -> Meta {
        Meta {
            last_log_id: head.last.map(LogId::from),
            last_membership: StoredMembership::new(
                head.members_at.map(LogId::from),
                head.members.into(),
            ),
            snapshot_id: head.name,
        }
    }
}

/// About the bytes that an entry takes.
pub fn weight(entry: &Entry<Types>) -> usize {
    const OVERHEAD: usize = 32;
    match &entry.payload {
        EntryPayload::Normal(Command::Round { verdicts, commits, .. }) => {
            OVERHEAD + size_of::<RequestId>() * verdicts.len() + commits.len()
        }
        EntryPayload::Normal(Command::Part { bytes, .. }) => OVERHEAD + bytes.len(),
        _ => OVERHEAD,
    }
}
