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
    fn push(
        &mut self,
        offset: usize,
        write: fn(Fact) -> Write,
        terms: [Value; 3],
    ) -> Result<(), Flaw> {
        let portable = terms.iter().try_for_each(check_portable);
        portable.map_err(|fault| (offset, fault.message().to_owned()))?;
        self.writes.push(write(Fact::new(terms.map(|value| self.dictionary.intern(value)))));
        (self.progress)(offset as u64);
        Ok(())
    }

    /// Replays them as the reference does, which tells `(U16) 1` from `(U8) 1`.
    fn outcome(self) -> Vec<Fact> {
        if self.writes.iter().all(|write| matches!(write, Write::Add(_))) {
            return self.writes.into_iter().map(Write::into_fact).collect();
        }
        type Objects = BTreeMap<(Value, [kc3_lang::Sym; 3]), (usize, Fact)>;
        let mut held: BTreeMap<[Value; 2], Objects> = BTreeMap::new();
        for (order, write) in self.writes.into_iter().enumerate() {
            let [subject, predicate, object] = write.fact().terms().clone();
            let key = (object, write.fact().terms().each_ref().map(Value::type_name));
            let objects = held.entry([subject, predicate]).or_default();
            match write {
                Write::Add(fact) => _ = objects.entry(key).or_insert((order, fact)),
                Write::Remove(_) => _ = objects.remove(&key),
                Write::Replace(fact) => *objects = Objects::from([(key, (order, fact))]),
            }
        }
        let mut facts: Vec<_> = held.into_values().flat_map(Objects::into_values).collect();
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

/// Hands over the facts of a file that only adds some, a piece at a time. Gives `None`, perhaps
/// after some facts, for any other file or if `add` does: only reading it whole tells what it means.
pub fn stream_dump(
    mut input: impl BufRead,
    add: impl FnMut([Value; 3]) -> Option<()>,
) -> Option<()> {
    match input.fill_buf().ok()?.starts_with(binary::MAGIC) {
        true => binary::stream(input, add),
        false => text::stream(input, add),
    }
}
