//! Files as bytes: frames, drafts, locks, and the formats of the C implementation. The file system
//! is behind traits, so that a test can tear a write or lose power.

mod access;
mod bookmark;
mod draft;
pub(crate) mod frame;
mod lock;
mod real;
mod records;
pub(crate) mod reference;
mod simulated;

use std::io::{self, ErrorKind};
use std::marker;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use bookmark::Bookmark;
pub(crate) use draft::Draft;
pub use draft::draft_path;
pub use real::RealDisk;
pub use records::{RecordFile, Records};
pub use simulated::{DiskFault, SimulatedDisk};

use crate::base::{Error, Result};

pub trait Disk: Send + marker::Sync {
    fn open_to_read(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>>;

    /// Takes the right to write the file that `path` leads to, and creates its folders durably.
    /// If another has that right, the error says who. What is made anew is no more open to others
    /// than the file `like`, if that exists.
    fn claim(&self, path: &Path, like: Option<&Path>) -> io::Result<Box<dyn Place>>;
}

/// Where one file lies, held against other writers until it is dropped.
pub trait Place: Send + marker::Sync {
    /// Without symbolic links.
    fn path(&self) -> &Path;

    /// Opens the file to read and write, and keeps out those that reach it by another name.
    fn open(&self, create: bool) -> io::Result<Arc<dyn DiskFile>>;

    /// Makes an empty file that is to take this one's place, with its owner and permissions.
    fn create_draft(&self) -> io::Result<Arc<dyn DiskFile>>;

    fn remove_draft(&self);

    /// Refuses if a draft would not replace the file under every name that it has.
    fn check_replaceable(&self) -> io::Result<()>;

    /// Gives the draft the file's name. Unless the file was opened here, the name must be free.
    fn rename_draft(&self) -> io::Result<()>;

    /// Makes the names in the folder durable.
    fn flush_folder(&self) -> io::Result<()>;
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

/// Makes `bytes` the whole of a file that holds them already, and is durable up to `flushed`.
///
/// The rest is written again. If a flush of it has failed, the system still shows it but will
/// never write it, and would report the next flush as a success.
pub(crate) fn make_durable(
    place: &dyn Place,
    file: &dyn DiskFile,
    bytes: &[u8],
    flushed: usize,
) -> io::Result<()> {
    if file.size()? > bytes.len() as u64 {
        file.truncate(bytes.len() as u64)?;
    }
    if flushed < bytes.len() {
        file.write_at(&bytes[flushed..], flushed as u64)?;
    }
    file.flush()?;
    place.flush_folder()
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
    /// A new file, and a new folder for it, gets the owner and the permissions of this file.
    pub like: Option<PathBuf>,
}

impl Default for Options {
    fn default() -> Options {
        Options { sync: Sync::Commit, disk: Arc::new(RealDisk), progress: None, like: None }
    }
}

impl Options {
    pub(crate) fn claim(&self, path: &Path) -> io::Result<Box<dyn Place>> {
        self.disk.claim(path, self.like.as_deref())
    }

    pub(crate) fn read_bytes(&self, path: &Path) -> Result<Vec<u8>> {
        let file = self.disk.open_to_read(path);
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
