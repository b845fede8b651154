//! A new file that takes its name only when it is whole and durable.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::{Access, Disk, DiskFile, read_range, with_suffix};
use crate::base::limits::CHUNK_BYTES;
use crate::base::{Error, Result};

/// A file being written beside the one that it is to replace. It is removed unless it does.
pub(crate) struct Draft<'a> {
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

    pub fn append_from(&mut self, file: &dyn DiskFile, mut start: u64, end: u64) -> Result<()> {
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

    pub fn flush(&self) -> Result<()> {
        self.file.flush().map_err(|error| self.failed(error))
    }

    /// Gives the draft its name. That is durable only once the folder is flushed.
    pub fn rename(&mut self) -> Result<()> {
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
