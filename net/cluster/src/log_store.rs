//! The Raft log: all of it in memory, and each change in a file before it is acknowledged.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::ops::RangeBounds;
use std::path::Path;
use std::sync::Arc;

use kc3_facts::file::{Bookmark, RecordFile};
use kc3_facts::{Error, Result};
use openraft::storage::{LogFlushed, LogState, RaftLogStorage};
use openraft::{
    AnyError, Entry, LogId, LogIdOptionExt, RaftLogReader, StorageError, StorageIOError, Vote,
};
use parking_lot::{Mutex, MutexGuard};

use super::limits::BATCH_BYTES;
use super::protocol::Types;
use super::shelf::Shelf;
use super::stored::{Identity, Position, Progress, Record, decode, encode, weight};
use super::surroundings::blocking;

pub type Stored<T> = std::result::Result<T, StorageError<u64>>;

pub fn storage_error(error: Error) -> StorageError<u64> {
    StorageIOError::write(AnyError::error(error)).into()
}

#[derive(Default)]
pub struct Log {
    pub identity: Option<Identity>,
    pub vote: Option<Vote<u64>>,
    pub entries: BTreeMap<u64, Entry<Types>>,
    pub purged: Option<LogId<u64>>,
    pub committed: Option<LogId<u64>>,
    /// What the file says of `committed`.
    committed_in_file: Option<LogId<u64>>,
}

impl Log {
    pub fn from_records(records: &[Vec<u8>], path: &Path) -> Result<Log> {
        let mut log = Log::default();
        for record in records {
            log.take(decode(record, path)?);
        }
        Ok(log)
    }

    fn take(&mut self, record: Record) {
        match record {
            Record::Identity(identity) => self.identity = Some(identity),
            Record::Vote { term, member, committed } => {
                self.vote = Some(Vote { committed, ..Vote::new(term, member) });
            }
            Record::Entry(position, payload) => {
                let log_id = LogId::from(position);
                self.entries.insert(log_id.index, Entry { log_id, payload: payload.into() });
            }
            Record::Truncate(index) => _ = self.entries.split_off(&index),
            Record::Purged(position) => {
                let log_id = LogId::from(position);
                self.entries = self.entries.split_off(&(log_id.index + 1));
                self.purged = Some(log_id);
            }
            Record::Committed(position) => {
                self.committed_in_file = Some(position.into());
                self.committed = self.committed.max(self.committed_in_file);
            }
        }
    }

    pub fn without_entries(old: &Log) -> Log {
        Log { identity: old.identity, vote: old.vote, ..Log::default() }
    }

    pub fn to_records(&self) -> Vec<Vec<u8>> {
        let mut records = Vec::from_iter(self.identity.map(Record::Identity));
        records.extend(self.vote.as_ref().map(Record::from));
        records.extend(self.purged.map(|purged| Record::Purged(purged.into())));
        records.extend(self.entries.values().map(Record::from));
        records.extend(self.committed.map(|committed| Record::Committed(committed.into())));
        records.iter().map(encode).collect()
    }

    /// The last entry to purge behind a snapshot, so as to keep so many entries and bytes at most.
    pub fn purge_point(&self, snapshot: u64, (entries, most_bytes): (usize, usize)) -> Option<u64> {
        let mut bytes = 0;
        let mut newest_first = self.entries.range(..=snapshot).rev().enumerate();
        let found = newest_first.find(|(kept, (_, entry))| {
            bytes += weight(entry);
            *kept == entries || bytes > most_bytes
        });
        found.map(|(_, (index, _))| *index)
    }

    /// Drops the entries that do not follow `applied` without a gap, and gives the first that is missing.
    pub fn cut_at_gap(&mut self, applied: Option<LogId<u64>>) -> Option<u64> {
        let first = applied.next_index();
        let mut found = (first..).zip(self.entries.range(first..));
        let (missing, _) = found.find(|(expected, (index, _))| expected != *index)?;
        self.entries.split_off(&missing);
        self.committed = self.committed.min(self.last());
        Some(missing)
    }

    pub fn last(&self) -> Option<LogId<u64>> {
        self.entries.last_key_value().map(|(_, entry)| entry.log_id).or(self.purged)
    }
}

struct Files {
    records: RecordFile,
    progress: Bookmark,
}

impl Files {
    fn note_progress(&self, committed: Option<LogId<u64>>) -> Result<()> {
        let (salt, flushed) = self.records.extent();
        self.progress.write(&encode(&Progress {
            salt,
            flushed,
            committed: committed.map(Position::from),
        }))
    }
}

#[derive(Clone)]
pub struct LogStore {
    log: Arc<Mutex<Log>>,
    /// Taken before `log`. `None` once they are closed or have failed.
    files: Arc<Mutex<Option<Files>>>,
    shelf: Arc<Shelf>,
    /// Whether a purge waits until a snapshot has its entries.
    pub awaits_snapshots: bool,
}

