//! Compaction: a new file with a dump, written while commits go on to the old one.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::disk::{Access, Disk, DiskFile, read_range, with_suffix};
use super::frame::{self, HEADER_BYTES, Header};
use super::log::Log;
use crate::database::Shared;
use crate::limits::{CHUNK_BYTES, COMPACTION_SLACK};
use crate::message::{Image, write_image};
use crate::{Error, Result};

/// A file being written beside the one that it is to replace. It is removed unless it does.
pub(super) struct Draft<'a> {
    disk: &'a dyn Disk,
    target: &'a Path,
    pub file: Arc<dyn DiskFile>,
    pub len: u64,
    published: bool,
}

const DRAFT_SUFFIX: &str = ".new";

impl<'a> Draft<'a> {
    pub fn create(disk: &'a dyn Disk, target: &'a Path, like: &Path) -> Result<Draft<'a>> {
        let path = with_suffix(target, DRAFT_SUFFIX);
        let file = disk.open(&path, Access::ReplaceLike(like));
        let file = file.map_err(|error| Error::io("create", &path, &error))?;
        Ok(Draft { disk, target, file, len: 0, published: false })
    }

    /// Removes what a crash left of a draft.
    pub fn remove_stale(disk: &dyn Disk, target: &Path) {
        let _ = disk.remove(&with_suffix(target, DRAFT_SUFFIX));
    }

    fn failed(&self, error: io::Error) -> Error {
        Error::io("write", &with_suffix(self.target, DRAFT_SUFFIX), &error)
    }

    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.file.write_at(bytes, self.len).map_err(|error| self.failed(error))?;
        self.len += bytes.len() as u64;
        Ok(())
    }

    pub fn append_dump(&mut self, image: &Image, salt: u32) -> Result<()> {
        self.append(&Header { salt, has_dump: true }.to_bytes())?;
        let mut bytes = Vec::new();
        write_image(image, &mut |chunk, last| {
            bytes.clear();
            frame::put(&mut bytes, salt, chunk, (self.len == HEADER_BYTES as u64, last), self.len);
            self.append(&bytes)
        })
    }

    fn append_from(&mut self, file: &dyn DiskFile, mut start: u64, end: u64) -> Result<()> {
        while start < end {
            let stop = end.min(start + 4 * CHUNK_BYTES as u64);
            let bytes = read_range(file, start, stop).map_err(|error| self.failed(error))?;
            if bytes.len() as u64 != stop - start {
                return Err(self.failed(io::ErrorKind::UnexpectedEof.into()));
            }
            self.append(&bytes)?;
            start = stop;
        }
        Ok(())
    }

    fn flush(&self) -> Result<()> {
        self.file.flush().map_err(|error| self.failed(error))
    }

    /// Gives the draft its name. That is durable only once the folder is flushed.
    fn rename(&mut self) -> Result<()> {
        self.flush()?;
        let renamed = self.disk.rename(&with_suffix(self.target, DRAFT_SUFFIX), self.target);
        renamed.map_err(|error| Error::io("replace", self.target, &error))?;
        self.published = true;
        Ok(())
    }

    pub fn publish(&mut self) -> Result<()> {
        self.rename()?;
        let flushed = self.disk.flush_folder(self.target);
        flushed.map_err(|error| Error::io("flush the folder of", self.target, &error))
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        if !self.published {
            Draft::remove_stale(self.disk, self.target);
        }
    }
}

/// A state, with the length of the file and the facts written in it when it held just that.
struct Start(Image, (u64, u64));

impl Log {
    pub(super) fn compaction_is_due(&self, db: &Shared) -> bool {
        let (live, retired_bytes) = {
            let journal = db.journal.lock();
            ((journal.len + journal.lineage.history.len()) as u64, journal.retired_bytes)
        };
        let tail = self.tail.lock();
        let dead = tail.rows.saturating_sub(live);
        let has_doubled = tail.len > 2 * tail.dump_bytes + COMPACTION_SLACK;
        tail.len > COMPACTION_SLACK.max(tail.compact_from)
            && !tail.compacting
            && tail.failure.is_none()
            && (dead > live || (dead > live / 8 && has_doubled) || retired_bytes > tail.len / 2)
    }

    pub(super) fn compact_if_due(self: &Arc<Log>, db: &Shared) {
        if !self.compaction_is_due(db) {
            return;
        }
        let Some(start) = self.start_compaction(db) else { return };
        let log = self.clone();
        let thread = std::thread::Builder::new().name("facts-compact".into());
        if let Err(error) = thread.spawn(move || log.complete_compaction(start)) {
            self.end_compaction(&Err(Error::io("compact", &self.path, &error)));
        }
    }

    /// Compacts on this thread, after a compaction that is under way.
    pub(super) fn compact(&self, db: &Shared) -> Result<()> {
        loop {
            self.await_compaction();
            if let Some(start) = self.start_compaction(db) {
                return self.complete_compaction(start);
            }
        }
    }

    pub(super) fn await_compaction(&self) {
        self.compacted.wait_while(&mut self.tail.lock(), |tail| tail.compacting);
    }

    fn start_compaction(&self, db: &Shared) -> Option<Start> {
        let _turn = self.turn.lock();
        if std::mem::replace(&mut self.tail.lock().compacting, true) {
            return None;
        }
        let (image, end) = Image::take_with(db, true, || {
            db.journal.lock().retired_bytes = 0;
            let tail = self.tail.lock();
            (tail.len, tail.rows)
        });
        Some(Start(image, end))
    }

    fn complete_compaction(&self, start: Start) -> Result<()> {
        let outcome = self.rewrite(start);
        self.end_compaction(&outcome);
        outcome
    }

    fn end_compaction(&self, outcome: &Result<()>) {
        let mut tail = self.tail.lock();
        // The old file is still good, so a failure only puts the next attempt off.
        tail.compact_from = if outcome.is_ok() { 0 } else { tail.len + tail.len / 2 };
        tail.compacting = false;
        self.compacted.notify_all();
    }

    fn rewrite(&self, Start(image, (start, rows_before)): Start) -> Result<()> {
        let old = self.tail.lock().file()?;
        let mut draft = Draft::create(&*self.disk, &self.path, &self.path)?;
        draft.append_dump(&image, self.salt)?;
        let (dump_bytes, dump_rows) = (draft.len, image.rows());
        drop(image);
        let copied = self.tail.lock().len;
        draft.append_from(&*old, start, copied)?;
        draft.flush()?;

        let mut tail = self.tail.lock();
        tail.file()?;
        draft.append_from(&*old, copied, tail.len)?;
        draft.append(&frame::seal(self.salt))?;
        draft.rename()?;
        if let Some((file, _)) = &mut tail.open {
            *file = draft.file.clone();
        }
        (tail.len, tail.flushed, tail.sealed) = (draft.len, draft.len, draft.len);
        (tail.dump_bytes, tail.rows) = (dump_bytes, tail.rows - rows_before + dump_rows);
        let flushed = self.disk.flush_folder(&self.path);
        flushed.map_err(|error| self.fail(&mut tail, "flush the folder of", &error))
    }
}
