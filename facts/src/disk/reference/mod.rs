//! The text and binary files of the reference implementation, KC3 0.1.17. They are only read.

mod binary;
mod text;

use std::collections::BTreeMap;
use std::io::BufRead;

use kc3_lang::Value;
use kc3_lang::codec::check_portable;

use super::Format;
use super::frame::Flaw;
use crate::base::Fact;
use crate::base::dictionary::Dictionary;
use crate::change::Write;

pub(crate) struct Read {
    pub format: Format,
    /// The facts after all changes up to the flaw, in the order added.
    pub facts: Vec<Fact>,
    pub torn_bytes: usize,
    pub flaw: Option<Flaw>,
}

/// The changes of a file, in order.
struct Changes<'a> {
    writes: Vec<Write>,
    dictionary: &'a Dictionary,
    progress: &'a dyn Fn(u64),
}

impl Changes<'_> {
    fn push(&mut self, offset: usize, write: Verb, terms: [Value; 3]) -> Result<(), Flaw> {
        let portable = terms.iter().try_for_each(check_portable);
        portable.map_err(|fault| (offset, fault.message().to_owned()))?;
        self.writes.push(write(Fact::new(terms.map(|value| self.dictionary.intern(value)))));
        (self.progress)(offset as u64);
        Ok(())
    }

    fn outcome(self) -> Vec<Fact> {
        if self.writes.iter().all(|write| matches!(write, Write::Add(_))) {
            return self.writes.into_iter().map(Write::into_fact).collect();
        }
        let mut replay = Replay::default();
        self.writes.into_iter().for_each(|write| replay.apply(write));
        replay.into_facts()
    }
}

type Objects = BTreeMap<(Value, [kc3_lang::Sym; 3]), (usize, Fact)>;

/// The facts that hold so far. As the reference does, it tells `(U16) 1` from `(U8) 1`.
#[derive(Default)]
struct Replay {
    held: BTreeMap<[Value; 2], Objects>,
    writes: usize,
}

impl Replay {
    fn apply(&mut self, write: Write) {
        self.writes += 1;
        let [subject, predicate, object] = write.fact().to_terms();
        let key = (object, write.fact().terms().map(Value::type_name));
        let owner = [subject, predicate];
        let objects = self.held.entry(owner.clone()).or_default();
        match write {
            Write::Add(fact) => _ = objects.entry(key).or_insert((self.writes, fact)),
            Write::Remove(_) => _ = objects.remove(&key),
            Write::Replace(fact) => *objects = Objects::from([(key, (self.writes, fact))]),
        }
        if objects.is_empty() {
            self.held.remove(&owner);
        }
    }

    /// In the order added.
    fn into_facts(self) -> Vec<Fact> {
        let mut facts: Vec<_> = self.held.into_values().flat_map(Objects::into_values).collect();
        facts.sort_unstable_by_key(|(order, _)| *order);
        facts.into_iter().map(|(_, fact)| fact).collect()
    }
}

/// `None` if the file is in neither form.
pub(crate) fn read(file: &[u8], dictionary: &Dictionary, progress: &dyn Fn(u64)) -> Option<Read> {
    let mut changes = Changes { writes: Vec::new(), dictionary, progress };
    let (format, end) = if file.starts_with(binary::MAGIC) {
        (Format::ReferenceBinary, binary::read(file, &mut changes))
    } else if text::is_text(file) {
        (Format::ReferenceText, text::read(file, &mut changes).map(|()| file.len()))
    } else {
        return None;
    };
    let torn_bytes = end.as_ref().map_or(0, |end| file.len() - end);
    Some(Read { format, facts: changes.outcome(), torn_bytes, flaw: end.err() })
}

/// What makes a fact a change.
type Verb = fn(Fact) -> Write;

/// Hands over the changes a piece at a time. `None` if anything is amiss, or if `change` gives that.
fn stream(
    mut input: impl BufRead,
    mut change: impl FnMut(Verb, [Value; 3]) -> Option<()>,
) -> Option<()> {
    let checked = |verb: Verb, terms: [Value; 3]| {
        terms.iter().try_for_each(check_portable).ok().and_then(|()| change(verb, terms))
    };
    match input.fill_buf().ok()?.starts_with(binary::MAGIC) {
        true => binary::stream(input, checked),
        false => text::stream(input, checked),
    }
}

/// Hands over the facts of a file that only adds some, a piece at a time. Gives `None`, perhaps
/// after some facts, for any other file or if `add` does.
pub fn stream_dump(
    input: impl BufRead,
    mut add: impl FnMut([Value; 3]) -> Option<()>,
) -> Option<()> {
    stream(input, |verb, terms| match verb(Fact::new(terms)) {
        Write::Add(fact) => add(fact.to_terms()),
        _ => None,
    })
}

/// The facts that hold at the end of a sound file, which is read in pieces. Only those take memory.
pub fn replay_dump(input: impl BufRead) -> Option<Vec<Fact>> {
    let mut replay = Replay::default();
    stream(input, |verb, terms| {
        replay.apply(verb(Fact::new(terms)));
        Some(())
    })?;
    Some(replay.into_facts())
}
