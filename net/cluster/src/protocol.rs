//! What members say to each other.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, VoteRequest, VoteResponse};
use openraft::{BasicNode, SnapshotMeta, Vote};
use serde::{Deserialize, Deserializer, Serialize};

use super::limits::{MAX_MESSAGE_BYTES, MAX_REQUEST_BYTES};
use super::stored::{Command, RequestId};

pub const VERSION: u8 = 1;

openraft::declare_raft_types!(
    /// The answer to a command is whether it took effect.
    pub Types: D = Command, R = bool, SnapshotData = SnapshotData
);

/// openraft asks for the snapshot before each try to reach a member that lags, so that of this
/// member is read from its file only when it is sent.
#[derive(Clone)]
pub enum SnapshotData {
    Received(Bytes),
    Shelved(Arc<dyn Fn() -> kc3_facts::Result<(Meta, Bytes)> + Send + Sync>),
}

pub type Raft = openraft::Raft<Types>;
pub type Meta = SnapshotMeta<u64, BasicNode>;

#[derive(Serialize, Deserialize)]
pub struct Envelope {
    /// The member that the sender takes the receiver for, and the sender's cluster, if it knows.
    pub to: Option<u64>,
    pub cluster: Option<u64>,
    pub request: Request,
}

#[derive(Serialize, Deserialize)]
pub enum Request {
    Status,
    Append(AppendEntriesRequest<Types>),
    Vote(VoteRequest<u64>),
    Snapshot(Vote<u64>, Meta, Bytes),
    /// Asks the leader for an index that has every acknowledged write.
    ReadIndex,
    /// As `ReadIndex`, through a new entry, which makes the leader notice an emptied member.
    Nudge,
    Commit(Commit),
    Lease {
        owner: String,
        waited_ms: u64,
    },
    Renew(Grant),
    Release(Grant),
    /// Any member passes this on to the leader, once.
    Change {
        change: Change,
        passed_on: bool,
    },
}

/// How long a numbered envelope that starts so may be. Few requests take more than one frame.
pub fn most_bytes_of_request(start: &[u8]) -> usize {
    const APPEND: u32 = 1;
    const SNAPSHOT: u32 = 3;
    const COMMIT: u32 = 6;
    match postcard::take_from_bytes::<(u64, Option<u64>, Option<u64>, u32)>(start) {
        Ok(((_, Some(_), _, APPEND | COMMIT), _)) => MAX_REQUEST_BYTES + (16 << 20),
        Ok(((_, Some(_), _, SNAPSHOT), _)) => MAX_MESSAGE_BYTES,
        _ => start.len(),
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Commit {
    pub id: RequestId,
    pub request: Bytes,
    pub lease: Option<Grant>,
    /// An earlier attempt may be under way somewhere, so a refusal must be agreed on too.
    pub in_doubt: bool,
}

/// A lease. It is good for as long as the database has this version.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub key: u64,
    pub version: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Change {
    Add(u64, String),
    Remove(u64),
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    Done,
    Status(Box<Status>),
    Append(AppendEntriesResponse<u64>),
    Vote(VoteResponse<u64>),
    Snapshot(Vote<u64>),
    Index(u64),
    /// The lease, and the index to be applied before reading under it.
    Granted(Grant, u64),
    Conflict,
    /// Nothing was done, because this owner has the lease.
    Busy(String),
    /// Nothing was done; later or elsewhere it may be.
    NotNow(String),
    /// It may or may not have been done.
    InDoubt,
    /// Nothing was done, and trying again will not help.
    Refused(String),
}

/// How one member is, in its own view.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    pub id: u64,
    /// Known once the first leader has named the cluster.
    pub cluster: Option<u64>,
    /// `leader`, `follower`, `candidate`, `learner`, `catching up` or `waiting`.
    pub role: String,
    pub leader: Option<u64>,
    pub term: u64,
    /// The index of the last entry applied.
    pub applied: u64,
    pub facts: u64,
    /// All members with their addresses, and those that vote.
    pub members: BTreeMap<u64, String>,
    pub voters: BTreeSet<u64>,
    /// On the leader, the last index that each member is known to hold.
    pub matched: BTreeMap<u64, u64>,
    pub(crate) vote: Vote<u64>,
    pub(crate) has_history: bool,
    /// Its folder was empty and it has not yet learned what it may have forgotten.
    pub(crate) is_blank: bool,
    pub(crate) is_seeding: bool,
    /// The members that it was started with.
    pub(crate) founders: BTreeSet<u64>,
    /// The sets of voters: two while the members change. Release 43f28d9 ends its status before this.
    #[serde(deserialize_with = "or_default")]
    pub(crate) voter_sets: Vec<BTreeSet<u64>>,
    /// Whether it knows the entries of a staged commit.
    #[serde(deserialize_with = "or_default")]
    pub(crate) can_stage: bool,
}

fn or_default<'de, T: Deserialize<'de> + Default, D: Deserializer<'de>>(
    input: D,
) -> Result<T, D::Error> {
    Ok(T::deserialize(input).unwrap_or_default())
}

impl Status {
    /// Whether a change of members is under way, so that two majorities are needed.
    pub fn is_changing(&self) -> bool {
        self.voter_sets.len() > 1
    }
}
