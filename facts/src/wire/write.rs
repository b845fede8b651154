//! Encoding messages.

use hashbrown::HashMap;
use kc3_lang::codec::Encoder;

use super::{flag, head, item};
use crate::base::fact::Dot;
use crate::base::limits::CHUNK_BYTES;
use crate::base::{Error, Fact, Result};
use crate::change::{Commit, Delta, Entry, Image, Mark, Origin, Volume, Write};

/// Takes a chunk, and whether it is the last of its message.
pub(crate) type Send<'a> = &'a mut dyn FnMut(&[u8], bool) -> Result<()>;

/// A whole message in memory.
pub(crate) struct Chunks {
    pub chunks: Vec<Vec<u8>>,
    pub volume: Volume,
}

impl Chunks {
    /// The record of a file from which on structs are equal in any order of their keys, and times
    /// by their instant. Release 43f28d9 skips it as a seal.
    pub fn equality_mark() -> Chunks {
        Chunks { chunks: vec![Vec::new(); 2], volume: Volume::default() }
    }

    pub fn of(commit: &Commit) -> Result<Chunks> {
        let mut chunks = Vec::new();
        write_commit(commit, &mut |chunk, _| {
            chunks.push(chunk.to_vec());
            Ok(())
        })?;
        Ok(Chunks { chunks, volume: commit.volume() })
    }
}

/// What a row says of the addition that it stands for.
#[derive(Clone, Copy)]
enum Identity {
    None,
    Dot(Dot),
    DotAndId(Dot),
}

struct Writer<'a> {
    out: Encoder,
    /// The row before, in this chunk.
    previous: Option<Fact>,
    send: Send<'a>,
}

