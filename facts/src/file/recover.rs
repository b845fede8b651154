//! From the bytes of a file to a database. Nothing here writes.

use std::ops::Range;

use kc3_lang::codec::Malformed;
use rayon::prelude::*;

use super::frame::{Flaw, Frames, HEADER_BYTES, Header, MAGIC, VERSION};
use super::reference;
use crate::commit::Input;
use crate::dictionary::Dictionary;
use crate::message::{Head, Parts};
use crate::replica::Entry;
use crate::stripe::ALL_STRIPES;
use crate::transaction::Write;
use crate::{Database, Fact};

/// Chunks that are decoded side by side, between two reports of progress.
const CHUNKS_AT_ONCE: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Ours, in this version.
    Native(u32),
    ReferenceText,
    ReferenceBinary,
}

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
    /// `None` if the file is empty or not ours.
    pub(super) header: Option<Header>,
    /// The facts written in the file, whether or not they still hold.
    pub(super) rows: u64,
}

impl Contents {
    fn empty(format: Format, file: &[u8]) -> Contents {
        Contents {
            database: Database::new().replaying(),
            format,
            bytes: file.len() as u64,
            dump_bytes: 0,
            transactions: 0,
            torn_bytes: 0,
            header: None,
            rows: 0,
        }
    }

    fn add_all(&mut self, facts: Vec<Fact>) {
        self.database.0.apply(Input::load(facts));
    }
}

impl Database {
    /// Makes commits count as they did when they were logged.
    fn replaying(self) -> Database {
        self.0.reconfigure(&mut self.0.store.lock(ALL_STRIPES), |_, journal| {
            journal.replaying = true
        });
        self
    }
}

fn decode(
    file: &[u8],
    chunks: &[Range<usize>],
    dictionary: &Dictionary,
    progress: &dyn Fn(u64),
) -> Result<Parts, Flaw> {
    let read = |chunk: &Range<usize>| {
        let mut parts = Parts::default();
        let flaw = |Malformed { offset, cause }| (chunk.start + offset, cause);
        parts.read(&file[chunk.clone()], dictionary).map_err(flaw).map(|()| parts)
    };
    let mut parts = read(&chunks[0])?;
    for some in chunks[1..].chunks(CHUNKS_AT_ONCE) {
        for later in some.par_iter().map(read).collect::<Vec<_>>() {
            parts.append(later?);
        }
        progress(some[some.len() - 1].end as u64);
    }
    Ok(parts)
}

fn foreign() -> Flaw {
    (0, "it is no Facts database: it has neither our header nor the reference's".into())
}

/// Reads a file of any format. `progress` is told how many bytes are done.
pub(super) fn recover(
    file: &[u8],
    dictionary: &Dictionary,
    progress: &dyn Fn(u64),
) -> Result<Contents, Flaw> {
    let mut contents = Contents::empty(Format::Native(VERSION), file);
    if Header::is_torn(file) {
        contents.torn_bytes = contents.bytes;
    } else if file.starts_with(MAGIC) {
        replay(&mut contents, file, dictionary, progress)?;
    } else {
        let read = reference::read(file, dictionary, progress).ok_or_else(foreign)?;
        read.flaw.map_or(Ok(()), Err)?;
        (contents.format, contents.torn_bytes) = (read.format, read.torn_bytes as u64);
        contents.add_all(read.facts);
    }
    Ok(contents)
}

