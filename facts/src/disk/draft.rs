//! A new file that takes its name only when it is whole and durable.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{DiskFile, Place, read_range};
use crate::base::limits::CHUNK_BYTES;
use crate::base::{Error, Result};

/// No database may have a name that ends so, since a draft that a crash left is removed unasked.
pub(super) const DRAFT_SUFFIX: &str = ".kc3-draft";

/// Where the file that is to replace `path` is written.
pub fn draft_path(path: &Path) -> PathBuf {
    const LONGEST_NAME: usize = 255;
    let (mut name, own) = (OsString::from("."), path.file_name().unwrap_or_default());
    match 1 + own.len() + DRAFT_SUFFIX.len() {
        ..=LONGEST_NAME => name.push(own),
        _ => name.push(format!("{:08x}", crc32fast::hash(own.as_encoded_bytes()))),
    }
    name.push(DRAFT_SUFFIX);
    path.with_file_name(name)
}

/// A file being written beside the one that it is to replace. It is removed unless it does.
pub(crate) struct Draft<'a> {
    place: &'a dyn Place,
    pub file: Arc<dyn DiskFile>,
    pub len: u64,
    published: bool,
}

impl<'a> Draft<'a> {
    pub fn create(place: &'a dyn Place) -> Result<Draft<'a>> {
        let failed = |error| Error::io("create", &draft_path(place.path()), &error);
        let file = place.create_draft().inspect_err(|_| place.remove_draft()).map_err(failed)?;
        Ok(Draft { place, file, len: 0, published: false })
    }

    fn failed(&self, error: io::Error) -> Error {
        Error::io("write", &draft_path(self.place.path()), &error)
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
        self.place.rename_draft().map_err(|error| Error::io("write", self.place.path(), &error))?;
        self.published = true;
        Ok(())
    }

    pub fn publish(&mut self) -> Result<()> {
        self.rename()?;
        let flushed = self.place.flush_folder();
        flushed.map_err(|error| Error::io("flush the folder of", self.place.path(), &error))
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        if !self.published {
            self.place.remove_draft();
        }
    }
}
