//! Files as bytes: frames, drafts, locks, and the formats of the C implementation. The file system
//! is behind traits, so that a test can tear a write or lose power.

mod draft;
pub(crate) mod frame;
mod real;
mod records;
pub(crate) mod reference;
mod simulated;

use std::io::{self, ErrorKind};
use std::marker;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use draft::Draft;
pub use real::RealDisk;
pub use records::RecordFile;
pub use simulated::{DiskFault, SimulatedDisk};

use crate::base::{Error, Result};

/// How a file is opened.
#[derive(Clone, Copy, Debug)]
pub enum Access<'a> {
    Read,
    /// Read and write, creating it if need be.
    Write,
    /// Make it anew, with the permissions of another file if that exists.
    ReplaceLike(&'a Path),
}

/// Held for as long as the lock is to last.
pub type FileLock = Box<dyn Send + marker::Sync>;

pub trait Disk: Send + marker::Sync {
    /// Creates the folders of `path` durably, and gives the path without symbolic links.
    fn prepare(&self, path: &Path) -> io::Result<PathBuf>;
    /// Keeps other writers from `path`. If one has it, the error says who.
    fn lock(&self, path: &Path) -> io::Result<FileLock>;
    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn DiskFile>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Makes the names in the folder of `path` durable.
    fn flush_folder(&self, path: &Path) -> io::Result<()>;
}

pub trait DiskFile: Send + marker::Sync {
    fn size(&self) -> io::Result<u64>;
    /// Reads what is there, which at the end is less than `buffer` takes.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    fn truncate(&self, size: u64) -> io::Result<()>;
    fn flush(&self) -> io::Result<()>;
}

pub(crate) fn read_range(file: &dyn DiskFile, start: u64, end: u64) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; (end - start) as usize];
    let mut filled = 0;
    while filled < bytes.len() {
        match file.read_at(&mut bytes[filled..], start + filled as u64) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    bytes.truncate(filled);
    Ok(bytes)
}

pub(crate) fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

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
pub type Progress = Arc<dyn Fn(u64, u64) + Send + marker::Sync>;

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
    pub(crate) fn read_bytes(&self, path: &Path) -> Result<Vec<u8>> {
        let file = self.disk.open(path, Access::Read);
        let bytes = file.and_then(|file| read_range(&*file, 0, file.size()?));
        bytes.map_err(|error| Error::io("read", path, &error))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Ours, in this version.
    Native(u32),
    ReferenceText,
    ReferenceBinary,
}

pub(crate) fn damaged(path: &Path, (offset, cause): frame::Flaw) -> Error {
    Error::Damaged { path: path.into(), offset: offset as u64, cause }
}
