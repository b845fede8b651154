//! Giving a database a file, and taking it away.

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::compact::Draft;
use super::disk::{Access, Disk, read_range, with_suffix};
use super::frame::{HEADER_BYTES, Header};
use super::log::{Log, Tail};
use super::{Contents, Format, Options};
use crate::commit::{Input, check_all_portable};
use crate::database::Sink;
use crate::index::{Order, Probe};
use crate::journal::Journal;
use crate::message::{Chunks, Image, Parts, write_state};
use crate::replica::{Lineage, fresh_name};
use crate::stripe::ALL_STRIPES;
use crate::{Database, Error, Fact, Result, Snapshot, WeakDatabase};

static WITH_FILES: Mutex<Vec<WeakDatabase>> = Mutex::new(Vec::new());

/// Flushes and closes every file, for a process that is about to exit. The databases refuse
/// writes from then on. Gives what failed.
pub fn close_all() -> Vec<Error> {
    let all = std::mem::take(&mut *WITH_FILES.lock());
    let close = |db: Database| {
        let log = db.0.log()?;
        let was_sound = log.tail.lock().file().is_ok();
        log.compact_finally(&db);
        log.finish().err().filter(|_| was_sound || !log.groups_commits())
    };
    all.iter().filter_map(WeakDatabase::upgrade).filter_map(close).collect()
}

impl Log {
    /// A run too short for the background to catch up must not leave a bloated file.
    fn compact_finally(&self, db: &Database) {
        self.await_compaction();
        if self.compaction_is_due(&db.0) {
            let _ = self.compact(&db.0);
        }
    }
}

/// Copies a reference file to `PATH.orig`, or to `PATH.orig.2` and so on if that is another file.
fn keep_original(options: &Options, path: &Path, bytes: &[u8]) -> Result<String> {
    let disk: &dyn Disk = &*options.disk;
    let mut copy = with_suffix(path, ".orig");
    for number in 2.. {
        match options.read_bytes(&copy) {
            Ok(other) if other == bytes => break,
            Ok(_) => copy = with_suffix(path, &format!(".orig.{number}")),
            Err(_) => {
                let mut draft = Draft::create(disk, &copy, path)?;
                draft.append(bytes)?;
                draft.publish()?;
                break;
            }
        }
    }
    Ok(copy.display().to_string())
}

impl Database {
    /// Loads a file, creating it and its folders if need be, and logs every later commit to it.
    /// Facts that the database has are kept and logged. Gives notices for the user.
    pub fn open(&self, path: &Path, options: &Options) -> Result<Vec<String>> {
        self.check_can_open()?;
        check_all_portable(&self.0.store.lock(ALL_STRIPES))?;
        let mut notices = Vec::new();
        let (log, loaded) = self.load(path, options, &mut notices)?;
        let log = Arc::new(log);

        let (mut followers, mut locked) = self.0.store.lock_all();
        self.check_can_open()?;
        check_all_portable(&locked)?;
        self.0.reconfigure(&mut locked, |locked, journal| {
            let mut inputs = vec![Input::Session(fresh_name())];
            inputs.extend(self.carry_over(locked.snapshot(&followers), journal, &loaded)?);
            let records = inputs.iter().map(Chunks::of).collect::<Result<Vec<_>>>()?;
            log.append(&records, true)?;
            inputs.into_iter().for_each(|input| loaded.0.apply(input));

            let (own, weak) = (log.clone(), Arc::downgrade(&self.0));
            let thread = std::thread::Builder::new().name("facts-log".into());
            thread.spawn(move || own.run(weak)).map_err(|error| Error::io("open", path, &error))?;
            let clock = (self.0.store.version() + 1, loaded.0.store.last_id());
            self.0.transplant((&mut followers, locked), journal, loaded.snapshot(), clock);
            let mut theirs = loaded.0.journal.lock();
            std::mem::replace(&mut theirs.lineage, Lineage::new()).succeed(&mut journal.lineage);
            journal.retired_bytes = theirs.retired_bytes;
            *self.0.sink.write() = Sink::Log(log.clone());
            Ok(())
        })?;
        drop((followers, locked));
        let mut with_files = WITH_FILES.lock();
        with_files.retain(|other| other.is_alive() && !other.is(self));
        with_files.push(self.downgrade());
        Ok(notices)
    }

    fn check_can_open(&self) -> Result<()> {
        Err(Error::Usage(match &*self.0.sink.read() {
            Sink::Memory => return Ok(()),
            Sink::Log(log) => format!("the database has {} open already", log.path.display()),
            Sink::Cluster(_) => {
                "a member of a cluster keeps its facts in the cluster's folder".into()
            }
        }))
    }

