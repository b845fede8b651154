//! The file of a database as a sink, and the thread that commits to it in groups.

mod compact;
mod open;
pub(crate) mod recover;

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use parking_lot::{Condvar, Mutex};

pub(crate) use compact::write_dump;
pub(crate) use open::{close, close_for_good, merged_notice, open};
use recover::Recovered;

use crate::base::limits::{CHUNK_BYTES, FLUSH_INTERVAL, GROUP_SIZE};
use crate::base::wait::{Promise, Ticket};
use crate::base::{Error, Gate, Passage, Result};
use crate::change::{Commit, Footprint, ReadSet, Volume};
use crate::disk::{DiskFile, Place, Sync, frame};
use crate::engine::{Engine, Mode, Verdict};
use crate::sink::{Basis, Hold, Pipeline, Sink, Submitted};
use crate::wire::Chunks;

/// The end of the file.
struct Tail {
    /// `None` once the log is closed.
    pub open: Option<(Arc<dyn DiskFile>, Arc<dyn Place>)>,
    pub len: u64,
    pub flushed: u64,
    /// Where the file ended when it was last sealed, or had nothing new to vouch for.
    pub sealed: u64,
    /// Why no more may be written.
    pub failure: Option<Error>,
    /// The size of the dump, and the facts written in the whole file.
    pub dump_bytes: u64,
    pub written: Volume,
    pub compacting: bool,
    /// No compaction starts before the file is this long. It is raised when one fails.
    pub compact_from: u64,
}

/// A commit on its way to the log's thread.
struct Proposal {
    commit: Commit,
    chunks: Chunks,
    footprint: Footprint,
    reads: ReadSet,
    since: u64,
    /// The token, kept until the commit is applied.
    hold: Hold,
    gate: Gate,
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
    path: PathBuf,
    salt: u32,
    sync: Sync,
    tail: Mutex<Tail>,
    compacted: Condvar,
    /// Held while the file has commits that are not applied yet.
    turn: Mutex<()>,
    /// Of two flushes at once, only one would hear of a failure.
    flushing: Mutex<()>,
    queue: Mutex<Queue>,
    queue_changed: Condvar,
}

impl Tail {
    fn open(&self) -> Result<(Arc<dyn DiskFile>, Arc<dyn Place>)> {
        match (&self.failure, &self.open) {
            (Some(failure), _) => Err(failure.clone()),
            (None, Some(open)) => Ok(open.clone()),
            (None, None) => Err(Error::Io("the database's file is closed".into())),
        }
    }

    fn file(&self) -> Result<Arc<dyn DiskFile>> {
        Ok(self.open()?.0)
    }
}

impl Log {
    fn new(
        place: Arc<dyn Place>,
        file: Arc<dyn DiskFile>,
        found: &Recovered,
        salt: u32,
        sync: Sync,
    ) -> Log {
        let len = found.bytes - found.torn_bytes;
        Log {
            path: place.path().into(),
            salt,
            sync,
            tail: Mutex::new(Tail {
                open: Some((file, place)),
                len,
                flushed: len,
                sealed: len,
                failure: None,
                dump_bytes: found.dump_bytes,
                written: found.volume,
                compacting: false,
                compact_from: 0,
            }),
            compacted: Condvar::new(),
            turn: Mutex::new(()),
            flushing: Mutex::new(()),
            queue: Mutex::default(),
            queue_changed: Condvar::new(),
        }
    }

    /// The size of the file, or the failure after which it takes no writes.
    pub fn size(&self) -> Result<u64> {
        let tail = self.tail.lock();
        tail.file().map(|_| tail.len)
    }

    /// Refuses all later writes: after a failed flush the kernel may have dropped the data, and a
    /// second flush would report success.
    fn fail(&self, tail: &mut Tail, action: &str, error: &std::io::Error) -> Error {
        let cause = Error::io(action, &self.path, error);
        let failure =
            Error::Io(format!("{cause}; it takes no more writes until it is opened again"));
        tail.failure.get_or_insert(failure).clone()
    }

