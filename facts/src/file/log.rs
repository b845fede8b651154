//! The open file of a database, and the thread that commits to it in groups.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use parking_lot::{Condvar, Mutex};

use super::disk::{Disk, DiskFile, FileLock};
use super::{Sync, frame};
use crate::commit::{Proposal, Verdict};
use crate::database::Shared;
use crate::limits::{CHUNK_BYTES, FLUSH_INTERVAL, GROUP_SIZE};
use crate::message::Chunks;
use crate::{Error, Promise, Result, Ticket};

/// The end of the file.
pub(super) struct Tail {
    /// `None` once the log is closed.
    pub open: Option<(Arc<dyn DiskFile>, FileLock)>,
    pub len: u64,
    pub flushed: u64,
    /// Where the file ended when it was last sealed, or had nothing new to vouch for.
    pub sealed: u64,
    /// Why no more may be written.
    pub failure: Option<Error>,
    /// The size of the dump, and the facts written in the whole file.
    pub dump_bytes: u64,
    pub rows: u64,
    pub compacting: bool,
    /// No compaction starts before the file is this long. It is raised when one fails.
    pub compact_from: u64,
}

type Waiting = (Proposal, Promise<Verdict>);

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Waiting>,
    /// Something was written that the thread has yet to flush.
    dirty: bool,
    closed: bool,
    stopped: bool,
}

pub(crate) struct Log {
    pub(super) path: PathBuf,
    pub(super) disk: Arc<dyn Disk>,
    pub(super) salt: u32,
    sync: Sync,
    pub(super) tail: Mutex<Tail>,
    pub(super) compacted: Condvar,
    /// Held while the file has commits that are not applied yet.
    pub(super) turn: Mutex<()>,
    queue: Mutex<Queue>,
    queue_changed: Condvar,
}

impl Tail {
    pub fn file(&self) -> Result<Arc<dyn DiskFile>> {
        match (&self.failure, &self.open) {
            (Some(failure), _) => Err(failure.clone()),
            (None, Some((file, _))) => Ok(file.clone()),
            (None, None) => Err(Error::Io("the database's file is closed".into())),
        }
    }
}

impl Log {
    pub(super) fn new(
        path: PathBuf,
        disk: Arc<dyn Disk>,
        salt: u32,
        sync: Sync,
        tail: Tail,
    ) -> Log {
        Log {
            path,
            disk,
            salt,
            sync,
            tail: Mutex::new(tail),
            compacted: Condvar::new(),
            turn: Mutex::new(()),
            queue: Mutex::default(),
            queue_changed: Condvar::new(),
        }
    }

    pub fn groups_commits(&self) -> bool {
        self.sync == Sync::Commit
    }

    /// Refuses all later writes: after a failed flush the kernel may have dropped the data, and a
    /// second flush would report success.
    pub(super) fn fail(&self, tail: &mut Tail, action: &str, error: &std::io::Error) -> Error {
        let cause = Error::io(action, &self.path, error);
        let failure =
            Error::Io(format!("{cause}; it takes no more writes until it is opened again"));
        tail.failure.get_or_insert(failure).clone()
    }