impl<'a> Writer<'a> {
    fn new(head: u8, send: Send<'a>) -> Writer<'a> {
        let mut out = Encoder::default();
        out.byte(head);
        Writer { out, previous: None, send }
    }

    fn item(&mut self, tag: u8, numbers: &[u64]) -> Result<()> {
        if self.out.bytes().len() >= CHUNK_BYTES {
            (self.send)(self.out.bytes(), false)?;
            self.out.clear();
            self.previous = None;
        }
        self.out.byte(tag);
        numbers.iter().for_each(|number| self.out.number(*number));
        Ok(())
    }

    fn row(&mut self, tag: u8, fact: &Fact, identity: Identity) -> Result<()> {
        self.item(tag, &[])?;
        let terms = fact.terms();
        let repeats =
            |at: usize| self.previous.as_ref().is_some_and(|row| row.term(at).identical(terms[at]));
        let (same_subject, same_predicate, stamp) = (repeats(0), repeats(1), fact.stamp());
        let flags = (u8::from(same_subject) * flag::SAME_SUBJECT)
            | (u8::from(same_predicate) * flag::SAME_PREDICATE)
            | (u8::from(stamp.is_some()) * flag::STAMP)
            | match identity {
                Identity::None => 0,
                Identity::Dot(_) => flag::DOT,
                Identity::DotAndId(dot) if dot.counter == fact.id() => flag::DOT | flag::OWN_ID,
                Identity::DotAndId(_) => flag::DOT | flag::ID,
            };
        let out = &mut self.out;
        out.byte(flags);
        if let Some(stamp) = stamp {
            out.signed(stamp.priority.into());
            out.number(stamp.time);
        }
        if let Identity::Dot(dot) | Identity::DotAndId(dot) = identity {
            out.number(dot.origin.into());
            out.number(dot.counter);
        }
        if flags & flag::ID != 0 {
            out.number(fact.id());
        }
        for (value, left_out) in terms.iter().zip([same_subject, same_predicate, false]) {
            if !left_out {
                out.value(value).map_err(Error::NotPortable)?;
            }
        }
        if !(same_subject && same_predicate) {
            self.previous = Some(fact.clone());
        }
        Ok(())
    }

    fn origin(&mut self, origin: &Origin) -> Result<()> {
        self.item(
            item::ORIGIN,
            &[origin.name, origin.seen.commits, origin.seen.counter, origin.floor],
        )
    }

    /// Writes an entry of history whose origin has the index `origin` in this message.
    fn entry(&mut self, entry: &Entry, origin: u32) -> Result<()> {
        let identity = |fact: &Fact| Identity::Dot(Dot { origin, ..fact.dot() });
        match entry {
            Entry::Added(fact) => self.row(item::ADDED, fact, identity(fact)),
            Entry::Removed(fact) => self.row(item::REMOVED, fact, identity(fact)),
            Entry::Commit(_, mark) => {
                self.item(item::COMMIT, &[origin.into(), mark.commits, mark.counter])
            }
        }
    }

    fn kept(&mut self, dot: Dot) -> Result<()> {
        self.item(item::KEPT, &[dot.origin.into(), dot.counter])
    }

    fn finish(self) -> Result<()> {
        (self.send)(self.out.bytes(), true)
    }
}

fn write_commit(commit: &Commit, send: Send) -> Result<()> {
    let mut writer;
    match commit {
        Commit::Local { writes, .. } => {
            writer = Writer::new(head::TRANSACTION, send);
            for write in writes {
                let tag = match write {
                    Write::Add(_) => item::ADD,
                    Write::Remove(_) => item::REMOVE,
                    Write::Replace(_) => item::REPLACE,
                };
                writer.row(tag, write.fact(), Identity::None)?;
            }
        }
        Commit::Load(load) => {
            writer = Writer::new(head::LOAD, send);
            load.0.iter().try_for_each(|fact| writer.row(item::ADD, fact, Identity::None))?;
        }
        Commit::Remote(delta) => return write_delta(delta, send),
        Commit::Merge(state) => {
            writer = Writer::new(head::MERGE, send);
            state.origins.iter().try_for_each(|origin| writer.origin(origin))?;
            for (tag, rows) in [(item::VISIBLE, &state.visible), (item::SHADOW, &state.shadows)] {
                rows.iter().try_for_each(|row| writer.row(tag, row, Identity::Dot(row.dot())))?;
            }
            state.kept.iter().try_for_each(|dot| writer.kept(*dot))?;
        }
        Commit::Share => writer = Writer::new(head::SHARE, send),
        Commit::Session(name) => {
            writer = Writer::new(head::SESSION, send);
            writer.out.number(*name);
        }
    }
    writer.finish()
}

/// Names only the origins that the transactions use.
pub(crate) fn write_delta(delta: &Delta, send: Send) -> Result<()> {
    let mut writer = Writer::new(head::REMOTE, send);
    let mut named: HashMap<u32, u32> = HashMap::new();
    for entry in &delta.entries {
        let (origin, next) = (entry.origin(), named.len() as u32);
        let index = *named.entry(origin).or_insert(next);
        if index == next {
            let name = delta.names[origin as usize];
            writer.origin(&Origin { name, seen: Mark::default(), floor: 0 })?;
        }
        writer.entry(entry, index)?;
    }
    writer.finish()
}

/// Writes a state for a peer that has seen each origin's additions up to its entry in `counters`.
pub(crate) fn write_state(image: &Image, counters: &[u64], send: Send) -> Result<()> {
    let mut writer = Writer::new(head::MERGE, send);
    image.origins.iter().try_for_each(|origin| writer.origin(origin))?;
    let visible = image.facts.rows().map(|row| (item::VISIBLE, row));
    for (tag, row) in visible.chain(image.shadows.iter().map(|row| (item::SHADOW, row.clone()))) {
        match row.dot() {
            dot if dot.counter <= counters[dot.origin as usize] => writer.kept(dot)?,
            dot => writer.row(tag, &row, Identity::Dot(dot))?,
        }
    }
    writer.finish()
}

pub(crate) fn write_image(image: &Image, send: Send) -> Result<()> {
    let mut writer = Writer::new(head::IMAGE, send);
    for number in [image.facts.version(), image.last_id, image.own.into(), image.shared.into()] {
        writer.out.number(number);
    }
    image.origins.iter().try_for_each(|origin| writer.origin(origin))?;
    for row in image.facts.rows() {
        writer.row(item::VISIBLE, &row, Identity::DotAndId(row.dot()))?;
    }
    for row in &image.shadows {
        writer.row(item::SHADOW, row, Identity::Dot(row.dot()))?;
    }
    image.history.iter().try_for_each(|entry| writer.entry(entry, entry.origin()))?;
    writer.finish()
}