    /// Appends whole records, and flushes them if asked to. On failure none of them counts.
    fn append<'a>(&self, records: impl IntoIterator<Item = &'a Chunks>, flush: bool) -> Result<()> {
        let mut tail = self.tail.lock();
        let file = tail.file()?;
        let (mut end, mut written, flushed) = (tail.len, tail.written, tail.flushed);
        let write = || {
            let mut bytes = Vec::new();
            for record in records {
                written = written + record.volume;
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
        (tail.len, tail.written) = (end, written);
        if flush {
            tail.flushed = end;
        } else if was_clean {
            self.queue.lock().dirty = true;
            self.queue_changed.notify_all();
        }
        Ok(())
    }

    /// The body of the log's thread.
    fn run(self: Arc<Log>, db: Weak<Pipeline>) {
        let mut queue = self.queue.lock();
        while !(queue.closed && queue.waiting.is_empty()) {
            if !queue.waiting.is_empty() {
                let size = queue.waiting.len().min(GROUP_SIZE);
                let group: Vec<Waiting> = queue.waiting.drain(..size).collect();
                drop(queue);
                // The database is let go before anyone hears, so that dropping it frees the file.
                let answers = db.upgrade().map(|db| self.commit_group(&db.engine, group));
                answers.into_iter().flatten().for_each(|(promise, answer)| promise.answer(answer));
            } else if std::mem::take(&mut queue.dirty) {
                self.queue_changed.wait_while_for(
                    &mut queue,
                    |queue| !queue.closed,
                    FLUSH_INTERVAL,
                );
                drop(queue);
                self.flush_behind();
                db.upgrade().inspect(|db| self.compact_if_due(&db.engine));
            } else {
                self.queue_changed.wait(&mut queue);
                continue;
            }
            queue = self.queue.lock();
        }
        queue.stopped = true;
        self.queue_changed.notify_all();
    }

    pub fn flush(&self) -> Result<()> {
        if self.sync != Sync::Interval {
            return Ok(());
        }
        self.flush_behind();
        self.tail.lock().failure.clone().map_or(Ok(()), Err)
    }

    /// Flushes what is written, while committers go on writing.
    fn flush_behind(&self) {
        let _alone = self.flushing.lock();
        let tail = self.tail.lock();
        let (Ok(file), len, true) = (tail.file(), tail.len, tail.flushed < tail.len) else {
            return;
        };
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
        db: &Engine,
        group: Vec<Waiting>,
    ) -> Vec<(Promise<Verdict>, Result<Verdict>)> {
        let turn = self.turn.lock();
        let failure = self.tail.lock().failure.clone();
        let mut answers = Vec::with_capacity(group.len());
        let mut admitted: Vec<Waiting> = Vec::with_capacity(group.len());
        let mut passages: Vec<Passage> = Vec::with_capacity(group.len());
        for (proposal, promise) in group {
            let (reads, is_holder) = (&proposal.reads, proposal.hold.is_granted());
            let is_stale =
                || db.token.in_flight_meets(reads) || !db.store.spares(reads, proposal.since);
            let answer = if let Some(failure) = &failure {
                Err(failure.clone())
            } else if let Err(withdrawn) = proposal.gate.pass().map(|it| passages.push(it)) {
                Err(withdrawn)
            } else if !is_holder && !reads.is_empty() && is_stale() {
                Err(Error::Conflict)
            } else if admitted.is_empty() && db.is_idle(&proposal.commit) {
                Ok(Verdict::Committed)
            } else if db.token.let_fly(&proposal.footprint, is_holder) {
                admitted.push((proposal, promise));
                continue;
            } else {
                Ok(Verdict::Blocked(proposal.commit))
            };
            answers.push((promise, answer));
        }
        let logged = match admitted.is_empty() {
            true => Ok(()),
            false => self.append(admitted.iter().map(|(proposal, _)| &proposal.chunks), true),
        };
        for (proposal, promise) in admitted {
            let applied = logged.clone().map(|()| db.apply(proposal.commit));
            answers.push((promise, applied.map(|()| Verdict::Committed)));
        }
        db.token.land();
        drop((passages, turn));
        self.compact_if_due(db);
        answers
    }

    /// Lets the thread finish what it was given. Nothing is submitted after this.
    fn drain(&self) {
        let mut queue = self.queue.lock();
        queue.closed = true;
        self.queue_changed.notify_all();
        self.queue_changed.wait_while(&mut queue, |queue| !queue.stopped);
    }

    /// Flushes, seals and unlocks the file.
    fn finish(&self) -> Result<()> {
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
}

impl Sink for Log {
    fn flags(&self) -> u32 {
        Mode::ROUTED | Mode::SERIAL | Mode::PORTABLE
    }

    fn submit(&self, engine: &Engine, commit: Commit, basis: Basis) -> Result<Submitted> {
        if self.sync == Sync::Interval {
            // The committer writes, and the log's thread flushes soon.
            let write = |commit: &Commit| self.append([&Chunks::of(commit)?], false);
            let verdict = engine.commit(commit, basis.to_validate(), basis.route, Some(&write));
            return verdict.map(Submitted::Decided);
        }
        let (chunks, footprint) = (Chunks::of(&commit)?, commit.footprint());
        let (reads, since) = (basis.reads.clone(), basis.since);
        let gate = basis.gate.get_or_insert_default().clone();
        let mut queue = self.queue.lock();
        if queue.closed {
            // The file is being closed, which takes one flush.
            drop(queue);
            std::thread::yield_now();
            return Ok(Submitted::Decided(Verdict::Rerouted(commit)));
        }
        let (hold, (promise, ticket)) = (std::mem::take(basis.hold), Ticket::new());
        queue
            .waiting
            .push_back((Proposal { commit, chunks, footprint, reads, since, hold, gate }, promise));
        drop(queue);
        self.queue_changed.notify_all();
        Ok(Submitted::Pending(Box::pin(ticket)))
    }

    /// This may run on the log's own thread.
    fn abandon(&self, engine: &Engine) {
        self.queue.lock().closed = true;
        self.queue_changed.notify_all();
        let was_sound = self.size().is_ok();
        if let Some(error) =
            self.finish().err().filter(|_| was_sound || self.sync == Sync::Interval)
        {
            let warn = engine.warner.lock().clone();
            warn(&error.to_string());
        }
    }
}
