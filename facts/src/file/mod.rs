//! Databases in files. Every call here blocks. `docs/file-format.md` describes the bytes.

mod compact;
mod disk;
mod frame;
mod log;
mod open;
mod records;
mod recover;
mod reference;
mod simulated;

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use compact::Draft;
pub use disk::{Access, Disk, DiskFile, FileLock, RealDisk};
pub(crate) use log::Log;
pub use open::close_all;
pub use records::RecordFile;
pub use recover::{Contents, Format};
pub use reference::stream_dump;
pub use simulated::{DiskFault, SimulatedDisk};

use crate::dictionary::Dictionary;
use crate::message::Image;
use crate::replica::fresh_name;
use crate::{Database, Error, Result, Transaction};

/// When a commit returns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Sync {
    /// Once it is flushed to the disk.
    #[default]
    Commit,
    /// Once it is written. The flush follows within 100 ms.
    Interval,
}

/// Is told the bytes read so far, and those of the whole file.
pub type Progress = Arc<dyn Fn(u64, u64) + Send + std::marker::Sync>;

#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    pub sync: Sync,
    pub disk: Arc<dyn Disk>,
    pub progress: Option<Progress>,
}

impl Default for Options {
    fn default() -> Options {
        Options { sync: Sync::Commit, disk: Arc::new(RealDisk), progress: None }
    }
}

impl Options {
    fn read_bytes(&self, path: &Path) -> Result<Vec<u8>> {
        let file = self.disk.open(path, Access::Read);
        let bytes = file.and_then(|file| disk::read_range(&*file, 0, file.size()?));
        bytes.map_err(|error| Error::io("read", path, &error))
    }

    fn recover(&self, path: &Path, bytes: &[u8], dictionary: &Dictionary) -> Result<Contents> {
        let progress = |done| self.progress.iter().for_each(|tell| tell(done, bytes.len() as u64));
        recover::recover(bytes, dictionary, &progress).map_err(|flaw| damaged(path, flaw))
    }
}

fn damaged(path: &Path, (offset, cause): frame::Flaw) -> Error {
    Error::Damaged { path: path.into(), offset: offset as u64, cause }
}

/// Reads a file of any format without changing it, also beside a running writer.
pub fn read(path: &Path, options: &Options) -> Result<Contents> {
    options.recover(path, &options.read_bytes(path)?, &Dictionary::new())
}

/// Reads all that is sound in a damaged file. Gives the facts, and the ranges of bytes left out.
pub fn salvage(path: &Path, options: &Options) -> Result<(Database, Vec<Range<u64>>)> {
    recover::salvage(&options.read_bytes(path)?).map_err(|flaw| damaged(path, flaw))
}

impl Database {
    /// Writes the database to a new file, whole or not at all, with the permissions of `like`.
    pub fn save(&self, path: &Path, like: &Path, options: &Options) -> Result<()> {
        let disk = &*options.disk;
        let failed = |error| Error::io("create", path, &error);
        let real = disk.prepare(path).map_err(failed)?;
        let _lock = disk.lock(&real).map_err(failed)?;
        if disk.open(&real, Access::Read).is_ok() {
            return Err(failed(std::io::Error::other("it exists already")));
        }
        let (mut draft, salt) = (Draft::create(disk, &real, like)?, fresh_name() as u32);
        draft.append_dump(&Image::take(&self.0, true), salt)?;
        draft.append(&frame::seal(salt))?;
        draft.publish()
    }

    /// Rewrites the database's file as one dump.
    pub fn compact(&self) -> Result<()> {
        let log = self.0.log().ok_or_else(|| Error::Usage("the database has no file".into()))?;
        log.compact(&self.0)
    }

    /// The size of the database's file, or the failure after which it takes no writes.
    pub fn file_size(&self) -> Option<Result<u64>> {
        let log = self.0.log()?;
        let tail = log.tail.lock();
        Some(tail.file().map(|_| tail.len))
    }
}

impl Transaction {
    /// Adds all facts of a snapshot, in the order of their ids.
    pub fn add_all(&mut self, facts: &crate::Snapshot) -> Result<()> {
        facts.by_id().iter().try_for_each(|fact| self.add(fact.terms().clone()))
    }
}
