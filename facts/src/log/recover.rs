//! From the bytes of a file to a database. Nothing here writes.
//!
//! Release 43f28d9 told apart structs that are equal now. Where its records hold such, they are
//! replayed as it would, or the removal of one would take the other along.

use std::ops::Range;
use std::path::Path;

use kc3_lang::codec::Malformed;
use rayon::prelude::*;

use crate::base::dictionary::Dictionary;
use crate::base::{Error, Fact};
use crate::change::{Commit, Entry, Volume, Write};
use crate::disk::frame::{Flaw, Frames, HEADER_BYTES, Header, MAGIC, VERSION};
use crate::disk::{Format, Options, damaged, reference};
use crate::engine::{Engine, Mode};
use crate::wire::{Head, Items, write_image};

/// Chunks that are decoded side by side, between two reports of progress.
const CHUNKS_AT_ONCE: usize = 32;

/// What a file holds.
pub(crate) struct Recovered {
    pub engine: Engine,
    pub format: Format,
    pub bytes: u64,
    /// The bytes of the dump at its start.
    pub dump_bytes: u64,
    /// The transactions after the dump.
    pub transactions: u64,
    /// The bytes at the end that are what a crash left of a write.
    pub torn_bytes: u64,
    /// Facts, and entries of maps, that gave way to others that are equal to them now.
    pub merged: usize,
    /// Whether it has the [mark of equality](crate::wire::Chunks::equality_mark).
    pub(super) is_marked: bool,
    /// Whether transactions before that mark have to be replayed with literal structs.
    pub(super) is_literal: bool,
    /// `None` if the file is empty or not ours.
    pub(super) header: Option<Header>,
    /// The facts written in the file, whether or not they still hold.
    pub(super) volume: Volume,
    /// How much of the file its own frames show to be on the disk.
    pub(super) flushed: usize,
}

impl Recovered {
    /// Reads the bytes of the file at `path`.
    pub fn of(
        bytes: &[u8],
        path: &Path,
        options: &Options,
        dictionary: &Dictionary,
    ) -> crate::base::Result<Recovered> {
        let progress =
            |done| options.progress.iter().for_each(|tell| tell(done, bytes.len() as u64));
        recover(bytes, dictionary, &progress).map_err(|flaw| damaged(path, flaw))
    }

    fn empty(format: Format, file: &[u8]) -> Recovered {
        Recovered {
            engine: replaying(Engine::new()),
            format,
            bytes: file.len() as u64,
            dump_bytes: 0,
            transactions: 0,
            torn_bytes: 0,
            merged: 0,
            is_marked: false,
            is_literal: false,
            header: None,
            volume: Volume::default(),
            flushed: 0,
        }
    }

    fn add_all(&mut self, facts: Vec<Fact>) {
        self.engine.apply(Commit::load(facts));
    }

    fn start_from(&mut self, items: Items) -> Result<(), &'static str> {
        let named = items.visible.len() + items.spellings.merged_keys;
        let dump = items.into_dump()?;
        self.merged += named - dump.facts.len();
        self.engine = replaying(Engine::of_dump(dump));
        Ok(())
    }

    /// Turns literal structs into usual ones.
    fn respell(&mut self, dictionary: &Dictionary) -> Result<(), String> {
        let mut items = Items::default();
        let mut take = |chunk: &[u8], _| {
            items.read(chunk, dictionary).map_err(|flaw| Error::Io(flaw.to_string()))
        };
        write_image(&self.engine.image(true), &mut take).map_err(|error| error.to_string())?;
        Ok(self.start_from(items)?)
    }
}

/// Makes commits count as they did when they were logged.
fn replaying(engine: Engine) -> Engine {
    engine.configure(|serial| serial.sink_mode = Mode(Mode::SERIAL));
    engine
}

fn decode(
    file: &[u8],
    chunks: &[Range<usize>],
    dictionary: &Dictionary,
    is_literal: bool,
    progress: &dyn Fn(u64),
) -> Result<Items, Flaw> {
    let read = |chunk: &Range<usize>| {
        let mut items = Items { is_literal, ..Items::default() };
        let flaw = |Malformed { offset, cause }| (chunk.start + offset, cause);
        items.read(&file[chunk.clone()], dictionary).map_err(flaw).map(|()| items)
    };
    let mut items = read(&chunks[0])?;
    for some in chunks[1..].chunks(CHUNKS_AT_ONCE) {
        for later in some.par_iter().map(read).collect::<Vec<_>>() {
            items.append(later?);
        }
        progress(some[some.len() - 1].end as u64);
    }
    Ok(items)
}

fn foreign() -> Flaw {
    (0, "it is no Facts database: it has neither our header nor the reference's".into())
}

