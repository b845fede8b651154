//! The database and its ledger as Raft's state machine. It lives in memory, and starts from the
//! last snapshot.

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use kc3_facts::cluster::Machine;
use kc3_facts::file::{Options, RecordFile};
use kc3_facts::{Database, Error, Result};
use openraft::storage::RaftStateMachine;
use openraft::{
    BasicNode, Entry, EntryPayload, LogId, RaftSnapshotBuilder, Snapshot, StoredMembership,
};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::block_in_place;

use super::limits::{HEAVY_BYTES, SNAPSHOT_BYTES};
use super::log_store::{Log, Stored, storage_error};
use super::protocol::{Meta, Types};
use super::stored::{
    Command, LOG_FILE, Ledger, SNAPSHOT_FILE, SnapshotHead, decode, encode, weight,
};

/// Runs work on `bytes` of data without holding up the heartbeat.
pub fn sized<T>(bytes: usize, work: impl FnOnce() -> T) -> T {
    if bytes > HEAVY_BYTES { block_in_place(work) } else { work() }
}

pub struct Applied {
    pub machine: Machine,
    pub ledger: Ledger,
    last: Option<LogId<u64>>,
    members: StoredMembership<u64, BasicNode>,
    bytes_since_snapshot: u64,
    snapshot_bytes: u64,
}

fn read_snapshot(records: Vec<Vec<u8>>, path: &Path) -> Result<Option<(Meta, Bytes)>> {
    match <[Vec<u8>; 2]>::try_from(records) {
        Ok([head, data]) => Ok(Some((decode::<SnapshotHead>(&head, path)?.into(), data.into()))),
        Err(records) if records.is_empty() => Ok(None),
        Err(_) => Err(Error::Io(format!("{} is cut short", path.display()))),
    }
}

impl Applied {
    fn new(machine: Machine, snapshot: Option<(Meta, Bytes)>) -> Result<Applied> {
        let mut applied = Applied {
            machine,
            ledger: Ledger::default(),
            last: None,
            members: StoredMembership::default(),
            bytes_since_snapshot: 0,
            snapshot_bytes: 0,
        };
        snapshot.iter().try_for_each(|(meta, data)| applied.restore(meta, data))?;
        Ok(applied)
    }

    fn restore(&mut self, meta: &Meta, data: &[u8]) -> Result<()> {
        let (ledger, facts) = postcard::take_from_bytes(data)
            .map_err(|error| Error::Io(format!("a snapshot is damaged: {error}")))?;
        self.machine.restore(facts)?;
        (self.ledger, self.last, self.members) =
            (ledger, meta.last_log_id, meta.last_membership.clone());
        (self.bytes_since_snapshot, self.snapshot_bytes) = (0, data.len() as u64);
        Ok(())
    }

    fn apply(&mut self, entry: &Entry<Types>) -> Result<bool> {
        self.last = Some(entry.log_id);
        self.bytes_since_snapshot += weight(entry) as u64;
        match &entry.payload {
            EntryPayload::Blank => {}
            EntryPayload::Membership(members) => {
                self.members = StoredMembership::new(self.last, members.clone());
            }
            EntryPayload::Normal(Command::Found(name)) => {
                _ = self.ledger.cluster.get_or_insert(*name)
            }
            EntryPayload::Normal(Command::Round { number, verdicts, commits }) => {
                if *number != self.ledger.rounds {
                    return Ok(false);
                }
                if !sized(commits.len(), || self.machine.apply(commits))? {
                    return Err(Error::Io("this member's facts differ from the leader's".into()));
                }
                self.ledger.end_round(verdicts);
            }
        }
        Ok(true)
    }

    pub fn snapshot_is_due(&self) -> bool {
        self.bytes_since_snapshot > self.snapshot_bytes.max(SNAPSHOT_BYTES)
    }

    fn index(&self) -> u64 {
        self.last.map_or(0, |last| last.index)
    }
}

/// The facts that a member's folder shows to be agreed, also while the member runs.
pub fn read_folder(folder: &Path) -> Result<Database> {
    let (log_path, snapshot_path) = (folder.join(LOG_FILE), folder.join(SNAPSHOT_FILE));
    // The log comes first: a snapshot made meanwhile only overlaps it.
    let log = Log::from_records(&RecordFile::read(&log_path, &Options::default())?, &log_path)?;
    let snapshot = match snapshot_path.exists() {
        true => {
            read_snapshot(RecordFile::read(&snapshot_path, &Options::default())?, &snapshot_path)?
        }
        false => None,
    };
    let mut applied = Applied::new(Machine::detached(), snapshot)?;
    check_no_gap(&applied, &log, folder)?;
    let start = applied.last;
    let is_due =
        |entry: &&Entry<Types>| start < Some(entry.log_id) && Some(entry.log_id) <= log.committed;
    log.entries.values().filter(is_due).try_for_each(|entry| applied.apply(entry).map(drop))?;
    Ok(Database::from(&applied.machine))
}