impl LogStore {
    pub fn new(log: Log, records: RecordFile, progress: Bookmark, shelf: Arc<Shelf>) -> LogStore {
        let files = Arc::new(Mutex::new(Some(Files { records, progress })));
        LogStore { log: Arc::new(Mutex::new(log)), files, shelf, awaits_snapshots: true }
    }

    pub fn log(&self) -> MutexGuard<'_, Log> {
        self.log.lock()
    }

    /// Does work on the files, and notes how far the member has come before anyone hears of it.
    fn with_files(&self, work: impl FnOnce(&mut RecordFile) -> Result<()>) -> Result<()> {
        let mut held = self.files.lock();
        let files = held.as_mut().ok_or_else(|| Error::Io("the member's log is closed".into()))?;
        let outcome = work(&mut files.records).and_then(|()| {
            let committed = self.log().committed;
            files.note_progress(committed)
        });
        outcome.inspect_err(|_| *held = None)
    }

    /// Makes the records durable, with the news of what is agreed, and then takes them in.
    pub fn write(&self, mut records: Vec<Record>) -> Result<()> {
        let append = |file: &mut RecordFile| {
            let log = self.log();
            let news = log.committed.filter(|_| log.committed != log.committed_in_file);
            drop(log);
            records.extend(news.map(|committed| Record::Committed(committed.into())));
            file.append(&records.iter().map(encode).collect::<Vec<_>>())?;
            let mut log = self.log();
            records.into_iter().for_each(|record| log.take(record));
            Ok(())
        };
        blocking(|| self.with_files(append))
    }

    /// Unlocks the files.
    pub fn close(&self) {
        let _best_effort = self.write(Vec::new());
        *self.files.lock() = None;
    }
}

impl RaftLogReader<Types> for LogStore {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> Stored<Vec<Entry<Types>>> {
        let log = self.log();
        let from = log.entries.range((range.start_bound().cloned(), std::ops::Bound::Unbounded));
        Ok(from
            .take_while(|(index, _)| range.contains(*index))
            .map(|(_, entry)| entry.clone())
            .collect())
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> Stored<Vec<Entry<Types>>> {
        let (mut entries, mut bytes) = (self.try_get_log_entries(start..end).await?, 0);
        // A leader that has removed itself purges under its streams, and openraft would send what
        // is left as if it began at `start`. Of no entries it makes a heartbeat.
        if entries.first().is_some_and(|first| first.log_id.index != start) {
            return Ok(Vec::new());
        }
        entries.retain(|entry| {
            bytes += weight(entry);
            bytes - weight(entry) < BATCH_BYTES
        });
        Ok(entries)
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = LogStore;

    async fn get_log_state(&mut self) -> Stored<LogState<Types>> {
        let log = self.log();
        Ok(LogState { last_purged_log_id: log.purged, last_log_id: log.last() })
    }

    async fn get_log_reader(&mut self) -> LogStore {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote<u64>) -> Stored<()> {
        self.write(vec![vote.into()]).map_err(storage_error)
    }

    async fn read_vote(&mut self) -> Stored<Option<Vote<u64>>> {
        // A leader that openraft lets go on after a restart would serve reads from the commit point
        // on its disk, which may lag. So it must win a new term, and commit an entry in that.
        let log = self.log();
        let is_own =
            |vote: &Vote<u64>| log.identity.is_some_and(|own| own.id == vote.leader_id.node_id);
        Ok(log.vote.map(|vote| Vote { committed: vote.committed && !is_own(&vote), ..vote }))
    }

    async fn save_committed(&mut self, committed: Option<LogId<u64>>) -> Stored<()> {
        self.log().committed = committed;
        self.with_files(|_| Ok(())).map_err(storage_error)
    }

    async fn read_committed(&mut self) -> Stored<Option<LogId<u64>>> {
        Ok(self.log().committed)
    }

    async fn append<I>(&mut self, entries: I, callback: LogFlushed<Types>) -> Stored<()>
    where
        I: IntoIterator<Item = Entry<Types>> + Send,
    {
        let records = entries.into_iter().map(|entry| Record::from(&entry)).collect();
        self.write(records).map_err(storage_error)?;
        callback.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, from: LogId<u64>) -> Stored<()> {
        self.write(vec![Record::Truncate(from.index)]).map_err(storage_error)
    }

    async fn purge(&mut self, through: LogId<u64>) -> Stored<()> {
        // openraft asks for this while the snapshot that it has received is still being saved.
        if self.awaits_snapshots {
            self.shelf.await_cover(through).await.map_err(storage_error)?;
        }
        let rewrite = |file: &mut RecordFile| {
            let mut log = self.log();
            log.take(Record::Purged(through.into()));
            let records = log.to_records();
            drop(log);
            // Without a descriptor or room for a new file, the old one will do.
            file.rewrite(&records)?.or_else(|error| {
                self.shelf.warn(format!("the member's log is not shortened: {error}"));
                file.append(&[encode(&Record::Purged(through.into()))])
            })
        };
        blocking(|| self.with_files(rewrite)).map_err(storage_error)
    }
}
