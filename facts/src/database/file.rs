//! Databases in files. Every call here blocks. `docs/file-format.md` describes the bytes.

use std::io::ErrorKind;
use std::ops::Range;
use std::path::Path;

use parking_lot::Mutex;

use super::{Database, WeakDatabase};
use crate::base::dictionary::Dictionary;
use crate::base::{Error, Result, fresh_name};
pub use crate::disk::reference::{replay_dump, stream_dump};
pub use crate::disk::{
    Bookmark, Disk, DiskFault, DiskFile, Format, Options, Place, Progress, RealDisk, RecordFile,
    Records, SimulatedDisk, Sync, draft_path,
};
use crate::disk::{Draft, damaged, frame};
use crate::log::recover::{self, Recovered};
use crate::log::{self, Log};
use crate::sink::Pipeline;

static WITH_FILES: Mutex<Vec<WeakDatabase>> = Mutex::new(Vec::new());

/// What a file holds.
#[non_exhaustive]
pub struct Contents {
    /// The facts, in a database that has no file.
    pub database: Database,
    pub format: Format,
    pub bytes: u64,
    /// The bytes of the dump at its start.
    pub dump_bytes: u64,
    /// The transactions after the dump.
    pub transactions: u64,
    /// The bytes at the end that are what a crash left of a write.
    pub torn_bytes: u64,
    /// For the user, if values that an earlier release told apart have become one.
    pub notice: Option<String>,
}

/// Reads a file of any format without changing it, also beside a running writer.
pub fn read(path: &Path, options: &Options) -> Result<Contents> {
    let Recovered { engine, format, bytes, dump_bytes, transactions, torn_bytes, merged, .. } =
        Recovered::of(&options.read_bytes(path)?, path, options, &Dictionary::new())?;
    let database = Database(Pipeline::new(engine));
    let notice =
        (merged > 0).then(|| format!("{}: {}", path.display(), log::merged_notice(merged)));
    Ok(Contents { database, format, bytes, dump_bytes, transactions, torn_bytes, notice })
}

/// Reads all that is sound in a damaged file. Gives the facts, and the ranges of bytes left out.
pub fn salvage(path: &Path, options: &Options) -> Result<(Database, Vec<Range<u64>>)> {
    let (engine, lost) =
        recover::salvage(&options.read_bytes(path)?).map_err(|flaw| damaged(path, flaw))?;
    Ok((Database(Pipeline::new(engine)), lost))
}

/// Flushes and closes every file, for a process that is about to exit. The databases refuse
/// writes from then on. Gives what failed.
pub fn close_all() -> Vec<Error> {
    let all = std::mem::take(&mut *WITH_FILES.lock());
    all.iter().filter_map(|db| log::close_for_good(&db.upgrade()?.0)).collect()
}

impl Database {
    /// Loads a file, creating it and its folders if need be, and logs every later commit to it.
    /// Facts that the database has are kept and logged. Gives notices for the user.
    pub fn open(&self, path: &Path, options: &Options) -> Result<Vec<String>> {
        let notices = log::open(&self.0, path, options)?;
        let mut with_files = WITH_FILES.lock();
        with_files.retain(|other| other.is_alive() && !other.is(self));
        with_files.push(self.downgrade());
        Ok(notices)
    }

    /// Flushes and closes the database's file, if it has one. The facts stay, in memory.
    pub fn close(&self) -> Result<()> {
        log::close(&self.0)
    }

    /// Writes the database to a new file, whole or not at all, with the permissions of `like`.
    pub fn save(&self, path: &Path, like: &Path, options: &Options) -> Result<()> {
        let failed = |error| Error::io("create", path, &error);
        let place = options.disk.claim(path, Some(like)).map_err(failed)?;
        match options.disk.open_to_read(place.path()).map(drop) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) if error.kind() != ErrorKind::PermissionDenied => return Err(failed(error)),
            _ => return Err(failed(std::io::Error::other("it exists already"))),
        }
        let (mut draft, salt) = (Draft::create(&*place)?, fresh_name() as u32);
        log::write_dump(&mut draft, &self.0.engine.image(true), salt)?;
        draft.append(&frame::seal(salt))?;
        draft.publish()
    }

    /// Makes the commits so far durable, which under [`Sync::Interval`] they may not be yet.
    pub fn flush(&self) -> Result<()> {
        self.0.sink_as::<Log>().map_or(Ok(()), |log| log.flush())
    }

    /// Rewrites the database's file as one dump.
    pub fn compact(&self) -> Result<()> {
        let log = self.0.sink_as::<Log>();
        log.ok_or_else(|| Error::Usage("the database has no file".into()))?.compact(&self.0.engine)
    }

    /// The size of the database's file, or the failure after which it takes no writes.
    pub fn file_size(&self) -> Option<Result<u64>> {
        Some(self.0.sink_as::<Log>()?.size())
    }
}