pub fn check_no_gap(applied: &Applied, log: &Log, folder: &Path) -> Result<()> {
    match applied.last < log.purged {
        true => Err(Error::Io(format!(
            "{} lacks the snapshot that its log follows; empty the folder to copy the cluster anew",
            folder.display()
        ))),
        false => Ok(()),
    }
}

/// The snapshot's file, and the last entry in it.
struct Shelf(RecordFile, Option<LogId<u64>>);

#[derive(Clone)]
pub struct StateMachine {
    pub applied: Arc<tokio::sync::Mutex<Applied>>,
    /// The index of the last entry applied.
    pub index: watch::Sender<u64>,
    shelf: Arc<Mutex<Option<Shelf>>>,
}

impl StateMachine {
    pub fn open(folder: &Path, machine: Machine) -> Result<StateMachine> {
        let (file, records) = RecordFile::open(&folder.join(SNAPSHOT_FILE), &Options::default())?;
        let applied = Applied::new(machine, read_snapshot(records, file.path())?)?;
        Ok(StateMachine {
            index: watch::Sender::new(applied.index()),
            shelf: Arc::new(Mutex::new(Some(Shelf(file, applied.last)))),
            applied: Arc::new(tokio::sync::Mutex::new(applied)),
        })
    }

    /// Unlocks the file.
    pub fn close(&self) {
        *self.shelf.lock() = None;
    }

    /// Saves a snapshot, unless a later one was saved while it was being made.
    fn shelve(&self, meta: &Meta, data: &[u8]) -> Result<()> {
        match &mut *self.shelf.lock() {
            Some(Shelf(_, last)) if *last > meta.last_log_id => Ok(()),
            Some(Shelf(file, last)) => {
                *last = meta.last_log_id;
                file.rewrite(&[&encode(&SnapshotHead::from(meta))[..], data])
            }
            None => Err(Error::Io("the member has stopped".into())),
        }
    }
}

impl RaftSnapshotBuilder<Types> for StateMachine {
    async fn build_snapshot(&mut self) -> Stored<Snapshot<Types>> {
        let mut applied = self.applied.lock().await;
        applied.bytes_since_snapshot = 0;
        let (mut data, checkpoint) = (encode(&applied.ledger), applied.machine.checkpoint());
        let meta = Meta {
            last_log_id: applied.last,
            last_membership: applied.members.clone(),
            snapshot_id: format!("{}-{:x}", applied.index(), fastrand::u32(..)),
        };
        drop(applied);
        let save = || {
            data.extend(checkpoint.encode()?);
            drop(checkpoint);
            self.shelve(&meta, &data)
        };
        block_in_place(save).map_err(storage_error)?;
        self.applied.lock().await.snapshot_bytes = data.len() as u64;
        Ok(Snapshot { meta, snapshot: Box::new(data.into()) })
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
        let effects: Result<_> = entries.into_iter().map(|entry| applied.apply(&entry)).collect();
        effects.inspect(|_| _ = self.index.send_replace(applied.index())).map_err(storage_error)
    }

    async fn get_snapshot_builder(&mut self) -> StateMachine {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Stored<Box<Bytes>> {
        Ok(Box::default())
    }

    async fn install_snapshot(&mut self, meta: &Meta, data: Box<Bytes>) -> Stored<()> {
        let mut applied = self.applied.lock().await;
        let install = || self.shelve(meta, &data).and_then(|()| applied.restore(meta, &data));
        block_in_place(install).map_err(storage_error)?;
        self.index.send_replace(applied.index());
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> Stored<Option<Snapshot<Types>>> {
        let read = || match &*self.shelf.lock() {
            Some(Shelf(file, _)) if file.size() > 0 => {
                read_snapshot(RecordFile::read(file.path(), &Options::default())?, file.path())
            }
            _ => Ok(None),
        };
        let found = block_in_place(read).map_err(storage_error)?;
        Ok(found.map(|(meta, data)| Snapshot { meta, snapshot: Box::new(data) }))
    }
}

#[cfg(test)]
mod tests {
    use openraft::testing::{StoreBuilder, Suite};
    use tempfile::TempDir;

    use super::super::log_store::LogStore;
    use super::*;

    struct InFolder;

    impl StoreBuilder<Types, LogStore, StateMachine, TempDir> for InFolder {
        async fn build(&self) -> Stored<(TempDir, LogStore, StateMachine)> {
            let folder = tempfile::tempdir().unwrap();
            let log = LogStore::open(folder.path()).unwrap();
            let machine = StateMachine::open(folder.path(), Machine::detached()).unwrap();
            Ok((folder, log, machine))
        }
    }

    #[test]
    fn the_storage_passes_the_suite_of_openraft() {
        Suite::test_all(InFolder).unwrap();
    }
}
