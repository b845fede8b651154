//! The database and its ledger as Raft's state machine. It lives in memory, and starts from the
//! last snapshot.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use kc3_facts::cluster::Machine;
use kc3_facts::{Error, Result, fresh_name};
use openraft::storage::RaftStateMachine;
use openraft::{
    BasicNode, Entry, EntryPayload, LogId, RaftSnapshotBuilder, Snapshot, StoredMembership,
};
use tokio::sync::watch;

use super::limits::HEAVY_BYTES;
use super::log_store::{Stored, storage_error};
use super::protocol::{Meta, SnapshotData, Types};
use super::shelf::Shelf;
use super::stored::{Command, HAS_STAGED, Ledger, RequestId, Staged, encode, weight};
use super::surroundings::{blocking, sized};

pub struct Applied {
    pub machine: Machine,
    pub ledger: Ledger,
    pub staged: Staged,
    last: Option<LogId<u64>>,
    members: StoredMembership<u64, BasicNode>,
    bytes_since_snapshot: u64,
    snapshot_bytes: u64,
}

impl Applied {
    pub fn new(machine: Machine, snapshot: Option<&(Meta, Bytes)>) -> Result<Applied> {
        let mut applied = Applied {
            machine,
            ledger: Ledger::default(),
            staged: Staged::default(),
            last: None,
            members: StoredMembership::default(),
            bytes_since_snapshot: 0,
            snapshot_bytes: 0,
        };
        snapshot.iter().try_for_each(|(meta, data)| applied.restore(meta, data))?;
        Ok(applied)
    }

    pub fn last(&self) -> Option<LogId<u64>> {
        self.last
    }

    pub fn members(&self) -> &StoredMembership<u64, BasicNode> {
        &self.members
    }

    fn restore(&mut self, meta: &Meta, data: &[u8]) -> Result<()> {
        let damaged = |error| Error::Io(format!("a snapshot is damaged: {error}"));
        let (staged, rest) = match data {
            [HAS_STAGED, rest @ ..] => postcard::take_from_bytes(rest).map_err(damaged)?,
            _ => (Staged::default(), data),
        };
        let (ledger, facts) = postcard::take_from_bytes(rest).map_err(damaged)?;
        self.machine.restore(facts)?;
        (self.ledger, self.staged) = (ledger, staged);
        (self.last, self.members) = (meta.last_log_id, meta.last_membership.clone());
        (self.bytes_since_snapshot, self.snapshot_bytes) = (0, data.len() as u64);
        Ok(())
    }

    /// False if the entry is void.
    pub fn apply(&mut self, entry: &Entry<Types>) -> Result<bool> {
        self.last = Some(entry.log_id);
        self.bytes_since_snapshot += weight(entry) as u64;
        match &entry.payload {
            // A new leader's first entry. What the old one had staged will not be used.
            EntryPayload::Blank => self.staged = Staged::default(),
            EntryPayload::Membership(members) => {
                self.members = StoredMembership::new(self.last, members.clone())
            }
            EntryPayload::Normal(Command::Found(name)) => {
                _ = self.ledger.cluster.get_or_insert(*name)
            }
            EntryPayload::Normal(Command::Part { key, bytes }) => {
                if *key != self.staged.key {
                    self.staged = Staged { key: *key, parts: Vec::new() };
                }
                self.staged.parts.extend((!bytes.is_empty()).then(|| bytes.clone()));
            }
            EntryPayload::Normal(Command::Round { number, verdicts, commits }) => {
                return self.apply_round(*number, verdicts, commits);
            }
            EntryPayload::Normal(Command::StagedRound { number, verdicts, head, key }) => {
                if *key != self.staged.key || *number != self.ledger.rounds {
                    return Ok(false);
                }
                let mut parts = std::mem::take(&mut self.staged).parts;
                parts.insert(0, head.clone());
                return self.apply_round(*number, verdicts, &blocking(|| parts.concat()));
            }
        }
        Ok(true)
    }

    fn apply_round(
        &mut self,
        number: u64,
        verdicts: &[(RequestId, bool)],
        round: &[u8],
    ) -> Result<bool> {
        if number != self.ledger.rounds {
            return Ok(false);
        }
        if !sized(round.len(), || self.machine.apply(round))? {
            return Err(Error::Io("this member's facts differ from the leader's".into()));
        }
        self.ledger.end_round(verdicts);
        Ok(true)
    }

    /// Parts that are staged do not count, as a snapshot would have to hold them too.
    pub fn snapshot_is_due(&self, least: u64) -> bool {
        self.bytes_since_snapshot > self.snapshot_bytes.max(least) + self.staged.bytes() as u64
    }

