//! Compaction: a new file with a dump, written while commits go on to the old one.

use std::sync::Arc;

use super::Log;
use crate::base::limits::COMPACTION_SLACK;
use crate::base::{Error, Result};
use crate::change::Image;
use crate::disk::Draft;
use crate::disk::frame::{self, HEADER_BYTES, Header};
use crate::engine::Engine;
use crate::wire::write_image;

/// Starts a draft with a header and a dump.
pub(crate) fn write_dump(draft: &mut Draft, image: &Image, salt: u32) -> Result<()> {
    draft.append(&Header { salt, has_dump: true }.to_bytes())?;
    let mut bytes = Vec::new();
    write_image(image, &mut |chunk, last| {
        bytes.clear();
        frame::put(&mut bytes, salt, chunk, (draft.len == HEADER_BYTES as u64, last), draft.len);
        draft.append(&bytes)
    })
}

/// A state, with the length of the file and the facts written in it when it held just that.
struct Start(Image, (u64, u64));

impl Log {
    pub(super) fn compaction_is_due(&self, engine: &Engine) -> bool {
        let (live, retired_bytes) = {
            let serial = engine.serial.lock();
            ((serial.len + serial.lineage.history.len()) as u64, serial.retired_bytes)
        };
        let tail = self.tail.lock();
        let dead = tail.rows.saturating_sub(live);
        let has_doubled = tail.len > 2 * tail.dump_bytes + COMPACTION_SLACK;
        tail.len > COMPACTION_SLACK.max(tail.compact_from)
            && !tail.compacting
            && tail.failure.is_none()
            && (dead > live || (dead > live / 8 && has_doubled) || retired_bytes > tail.len / 2)
    }

    pub(super) fn compact_if_due(self: &Arc<Log>, engine: &Engine) {
        if !self.compaction_is_due(engine) {
            return;
        }
        let Some(start) = self.start_compaction(engine) else { return };
        let log = self.clone();
        let thread = std::thread::Builder::new().name("facts-compact".into());
        if let Err(error) = thread.spawn(move || log.complete_compaction(start)) {
            self.end_compaction(&Err(Error::io("compact", &self.path, &error)));
        }
    }

    /// Compacts on this thread, after a compaction that is under way.
    pub fn compact(&self, engine: &Engine) -> Result<()> {
        loop {
            self.await_compaction();
            if let Some(start) = self.start_compaction(engine) {
                return self.complete_compaction(start);
            }
        }
    }

    /// A run too short for the background to catch up must not leave a bloated file.
    pub(super) fn compact_finally(&self, engine: &Engine) {
        self.await_compaction();
        if self.compaction_is_due(engine) {
            let _ = self.compact(engine);
        }
    }

    fn await_compaction(&self) {
        self.compacted.wait_while(&mut self.tail.lock(), |tail| tail.compacting);
    }

    fn start_compaction(&self, engine: &Engine) -> Option<Start> {
        let _turn = self.turn.lock();
        if std::mem::replace(&mut self.tail.lock().compacting, true) {
            return None;
        }
        let (image, end) = engine.image_with(true, |serial| {
            serial.retired_bytes = 0;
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
        write_dump(&mut draft, &image, self.salt)?;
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
