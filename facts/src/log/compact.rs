//! Compaction: a new file with a dump, written while commits go on to the old one.

use std::sync::Arc;

use super::Log;
use crate::base::limits::COMPACTION_SLACK;
use crate::base::{Error, Result};
use crate::change::{Image, Volume};
use crate::disk::Draft;
use crate::disk::frame::{self, HEADER_BYTES, Header};
use crate::engine::{Engine, Warner};
use crate::wire::{Chunks, write_image};

/// Starts a draft with a header, a dump and the mark of equality.
pub(crate) fn write_dump(draft: &mut Draft, image: &Image, salt: u32) -> Result<()> {
    draft.append(&Header { salt, has_dump: true }.to_bytes())?;
    let mut bytes = Vec::new();
    write_image(image, &mut |chunk, last| {
        bytes.clear();
        frame::put(&mut bytes, salt, chunk, (draft.len == HEADER_BYTES as u64, last), draft.len);
        draft.append(&bytes)
    })?;
    bytes.clear();
    for (at, chunk) in Chunks::equality_mark().chunks.iter().enumerate() {
        let unflushed = draft.len + bytes.len() as u64;
        frame::put(&mut bytes, salt, chunk, (at == 0, at == 1), unflushed);
    }
    draft.append(&bytes)
}

/// A state, and how the file was when it held just that.
struct Start {
    image: Image,
    len: u64,
    /// What the file held beyond the state.
    dead: Volume,
}

impl Log {
    fn compaction_is_due(&self, engine: &Engine) -> bool {
        let live = engine.volume(&engine.serial.lock());
        let tail = self.tail.lock();
        let dead = tail.written - live;
        let has_doubled = tail.len > 2 * tail.dump_bytes + COMPACTION_SLACK;
        let has_dead_rows = dead.rows > live.rows || (dead.rows > live.rows / 8 && has_doubled);
        // A weight is of memory, and may be many times the bytes in the file.
        let has_dead_values = dead.weight > tail.len / 2 && dead.weight > live.weight / 4;
        tail.len > COMPACTION_SLACK.max(tail.compact_from)
            && !tail.compacting
            && tail.failure.is_none()
            && (has_dead_rows || has_dead_values)
    }

    fn warn_of(&self, warn: &Warner, outcome: Result<()>) {
        if let Err(error) = outcome {
            warn(&format!("{} is not compacted, and grows: {error}", self.path.display()));
        }
    }

    pub(super) fn compact_if_due(self: &Arc<Log>, engine: &Engine) {
        if !self.compaction_is_due(engine) {
            return;
        }
        let Some(start) = self.start_compaction(engine) else { return };
        let (log, warn) = (self.clone(), engine.warner.lock().clone());
        let thread = std::thread::Builder::new().name("facts-compact".into());
        let work = move || {
            let outcome = log.rewrite(start);
            // First, so that whoever waits for the end has heard of it.
            log.warn_of(&warn, outcome.clone());
            log.end_compaction(&outcome);
        };
        if let Err(error) = thread.spawn(work) {
            let outcome = Err(Error::io("start a thread for", &self.path, &error));
            self.end_compaction(&outcome);
            self.warn_of(&engine.warner.lock().clone(), outcome);
        }
    }

    /// Compacts on this thread, after a compaction that is under way.
    pub fn compact(&self, engine: &Engine) -> Result<()> {
        loop {
            self.await_compaction();
            if let Some(start) = self.start_compaction(engine) {
                let outcome = self.rewrite(start);
                self.end_compaction(&outcome);
                return outcome;
            }
        }
    }

    /// A run too short for the background to catch up must not leave a bloated file.
    pub(super) fn compact_finally(&self, engine: &Engine) {
        self.await_compaction();
        if self.compaction_is_due(engine) {
            let outcome = self.compact(engine);
            self.warn_of(&engine.warner.lock().clone(), outcome);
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
        let (image, (len, dead)) = engine.image_with(true, |serial| {
            let tail = self.tail.lock();
            (tail.len, tail.written - engine.volume(serial))
        });
        Some(Start { image, len, dead })
    }

    fn end_compaction(&self, outcome: &Result<()>) {
        let mut tail = self.tail.lock();
        // The old file is still good, so a failure only puts the next attempt off.
        tail.compact_from = if outcome.is_ok() { 0 } else { tail.len + tail.len / 2 };
        tail.compacting = false;
        self.compacted.notify_all();
    }

    fn rewrite(&self, Start { image, len: start, dead }: Start) -> Result<()> {
        let (old, place) = self.tail.lock().open()?;
        let check =
            || place.check_replaceable().map_err(|error| Error::io("replace", &self.path, &error));
        check()?;
        let mut draft = Draft::create(&*place)?;
        write_dump(&mut draft, &image, self.salt)?;
        let dump_bytes = draft.len;
        drop(image);
        let copied = self.tail.lock().len;
        draft.append_from(&*old, start, copied)?;
        draft.flush()?;

        let mut tail = self.tail.lock();
        tail.file()?;
        draft.append_from(&*old, copied, tail.len)?;
        draft.append(&frame::seal(self.salt))?;
        check()?;
        draft.rename()?;
        if let Some((file, _)) = &mut tail.open {
            *file = draft.file.clone();
        }
        (tail.len, tail.flushed, tail.sealed) = (draft.len, draft.len, draft.len);
        (tail.dump_bytes, tail.written) = (dump_bytes, tail.written - dead);
        let flushed = place.flush_folder();
        flushed.map_err(|error| self.fail(&mut tail, "flush the folder of", &error))
    }
}