    fn index(&self) -> u64 {
        self.last.map_or(0, |last| last.index)
    }
}

#[derive(Clone)]
pub struct StateMachine {
    pub applied: Arc<tokio::sync::Mutex<Applied>>,
    /// The index of the last entry applied.
    pub index: watch::Sender<u64>,
    /// The number of facts, for those that must not wait for a large commit.
    pub facts: Arc<AtomicUsize>,
    /// A large commit is being applied, so it is no failure that `index` stands still.
    pub is_busy: Arc<AtomicBool>,
    pub shelf: Arc<Shelf>,
}

impl StateMachine {
    pub fn new(applied: Applied, shelf: Arc<Shelf>) -> StateMachine {
        StateMachine {
            index: watch::Sender::new(applied.index()),
            facts: Arc::new(applied.machine.facts().into()),
            is_busy: Arc::default(),
            applied: Arc::new(tokio::sync::Mutex::new(applied)),
            shelf,
        }
    }

    fn publish(&self, applied: &Applied) {
        self.facts.store(applied.machine.facts(), Relaxed);
        self.index.send_replace(applied.index());
        self.is_busy.store(false, Relaxed);
    }

    fn shelved(&self, meta: Meta) -> Snapshot<Types> {
        let shelf = self.shelf.clone();
        Snapshot { meta, snapshot: Box::new(SnapshotData::Shelved(Arc::new(move || shelf.load()))) }
    }
}

impl RaftSnapshotBuilder<Types> for StateMachine {
    async fn build_snapshot(&mut self) -> Stored<Snapshot<Types>> {
        let mut applied = self.applied.lock().await;
        applied.bytes_since_snapshot = 0;
        let (staged, ledger, checkpoint) =
            (applied.staged.clone(), encode(&applied.ledger), applied.machine.checkpoint());
        let meta = Meta {
            last_log_id: applied.last,
            last_membership: applied.members.clone(),
            snapshot_id: format!("{}-{:08x}", applied.index(), fresh_name() as u32),
        };
        drop(applied);
        let encode_all = move || {
            let mut data =
                if staged.parts.is_empty() { Vec::new() } else { encode(&(HAS_STAGED, staged)) };
            data.extend(ledger);
            checkpoint.encode(&mut data).map(|()| data)
        };
        let data = blocking(encode_all).map_err(storage_error)?;
        self.shelf.put(&meta, &data).await.map_err(storage_error)?;
        self.applied.lock().await.snapshot_bytes = data.len() as u64;
        Ok(self.shelved(meta))
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotBuilder = StateMachine;

    async fn applied_state(
        &mut self,
    ) -> Stored<(Option<LogId<u64>>, StoredMembership<u64, BasicNode>)> {
        let applied = self.applied.lock().await;
        Ok((applied.last, applied.members.clone()))
    }

    async fn apply<I>(&mut self, entries: I) -> Stored<Vec<bool>>
    where
        I: IntoIterator<Item = Entry<Types>> + Send,
    {
        let mut applied = self.applied.lock().await;
        let apply = |entry: Entry<Types>| {
            let is_staged =
                matches!(entry.payload, EntryPayload::Normal(Command::StagedRound { .. }));
            self.is_busy.fetch_or(is_staged || weight(&entry) > HEAVY_BYTES, Relaxed);
            applied.apply(&entry)
        };
        let effects: Result<_> = entries.into_iter().map(apply).collect();
        effects.inspect(|_| self.publish(&applied)).map_err(storage_error)
    }

    async fn get_snapshot_builder(&mut self) -> StateMachine {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Stored<Box<SnapshotData>> {
        Ok(Box::new(SnapshotData::Received(Bytes::new())))
    }

    async fn install_snapshot(&mut self, meta: &Meta, data: Box<SnapshotData>) -> Stored<()> {
        let data = match *data {
            SnapshotData::Received(data) => data,
            SnapshotData::Shelved(load) => load().map_err(storage_error)?.1,
        };
        let mut applied = self.applied.lock().await;
        // Nonsense must not reach the disk. The log's purge waits for the shelf, or for its closing.
        blocking(|| applied.restore(meta, &data))
            .inspect_err(|_| self.shelf.close())
            .map_err(storage_error)?;
        self.shelf.put(meta, &data).await.map_err(storage_error)?;
        self.publish(&applied);
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> Stored<Option<Snapshot<Types>>> {
        Ok(self.shelf.meta().map(|meta| self.shelved(meta)))
    }
}