fn replay(
    contents: &mut Contents,
    file: &[u8],
    dictionary: &Dictionary,
    progress: &dyn Fn(u64),
) -> Result<(), Flaw> {
    let header = Header::parse(file)?;
    contents.header = Some(header);
    let frames = Frames(file, header.salt);
    let mut awaits_dump = header.has_dump;
    // The end of the last whole record, and of the last sound frame.
    let (mut whole, mut sound) = (HEADER_BYTES, HEADER_BYTES);
    let mut chunks = Vec::new();
    while let Some(frame) = frames.at(sound) {
        if frame.first != chunks.is_empty() {
            return Err((sound, "the file is damaged: a frame is out of place".into()));
        }
        sound = frame.chunk.end;
        chunks.push(frame.chunk);
        if !frame.last {
            continue;
        }
        if !chunks[0].is_empty() {
            let parts = decode(file, &chunks, dictionary, progress)?;
            let flaw = |cause: &str| (whole, cause.to_owned());
            contents.rows += parts.rows();
            if std::mem::take(&mut awaits_dump) {
                contents.database = parts.into_database().map_err(flaw)?.replaying();
                contents.dump_bytes = sound as u64;
            } else {
                let input = parts.into_input().map_err(flaw)?;
                contents.transactions +=
                    u64::from(!matches!(input, Input::Share | Input::Session(_)));
                contents.database.0.apply(input);
            }
            progress(sound as u64);
        }
        whole = sound;
        chunks.clear();
    }
    if awaits_dump {
        return Err((sound, "the dump is damaged or cut short".into()));
    }
    if !frames.is_torn_at(sound) {
        let cause =
            "the file is damaged: a record's checksum does not match, and sound ones follow";
        return Err((sound, cause.into()));
    }
    contents.torn_bytes = (file.len() - whole) as u64;
    Ok(())
}

/// Reads all that is sound in a damaged file. Gives the facts, and the ranges of bytes left out.
///
/// Of a damaged dump the sound chunks count; of a damaged transaction, nothing.
pub(super) fn salvage(file: &[u8]) -> Result<(Database, Vec<Range<u64>>), Flaw> {
    let mut contents = Contents::empty(Format::Native(VERSION), file);
    let dictionary = Dictionary::new();
    let flaw = match recover(file, &dictionary, &|_| {}) {
        Ok(Contents { database, bytes, torn_bytes, .. }) => {
            return Ok((
                database,
                Vec::from_iter((torn_bytes > 0).then(|| bytes - torn_bytes..bytes)),
            ));
        }
        Err(flaw) => flaw,
    };
    if let Some(read) = reference::read(file, &dictionary, &|_| {}) {
        contents.add_all(read.facts);
        return Ok((contents.database, Vec::from_iter(Some(flaw.0 as u64..file.len() as u64))));
    }
    if file.len() < HEADER_BYTES || flaw.0 == 8 {
        return Err(flaw);
    }
    let frames = Frames(file, Header::unchecked(file).salt);
    let mut lost: Vec<Range<u64>> = Vec::new();
    let mut used = HEADER_BYTES;
    let mut use_up = |range: Range<usize>| {
        lost.extend((used < range.start).then_some(used as u64..range.start as u64));
        used = range.end;
    };
    // The start of the transaction being read, the end of its last frame, and its items.
    let mut open: Option<(usize, usize, Parts)> = None;
    let mut in_dump = Header::unchecked(file).has_dump;
    let mut sound_frames = 0;
    for frame in frames.sound_from(HEADER_BYTES) {
        sound_frames += 1;
        let mut parts = Parts::default();
        if parts.read(&file[frame.chunk.clone()], &dictionary).is_err() {
            continue;
        }
        in_dump &= !frame.first || matches!(parts.head, Some(Head::Image { .. }));
        if in_dump && parts.writes.is_empty() {
            contents.add_all(parts.visible.iter().map(plain).collect());
            use_up(frame.start..frame.chunk.end);
            continue;
        }
        open = match open.take() {
            _ if frame.first => Some((frame.start, frame.chunk.end, parts)),
            Some((start, end, mut earlier)) if end == frame.start => {
                earlier.append(parts);
                Some((start, frame.chunk.end, earlier))
            }
            _ => None,
        };
        if let Some((start, end, parts)) = open.take_if(|_| frame.last) {
            contents.database.0.apply(by_value(parts));
            use_up(start..end);
        }
    }
    use_up(file.len()..file.len());
    if sound_frames == 0 { Err(flaw) } else { Ok((contents.database, lost)) }
}

fn plain(row: &Fact) -> Fact {
    Fact::new(row.terms().clone())
}

/// The changes of any record as a local transaction: after a gap, dots no longer mean anything.
fn by_value(parts: Parts) -> Input {
    let mut writes = parts.writes;
    writes.extend(parts.visible.iter().map(|row| Write::Add(plain(row))));
    writes.extend(parts.history.iter().filter_map(|entry| match entry {
        Entry::Added(row) => Some(Write::Add(plain(row))),
        Entry::Removed(row) => Some(Write::Remove(plain(row))),
        Entry::Commit(..) => None,
    }));
    Input::of_writes(writes)
}
