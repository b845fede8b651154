//! The Raft log: all of it in memory, and each change in a file before it is acknowledged.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::ops::RangeBounds;
use std::path::Path;
use std::sync::Arc;

use kc3_facts::Result;
use kc3_facts::file::{Options, RecordFile};
use openraft::storage::{LogFlushed, LogState, RaftLogStorage};
use openraft::{AnyError, Entry, LogId, RaftLogReader, StorageError, StorageIOError, Vote};
use parking_lot::{Mutex, MutexGuard};
use tokio::task::block_in_place;

use super::limits::BATCH_BYTES;
use super::protocol::Types;
use super::stored::{Identity, LOG_FILE, Record, decode, encode, weight};

pub type Stored<T> = std::result::Result<T, StorageError<u64>>;

pub fn storage_error(error: kc3_facts::Error) -> StorageError<u64> {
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

    pub fn last(&self) -> Option<LogId<u64>> {
        self.entries.last_key_value().map(|(_, entry)| entry.log_id).or(self.purged)
    }
}

#[derive(Clone)]
pub struct LogStore {
    log: Arc<Mutex<Log>>,
    /// Taken before `log`. `None` once it is closed or has failed.
    file: Arc<Mutex<Option<RecordFile>>>,
}

impl LogStore {
    pub fn open(folder: &Path) -> Result<LogStore> {
        let (file, records) = RecordFile::open(&folder.join(LOG_FILE), &Options::default())?;
        let log = Arc::new(Mutex::new(Log::from_records(&records, file.path())?));
        Ok(LogStore { log, file: Arc::new(Mutex::new(Some(file))) })
    }

    pub fn log(&self) -> MutexGuard<'_, Log> {
        self.log.lock()
    }

    fn with_file(&self, write: impl FnOnce(&mut RecordFile) -> Result<()>) -> Result<()> {
        block_in_place(|| {
            let mut file = self.file.lock();
            let closed = || kc3_facts::Error::Io("the member's log is closed".into());
            write(file.as_mut().ok_or_else(closed)?).inspect_err(|_| *file = None)
        })
    }

    /// Makes the records durable, with the news of what is agreed, and then takes them in.
    pub fn write(&self, mut records: Vec<Record>) -> Result<()> {
        self.with_file(|file| {
            let log = self.log();
            let news = log.committed.filter(|_| log.committed != log.committed_in_file);
            drop(log);
            records.extend(news.map(|committed| Record::Committed(committed.into())));
            file.append(&records.iter().map(encode).collect::<Vec<_>>())?;
            let mut log = self.log();
            records.into_iter().for_each(|record| log.take(record));
            Ok(())
        })
    }

    /// Unlocks the file.
    pub fn close(&self) {
        let _best_effort = self.write(Vec::new());
        *self.file.lock() = None;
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
        Ok(self.log().vote)
    }

    async fn save_committed(&mut self, committed: Option<LogId<u64>>) -> Stored<()> {
        self.log().committed = committed;
        Ok(())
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
        let rewrite = |file: &mut RecordFile| {
            let mut log = self.log();
            log.take(Record::Purged(through.into()));
            let mut records = Vec::from_iter(log.identity.map(Record::Identity));
            records.extend(log.vote.as_ref().map(Record::from));
            records.push(Record::Purged(through.into()));
            records.extend(log.entries.values().map(Record::from));
            records.extend(log.committed.map(|committed| Record::Committed(committed.into())));
            drop(log);
            file.rewrite(&records.iter().map(encode).collect::<Vec<_>>())
        };
        self.with_file(rewrite).map_err(storage_error)
    }
}
