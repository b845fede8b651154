//! Files of opaque records, with the framing and the recovery of a database's file.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::frame::{self, Frames, HEADER_BYTES, Header, MAGIC};
use super::{Access, DiskFile, Draft, FileLock, Options, damaged};
use crate::base::limits::CHUNK_BYTES;
use crate::base::{Error, Result, fresh_name};

/// A locked file of records. Every change is durable when its call returns.
pub struct RecordFile {
    path: PathBuf,
    options: Options,
    /// `None` until the file has been made.
    file: Option<Arc<dyn DiskFile>>,
    salt: u32,
    len: u64,
    _lock: FileLock,
}

/// The records, the salt, and the length of the file without a torn tail.
fn parse(path: &Path, bytes: &[u8]) -> Result<(Vec<Vec<u8>>, u32, usize)> {
    if !bytes.starts_with(MAGIC) {
        return Err(damaged(path, (0, "the file does not have our header".into())));
    }
    let salt = Header::parse(bytes).map_err(|flaw| damaged(path, flaw))?.salt;
    let frames = Frames(bytes, salt);
    let (mut records, mut record) = (Vec::new(), Vec::new());
    let (mut whole, mut sound) = (HEADER_BYTES, HEADER_BYTES);
    while let Some(frame) = frames.at(sound) {
        sound = frame.chunk.end;
        record.extend(&bytes[frame.chunk]);
        if frame.last {
            whole = sound;
            records.extend(Some(std::mem::take(&mut record)).filter(|record| !record.is_empty()));
        }
    }
    match frames.is_torn_at(sound) {
        true => Ok((records, salt, whole)),
        false => Err(damaged(path, (sound, "a record's checksum does not match".into()))),
    }
}

fn framed(salt: u32, records: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for record in records {
        let chunks = record.as_ref().chunks(CHUNK_BYTES);
        let count = chunks.len();
        for (at, chunk) in chunks.enumerate() {
            let unflushed = bytes.len() as u64;
            frame::put(&mut bytes, salt, chunk, (at == 0, at + 1 == count), unflushed);
        }
    }
    bytes
}

impl RecordFile {
    /// Locks the file and gives its records: none if it does not exist. No record is empty.
    pub fn open(named: &Path, options: &Options) -> Result<(RecordFile, Vec<Vec<u8>>)> {
        let failed = |error| Error::io("open", named, &error);
        let path = options.disk.prepare(named).map_err(failed)?;
        let _lock = options.disk.lock(&path).map_err(failed)?;
        Draft::remove_stale(&*options.disk, &path);
        let found = options.disk.open(&path, Access::Read).map(drop);
        let mut opened =
            RecordFile { path, options: options.clone(), file: None, salt: 0, len: 0, _lock };
        match found {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
                return Ok((opened, Vec::new()));
            }
            found => found.map_err(failed)?,
        }
        let (records, salt, len) = parse(named, &options.read_bytes(&opened.path)?)?;
        let file = options.disk.open(&opened.path, Access::Write).map_err(failed)?;
        file.truncate(len as u64).and_then(|()| file.flush()).map_err(failed)?;
        options.disk.flush_folder(&opened.path).map_err(failed)?;
        (opened.file, opened.salt, opened.len) = (Some(file), salt, len as u64);
        Ok((opened, records))
    }

    /// The records of a file that another process may have open.
    pub fn read(path: &Path, options: &Options) -> Result<Vec<Vec<u8>>> {
        Ok(parse(path, &options.read_bytes(path)?)?.0)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn size(&self) -> u64 {
        self.len
    }

    /// After an error the file must not be written again.
    pub fn append(&mut self, records: &[impl AsRef<[u8]>]) -> Result<()> {
        let Some(file) = &self.file else { return self.rewrite(records) };
        let bytes = framed(self.salt, records);
        let written = file.write_at(&bytes, self.len).and_then(|()| file.flush());
        written.map_err(|error| Error::io("write to", &self.path, &error))?;
        self.len += bytes.len() as u64;
        Ok(())
    }

    /// Puts these records in the place of all others, whole or not at all.
    pub fn rewrite(&mut self, records: &[impl AsRef<[u8]>]) -> Result<()> {
        let salt = fresh_name() as u32;
        let mut draft = Draft::create(&*self.options.disk, &self.path, &self.path)?;
        draft.append(&Header { salt, has_dump: false }.to_bytes())?;
        draft.append(&framed(salt, records))?;
        draft.append(&frame::seal(salt))?;
        draft.publish()?;
        (self.file, self.salt, self.len) = (Some(draft.file.clone()), salt, draft.len);
        Ok(())
    }
}