    /// Appends whole records, and flushes them if asked to. On failure none of them counts.
    pub(super) fn append<'a>(
        &self,
        records: impl IntoIterator<Item = &'a Chunks>,
        flush: bool,
    ) -> Result<()> {
        let mut tail = self.tail.lock();
        let file = tail.file()?;
        let (mut end, mut rows, flushed) = (tail.len, 0, tail.flushed);
        let write = || {
            let mut bytes = Vec::new();
            for record in records {
                rows += record.rows;
                for (at, chunk) in record.chunks.iter().enumerate() {
                    if bytes.len() >= CHUNK_BYTES {
                        file.write_at(&bytes, end).map_err(|error| ("write to", error))?;
                        end += bytes.len() as u64;
                        bytes.clear();
                    }
                    let unflushed = end + bytes.len() as u64 - flushed;
                    let ends = (at == 0, at + 1 == record.chunks.len());
                    frame::put(&mut bytes, self.salt, chunk, ends, unflushed);
                }
            }
            file.write_at(&bytes, end).map_err(|error| ("write to", error))?;
            end += bytes.len() as u64;
            if flush { file.flush().map_err(|error| ("flush", error)) } else { Ok(()) }
        };
        if let Err((action, error)) = { write }() {
            // If this fails too, the commits that were refused may be found at the next opening.
            let _ = file.truncate(tail.len);
            return Err(self.fail(&mut tail, action, &error));
        }
        let was_clean = tail.flushed == tail.len;
        (tail.len, tail.rows) = (end, tail.rows + rows);
        if flush {
            tail.flushed = end;
        } else if was_clean {
            self.queue.lock().dirty = true;
            self.queue_changed.notify_all();
        }
        Ok(())
    }

    /// Writes a record on the committer's thread. The log's thread flushes it soon.
    pub fn append_now(&self, record: &Chunks) -> Result<()> {
        self.append([record], false)
    }

    /// Hands a commit to the log's thread, or back if the log is being closed.
    pub fn submit(
        &self,
        proposal: Proposal,
    ) -> std::result::Result<Ticket<Verdict>, Box<Proposal>> {
        let mut queue = self.queue.lock();
        if queue.closed {
            return Err(Box::new(proposal));
        }
        let (promise, ticket) = Ticket::new();
        queue.waiting.push_back((proposal, promise));
        drop(queue);
        self.queue_changed.notify_all();
        Ok(ticket)
    }

    /// The body of the log's thread.
    pub(super) fn run(self: Arc<Log>, db: Weak<Shared>) {
        let mut queue = self.queue.lock();
        while !(queue.closed && queue.waiting.is_empty()) {
            if !queue.waiting.is_empty() {
                let size = queue.waiting.len().min(GROUP_SIZE);
                let group: Vec<Waiting> = queue.waiting.drain(..size).collect();
                drop(queue);
                // The database is let go before anyone hears, so that dropping it frees the file.
                let answers = db.upgrade().map(|db| self.commit_group(&db, group));
                answers.into_iter().flatten().for_each(|(promise, answer)| promise.answer(answer));
            } else if std::mem::take(&mut queue.dirty) {
                self.queue_changed.wait_while_for(
                    &mut queue,
                    |queue| !queue.closed,
                    FLUSH_INTERVAL,
                );
                drop(queue);
                self.flush_behind();
                db.upgrade().inspect(|db| self.compact_if_due(db));
            } else {
                self.queue_changed.wait(&mut queue);
                continue;
            }
            queue = self.queue.lock();
        }
        queue.stopped = true;
        self.queue_changed.notify_all();
    }

    /// Flushes what is written, while committers go on writing.
    fn flush_behind(&self) {
        let tail = self.tail.lock();
        let (Ok(file), len) = (tail.file(), tail.len) else { return };
        drop(tail);
        let outcome = file.flush();
        let mut tail = self.tail.lock();
        match outcome {
            Err(error) => _ = self.fail(&mut tail, "flush", &error),
            Ok(()) if tail.file().is_ok_and(|now| Arc::ptr_eq(&now, &file)) => tail.flushed = len,
            Ok(()) => {}
        }
        self.queue.lock().dirty |= tail.flushed < tail.len;
    }

    /// Validates, writes, flushes and only then applies, so that nobody sees what is not durable.
    fn commit_group(
        self: &Arc<Log>,
        db: &Shared,
        group: Vec<Waiting>,
    ) -> Vec<(Promise<Verdict>, Result<Verdict>)> {
        let turn = self.turn.lock();
        let failure = self.tail.lock().failure.clone();
        let mut answers = Vec::with_capacity(group.len());
        let mut admitted: Vec<Waiting> = Vec::with_capacity(group.len());
        for (proposal, promise) in group {
            let (reads, is_holder) = (&proposal.reads, proposal.claim.is_some());
            let is_stale =
                || db.token.in_flight_meets(reads) || !db.store.spares(reads, proposal.since);
            let answer = if let Some(failure) = &failure {
                Err(failure.clone())
            } else if !is_holder && !reads.is_empty() && is_stale() {
                Err(Error::Conflict)
            } else if admitted.is_empty() && db.is_idle(&proposal.input) {
                Ok(Verdict::Committed)
            } else if db.token.let_fly(&proposal.footprint, is_holder) {
                admitted.push((proposal, promise));
                continue;
            } else {
                Ok(Verdict::Blocked(proposal.input))
            };
            answers.push((promise, answer));
        }
        let logged = match admitted.is_empty() {
            true => Ok(()),
            false => self.append(admitted.iter().map(|(proposal, _)| &proposal.chunks), true),
        };
        for (proposal, promise) in admitted {
            let applied = logged.clone().map(|()| db.apply(proposal.input));
            answers.push((promise, applied.map(|()| Verdict::Committed)));
        }
        db.token.land();
        drop(turn);
        self.compact_if_due(db);
        answers
    }

    /// Lets the thread finish what it was given. Nothing is submitted after this.
    pub(super) fn drain(&self) {
        let mut queue = self.queue.lock();
        queue.closed = true;
        self.queue_changed.notify_all();
        self.queue_changed.wait_while(&mut queue, |queue| !queue.stopped);
    }

    /// Flushes, seals and unlocks the file.
    pub(super) fn finish(&self) -> Result<()> {
        let mut tail = self.tail.lock();
        self.compacted.wait_while(&mut tail, |tail| tail.compacting);
        let file = tail.file();
        let _lock = tail.open.take();
        let file = file?;
        if tail.flushed < tail.len {
            file.flush().map_err(|error| self.fail(&mut tail, "flush", &error))?;
        }
        if tail.sealed < tail.len {
            // The data is safe without it; it only lets damage at the end be told from a crash.
            let _ = file.write_at(&frame::seal(self.salt), tail.len);
        }
        Ok(())
    }

    /// Closes the log of a database that is being dropped, perhaps by the log's own thread.
    pub fn abandon(&self) {
        self.queue.lock().closed = true;
        self.queue_changed.notify_all();
        let _ = self.finish();
    }
}