    /// Locks and reads a file, and makes it ready to be appended to.
    fn load(
        &self,
        named: &Path,
        options: &Options,
        notices: &mut Vec<String>,
    ) -> Result<(Log, Database)> {
        let disk = &*options.disk;
        let failed = |error| Error::io("open", named, &error);
        let path = disk.prepare(named).map_err(failed)?;
        let lock = disk.lock(&path).map_err(failed)?;
        let mut file = disk.open(&path, Access::Write).map_err(failed)?;
        let bytes = file.size().and_then(|size| read_range(&*file, 0, size)).map_err(failed)?;
        let Contents { database, format, torn_bytes, header, mut dump_bytes, mut rows, .. } =
            options.recover(named, &bytes, &self.0.dictionary)?;
        let mut len = bytes.len() as u64 - torn_bytes;
        if torn_bytes > 0 {
            let name = named.display();
            notices.push(format!("{name}: cut a torn tail of {torn_bytes} bytes at offset {len}"));
        }
        let is_native = matches!(format, Format::Native(_));
        if !is_native {
            let copy = keep_original(options, &path, &bytes)?;
            notices.push(format!("{}: converted; the original is {copy}", named.display()));
        }
        drop(bytes);

        let salt = header.map_or_else(|| fresh_name() as u32, |header| header.salt);
        if database.fold_private_origins() || !is_native {
            let image = Image::take(&database.0, true);
            let mut draft = Draft::create(disk, &path, &path)?;
            draft.append_dump(&image, salt)?;
            draft.publish()?;
            (file, len, dump_bytes, rows) =
                (draft.file.clone(), draft.len, draft.len, image.rows());
        } else {
            Draft::remove_stale(disk, &path);
            if torn_bytes > 0 {
                file.truncate(len).map_err(failed)?;
            }
            if header.is_none() {
                file.write_at(&Header { salt, has_dump: false }.to_bytes(), 0).map_err(failed)?;
                len = HEADER_BYTES as u64;
            }
            // The last writer may have died before it flushed what we now show.
            file.flush().and_then(|()| disk.flush_folder(&path)).map_err(failed)?;
        }
        let tail = Tail {
            open: Some((file, lock)),
            len,
            flushed: len,
            sealed: len,
            failure: None,
            dump_bytes,
            rows,
            compacting: false,
            compact_from: 0,
        };
        Ok((Log::new(path, options.disk.clone(), salt, options.sync, tail), database))
    }

    /// The commits that bring what this database holds into one loaded from a file.
    fn carry_over(
        &self,
        held: Snapshot,
        journal: &Journal,
        loaded: &Database,
    ) -> Result<Vec<Input>> {
        if journal.lineage.shared {
            // Peers know these facts by their dots, so they arrive as a peer's would.
            let image = Image::of(held, self.0.store.last_id(), journal, false);
            let mut parts = Parts::default();
            write_state(&image, &vec![0; image.origins.len()], &mut |chunk, _| {
                parts.read(chunk, &self.0.dictionary).map_err(|flaw| Error::Io(flaw.to_string()))
            })?;
            let merge = parts.into_input().map_err(|cause| Error::Io(cause.into()))?;
            return Ok(vec![Input::Share, merge]);
        }
        let in_file = loaded.snapshot();
        let is_new = |fact: &Fact| in_file.probe(&Probe::of(Order::Spo, fact)).next().is_none();
        let copy = |fact: Fact| Fact::new(fact.terms().clone());
        let facts: Vec<Fact> = held.by_id().into_iter().filter(is_new).map(copy).collect();
        Ok(Vec::from_iter((!facts.is_empty()).then(|| Input::load(facts))))
    }

    /// Flushes and closes the database's file, if it has one. The facts stay, in memory.
    pub fn close(&self) -> Result<()> {
        let Some(log) = self.0.log() else { return Ok(()) };
        log.compact_finally(self);
        log.drain();
        let was_ours = self.0.reconfigure(&mut self.0.store.lock(ALL_STRIPES), |_, _| {
            let mut sink = self.0.sink.write();
            let is_ours = matches!(&*sink, Sink::Log(open) if Arc::ptr_eq(open, &log));
            if is_ours {
                *sink = Sink::Memory;
            }
            is_ours
        });
        if was_ours { log.finish() } else { Ok(()) }
    }
}
