//! Files of opaque records, with the framing and the recovery of a database's file.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use super::frame::{self, Frames, HEADER_BYTES, Header, MAGIC};
use super::{DiskFile, Draft, Options, Place, damaged, make_durable, read_range};
use crate::base::limits::CHUNK_BYTES;
use crate::base::{Error, Result, fresh_name};

/// A locked file of records. Every change is durable when its call returns.
pub struct RecordFile {
    place: Box<dyn Place>,
    /// `None` until the file has been made.
    file: Option<Arc<dyn DiskFile>>,
    salt: u32,
    len: u64,
    /// Until `resume`: the sound bytes, and how many of them are known to be durable.
    unsettled: Option<(Vec<u8>, usize)>,
}

/// What a file holds. A file that does not exist holds nothing.
#[derive(Default)]
pub struct Records {
    /// None is empty.
    pub records: Vec<Vec<u8>>,
    /// The bytes after them, which may be what a crash left of a write.
    pub torn_bytes: u64,
    salt: u32,
    len: usize,
    flushed: usize,
}

impl Records {
    /// As [`RecordFile::extent`].
    pub fn extent(&self) -> (u32, u64) {
        (self.salt, self.len as u64)
    }
}

fn parse(path: &Path, bytes: &[u8]) -> Result<Records> {
    if !bytes.starts_with(MAGIC) {
        return Err(damaged(path, (0, "the file does not have our header".into())));
    }
    let salt = Header::parse(bytes).map_err(|flaw| damaged(path, flaw))?.salt;
    let frames = Frames(bytes, salt);
    let mut found = Records { salt, len: HEADER_BYTES, ..Records::default() };
    let (mut record, mut sound) = (Vec::new(), HEADER_BYTES);
    while let Some(frame) = frames.at(sound) {
        (sound, found.flushed) = (frame.chunk.end, found.flushed.max(frame.flushed));
        record.extend(&bytes[frame.chunk]);
        if frame.last {
            found.len = sound;
            found.records.extend(Some(std::mem::take(&mut record)).filter(|it| !it.is_empty()));
        }
    }
    found.torn_bytes = (bytes.len() - found.len) as u64;
    match frames.is_torn_at(sound) {
        true => Ok(found),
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
    /// Locks and reads the file, and changes nothing in it.
    pub fn open(path: &Path, options: &Options) -> Result<(RecordFile, Records)> {
        let failed = |error| Error::io("open", path, &error);
        let place = options.claim(path).map_err(failed)?;
        let file = match place.open(false) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            opened => Some(opened.map_err(failed)?),
        };
        place.remove_draft();
        let (mut found, mut unsettled) = (Records::default(), None);
        if let Some(file) = &file {
            let mut bytes =
                file.size().and_then(|size| read_range(&**file, 0, size)).map_err(failed)?;
            found = parse(path, &bytes)?;
            bytes.truncate(found.len);
            unsettled = Some((bytes, found.flushed));
        }
        Ok((RecordFile { place, file, salt: found.salt, len: found.len as u64, unsettled }, found))
    }

    /// Cuts a torn tail, and makes durable what was read. Nothing may rest on that before.
    pub fn resume(&mut self) -> Result<()> {
        let (Some(file), Some((bytes, flushed))) = (&self.file, self.unsettled.take()) else {
            return Ok(());
        };
        make_durable(&*self.place, &**file, &bytes, flushed)
            .map_err(|error| Error::io("open", self.path(), &error))
    }

    /// The records of a file that another process may have open.
    pub fn read(path: &Path, options: &Options) -> Result<Records> {
        let read = |file: Arc<dyn DiskFile>| read_range(&*file, 0, file.size()?);
        match options.disk.open_to_read(path).and_then(read) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Records::default()),
            bytes => parse(path, &bytes.map_err(|error| Error::io("read", path, &error))?),
        }
    }

    /// Reads the records again, with no new descriptor.
    pub fn reread(&self) -> Result<Records> {
        let Some(file) = &self.file else { return Ok(Records::default()) };
        let bytes = read_range(&**file, 0, self.len);
        parse(self.path(), &bytes.map_err(|error| Error::io("read", self.path(), &error))?)
    }

    pub fn path(&self) -> &Path {
        self.place.path()
    }

    /// A number that changes with each `rewrite`, and the size of the records since.
    pub fn extent(&self) -> (u32, u64) {
        (self.salt, self.len)
    }

    /// After an error the file must not be written again.
    pub fn append(&mut self, records: &[impl AsRef<[u8]>]) -> Result<()> {
        self.resume()?;
        let Some(file) = &self.file else { return self.rewrite(records).and_then(|made| made) };
        let bytes = framed(self.salt, records);
        if let Err(error) = file.write_at(&bytes, self.len).and_then(|()| file.flush()) {
            let _ = file.truncate(self.len);
            return Err(Error::io("write to", self.path(), &error));
        }
        self.len += bytes.len() as u64;
        Ok(())
    }

    /// Puts these records in the place of all others, whole or not at all. After the inner error
    /// the file is as it was. After the outer one it must not be written again.
    pub fn rewrite(&mut self, records: &[impl AsRef<[u8]>]) -> Result<Result<()>> {
        let salt = fresh_name() as u32;
        let write = || {
            let mut draft = Draft::create(&*self.place)?;
            draft.append(&Header { salt, has_dump: false }.to_bytes())?;
            draft.append(&framed(salt, records))?;
            draft.append(&frame::seal(salt))?;
            draft.rename().map(|()| (draft.file.clone(), draft.len))
        };
        let (file, len) = match write() {
            Ok(written) => written,
            Err(error) => return Ok(Err(error)),
        };
        (self.file, self.salt, self.len, self.unsettled) = (Some(file), salt, len, None);
        let flushed = self.place.flush_folder();
        flushed.map(Ok).map_err(|error| Error::io("flush the folder of", self.path(), &error))
    }
}
