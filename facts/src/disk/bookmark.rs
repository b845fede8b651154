//! A few bytes in a file of their own, written often and never flushed.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use super::{DiskFile, Options, Place, read_range};
use crate::base::{Error, Result};

/// A checksum, a length and the bytes, within one sector.
const SLOT_BYTES: usize = 128;

/// After the end of the process it has the last bytes written. After a loss of power it has
/// earlier ones, or none.
pub struct Bookmark {
    file: Arc<dyn DiskFile>,
    place: Box<dyn Place>,
}

fn parse(file: &dyn DiskFile) -> std::io::Result<Option<Vec<u8>>> {
    // A reader beside the writer may get half of two writes.
    for _ in 0..3 {
        let slot = read_range(file, 0, SLOT_BYTES as u64)?;
        if let Some((checksum, rest @ [len, bytes @ ..])) = slot.split_first_chunk()
            && crc32fast::hash(rest) == u32::from_le_bytes(*checksum)
        {
            return Ok(bytes.get(..usize::from(*len)).map(Vec::from));
        }
    }
    Ok(None)
}

impl Bookmark {
    /// Opens or creates it, and gives what it holds.
    pub fn open(path: &Path, options: &Options) -> Result<(Bookmark, Option<Vec<u8>>)> {
        let open = || {
            let place = options.claim(path)?;
            let file = place.open(true)?;
            let bytes = parse(&*file)?;
            Ok((Bookmark { file, place }, bytes))
        };
        open().map_err(|error| Error::io("open", path, &error))
    }

    /// What a bookmark holds that another process may have open.
    pub fn read(path: &Path, options: &Options) -> Result<Option<Vec<u8>>> {
        match options.disk.open_to_read(path).and_then(|file| parse(&*file)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            found => found.map_err(|error| Error::io("read", path, &error)),
        }
    }

    /// Takes up to 123 bytes.
    pub fn write(&self, bytes: &[u8]) -> Result<()> {
        let mut slot = [0; SLOT_BYTES];
        slot[4] = bytes.len() as u8;
        slot[5..5 + bytes.len()].copy_from_slice(bytes);
        let checksum = crc32fast::hash(&slot[4..]);
        slot[..4].copy_from_slice(&checksum.to_le_bytes());
        self.file
            .write_at(&slot, 0)
            .map_err(|error| Error::io("write to", self.place.path(), &error))
    }
}