/// Reads a file of any format. `progress` is told how many bytes are done.
fn recover(
    file: &[u8],
    dictionary: &Dictionary,
    progress: &dyn Fn(u64),
) -> Result<Recovered, Flaw> {
    let mut contents = Recovered::empty(Format::Native(VERSION), file);
    if Header::is_torn(file) {
        contents.torn_bytes = contents.bytes;
    } else if file.starts_with(MAGIC) {
        replay(&mut contents, file, dictionary, progress)?;
        if contents.is_literal {
            contents = Recovered { is_literal: true, ..Recovered::empty(contents.format, file) };
            replay(&mut contents, file, dictionary, progress)?;
        }
    } else {
        let read = reference::read(file, dictionary, progress).ok_or_else(foreign)?;
        read.flaw.map_or(Ok(()), Err)?;
        (contents.format, contents.torn_bytes) = (read.format, read.torn_bytes as u64);
        contents.add_all(read.facts);
    }
    Ok(contents)
}

fn replay(
    contents: &mut Recovered,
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
    let (mut for_literals, mut has_unusual) = (contents.is_literal.then(Dictionary::new), false);
    while let Some(frame) = frames.at(sound) {
        if frame.first != chunks.is_empty() {
            return Err((sound, "the file is damaged: a frame is out of place".into()));
        }
        (sound, contents.flushed) = (frame.chunk.end, contents.flushed.max(frame.flushed));
        chunks.push(frame.chunk);
        if !frame.last {
            continue;
        }
        if !chunks[0].is_empty() {
            let dictionary = for_literals.as_ref().unwrap_or(dictionary);
            let items = decode(file, &chunks, dictionary, for_literals.is_some(), progress)?;
            has_unusual |= items.spellings.has_unusual;
            let flaw = |cause: &str| (whole, cause.to_owned());
            contents.volume = contents.volume + items.volume();
            if std::mem::take(&mut awaits_dump) {
                contents.start_from(items).map_err(flaw)?;
                (contents.dump_bytes, contents.flushed) = (sound as u64, sound);
            } else {
                let commit = items.into_commit().map_err(flaw)?;
                contents.transactions +=
                    u64::from(!matches!(commit, Commit::Share | Commit::Session(_)));
                contents.is_literal |= has_unusual && !contents.is_marked;
                contents.engine.apply(commit);
            }
            progress(sound as u64);
        } else if chunks.len() > 1 {
            contents.is_marked = true;
            if for_literals.take().is_some() {
                contents.respell(dictionary).map_err(|cause| (whole, cause))?;
            }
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
    if for_literals.is_some() {
        contents.respell(dictionary).map_err(|cause| (whole, cause))?;
    }
    contents.torn_bytes = (file.len() - whole) as u64;
    Ok(())
}

/// Reads all that is sound in a damaged file. Gives the facts, and the ranges of bytes left out.
///
/// Of a damaged dump the sound chunks count; of a damaged transaction, nothing.
pub(crate) fn salvage(file: &[u8]) -> Result<(Engine, Vec<Range<u64>>), Flaw> {
    let mut contents = Recovered::empty(Format::Native(VERSION), file);
    let dictionary = Dictionary::new();
    let flaw = match recover(file, &dictionary, &|_| {}) {
        Ok(Recovered { engine, bytes, torn_bytes, .. }) => {
            return Ok((
                engine,
                Vec::from_iter((torn_bytes > 0).then(|| bytes - torn_bytes..bytes)),
            ));
        }
        Err(flaw) => flaw,
    };
    if let Some(read) = reference::read(file, &dictionary, &|_| {}) {
        contents.add_all(read.facts);
        return Ok((contents.engine, Vec::from_iter(Some(flaw.0 as u64..file.len() as u64))));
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
    let mut open: Option<(usize, usize, Items)> = None;
    let mut in_dump = Header::unchecked(file).has_dump;
    let mut sound_frames = 0;
    for frame in frames.sound_from(HEADER_BYTES) {
        sound_frames += 1;
        let mut items = Items::default();
        if items.read(&file[frame.chunk.clone()], &dictionary).is_err() {
            continue;
        }
        in_dump &= !frame.first || matches!(items.head, Some(Head::Image { .. }));
        if in_dump && items.writes.is_empty() {
            contents.add_all(items.visible.iter().map(plain).collect());
            use_up(frame.start..frame.chunk.end);
            continue;
        }
        open = match open.take() {
            _ if frame.first => Some((frame.start, frame.chunk.end, items)),
            Some((start, end, mut earlier)) if end == frame.start => {
                earlier.append(items);
                Some((start, frame.chunk.end, earlier))
            }
            _ => None,
        };
        if let Some((start, end, items)) = open.take_if(|_| frame.last) {
            contents.engine.apply(by_value(items));
            use_up(start..end);
        }
    }
    use_up(file.len()..file.len());
    if sound_frames == 0 { Err(flaw) } else { Ok((contents.engine, lost)) }
}

fn plain(row: &Fact) -> Fact {
    Fact::new(row.to_terms())
}

/// The changes of any record as a local transaction: after a gap, dots no longer mean anything.
fn by_value(items: Items) -> Commit {
    let mut writes = items.writes;
    writes.extend(items.visible.iter().map(|row| Write::Add(plain(row))));
    writes.extend(items.history.iter().filter_map(|entry| match entry {
        Entry::Added(row) => Some(Write::Add(plain(row))),
        Entry::Removed(row) => Some(Write::Remove(plain(row))),
        Entry::Commit(..) => None,
    }));
    Commit::of_writes(writes)
}
