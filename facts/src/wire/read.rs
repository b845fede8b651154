//! Decoding messages, which are not trusted.

use std::sync::Arc;

use hashbrown::HashSet;
use kc3_lang::Value;
use kc3_lang::codec::{Decoder, Malformed, Spellings};

use super::{flag, head, item};
use crate::base::Fact;
use crate::base::dictionary::Dictionary;
use crate::base::fact::{Dot, MAX_ID, Stamp};
use crate::base::limits::{CHUNK_BYTES, MAX_ORIGINS};
use crate::change::{Commit, Delta, Dump, Entry, Lineage, Mark, Origin, PeerState, Volume, Write};
use crate::index::{Order, Sorted};

type Decoded<T> = Result<T, Malformed>;

#[derive(Clone, Copy)]
pub(crate) enum Head {
    Transaction,
    Load,
    Remote,
    Merge,
    Share,
    Session(u64),
    Image { version: u64, last_id: u64, own: u64, shared: bool },
}

/// The items of a message, or of some of its chunks.
#[derive(Default)]
pub(crate) struct Items {
    pub head: Option<Head>,
    pub writes: Vec<Write>,
    pub origins: Vec<Origin>,
    pub visible: Vec<Fact>,
    pub shadows: Vec<Fact>,
    pub kept: Vec<Dot>,
    pub history: Vec<Entry>,
    /// As those of a [`Decoder`].
    pub is_literal: bool,
    pub spellings: Spellings,
}

struct Reader<'a> {
    input: Decoder<'a>,
    dictionary: &'a Dictionary,
    previous: Option<[Value; 2]>,
}

impl Reader<'_> {
    fn bounded(&mut self, least: u64, most: u64, what: &str) -> Decoded<u64> {
        match self.input.number()? {
            number if (least..=most).contains(&number) => Ok(number),
            _ => self.input.malformed(format!("{what} is out of range")),
        }
    }

    fn origin(&mut self) -> Decoded<u32> {
        Ok(self.bounded(0, MAX_ORIGINS as u64 - 1, "an origin")? as u32)
    }

    fn dot(&mut self) -> Decoded<Dot> {
        Ok(Dot { origin: self.origin()?, counter: self.bounded(1, MAX_ID, "a counter")? })
    }

    fn mark(&mut self) -> Decoded<Mark> {
        let commits = self.bounded(0, u64::MAX / 2, "a count of commits")?;
        Ok(Mark { commits, counter: self.bounded(0, MAX_ID, "a counter")? })
    }

    /// Reads a row that has all the flags of `needed`, and others only from `allowed`.
    fn row(&mut self, needed: u8, allowed: u8) -> Decoded<Fact> {
        let flags = self.input.byte()?;
        let allowed = allowed | needed | flag::SAME_SUBJECT | flag::SAME_PREDICATE;
        if flags & needed != needed || flags & !allowed != 0 {
            return self.input.malformed("a fact has flags that do not fit its place");
        }
        let has = |flag: u8| flags & flag != 0;
        let mut stamp = None;
        if has(flag::STAMP) {
            let priority = self.input.signed()? as i16;
            stamp = Some(Stamp { priority, time: self.bounded(1, u64::MAX, "a time")? });
        }
        let dot = if has(flag::DOT) { self.dot()? } else { Dot { origin: 0, counter: 0 } };
        let id = match (has(flag::ID), has(flag::OWN_ID)) {
            (true, _) => self.bounded(1, MAX_ID, "an id")?,
            (_, true) => dot.counter,
            _ => 0,
        };
        let mut term = |at: usize, repeats: bool| match &self.previous {
            Some(previous) if repeats => Ok(previous[at].clone()),
            None if repeats => self.input.malformed("the first fact refers to one before it"),
            _ => self.input.value().map(|value| self.dictionary.intern(value)),
        };
        let subject = term(0, has(flag::SAME_SUBJECT))?;
        let predicate = term(1, has(flag::SAME_PREDICATE))?;
        let terms = [subject.clone(), predicate.clone(), term(2, false)?];
        self.previous = Some([subject, predicate]);
        let is_plain = stamp.is_none() && id == dot.counter;
        let fact = if is_plain { Fact::new(terms) } else { Fact::wide(terms, dot.counter) };
        fact.identify(dot.origin, id);
        stamp.into_iter().for_each(|stamp| fact.set_stamp(stamp));
        Ok(fact)
    }

    fn head(&mut self, tag: u8) -> Decoded<Head> {
        Ok(match tag {
            head::TRANSACTION => Head::Transaction,
            head::LOAD => Head::Load,
            head::REMOTE => Head::Remote,
            head::MERGE => Head::Merge,
            head::SHARE => Head::Share,
            head::SESSION => Head::Session(self.input.number()?),
            head::IMAGE => Head::Image {
                version: self.input.number()?,
                last_id: self.input.number()?,
                own: self.input.number()?,
                shared: self.input.number()? != 0,
            },
            _ => return self.input.malformed(format!("{tag} is not the tag of an item")),
        })
    }
}

impl Items {
    /// Adds the items of a chunk.
    pub fn read(&mut self, chunk: &[u8], dictionary: &Dictionary) -> Decoded<()> {
        let mut reader = Reader { input: Decoder::new(chunk), dictionary, previous: None };
        (reader.input.is_literal, reader.input.spellings) = (self.is_literal, self.spellings);
        while !reader.input.is_at_end() {
            if reader.input.offset() >= CHUNK_BYTES {
                return reader.input.malformed("a chunk goes on past its size");
            }
            match reader.input.byte()? {
                item::ADD => self.writes.push(Write::Add(reader.row(0, 0)?)),
                item::REMOVE => self.writes.push(Write::Remove(reader.row(0, 0)?)),
                item::REPLACE => self.writes.push(Write::Replace(reader.row(flag::STAMP, 0)?)),
                item::ORIGIN if self.origins.len() < MAX_ORIGINS => {
                    let (name, seen) = (reader.input.number()?, reader.mark()?);
                    // With a greater floor no peer would ever count as having caught up.
                    let floor = reader.bounded(0, seen.commits, "the floor of a history")?;
                    self.origins.push(Origin { name, seen, floor });
                }
                item::VISIBLE => {
                    let allowed = flag::STAMP | flag::ID | flag::OWN_ID;
                    self.visible.push(reader.row(flag::DOT, allowed)?);
                }
                item::SHADOW => self.shadows.push(reader.row(flag::DOT, flag::STAMP)?),
                item::KEPT => self.kept.push(reader.dot()?),
                item::ADDED => self.history.push(Entry::Added(reader.row(flag::DOT, flag::STAMP)?)),
                item::REMOVED => {
                    self.history.push(Entry::Removed(reader.row(flag::DOT, flag::STAMP)?));
                }
                item::COMMIT => self.history.push(Entry::Commit(reader.origin()?, reader.mark()?)),
                tag => {
                    if self.head.replace(reader.head(tag)?).is_some() {
                        return reader.input.malformed("a message has two heads");
                    }
                }
            }
        }
        self.spellings = reader.input.spellings;
        Ok(())
    }

    /// Adds the items of the chunks that follow.
    pub fn append(&mut self, later: Items) {
        self.head = self.head.or(later.head);
        self.writes.extend(later.writes);
        self.origins.extend(later.origins);
        self.visible.extend(later.visible);
        self.shadows.extend(later.shadows);
        self.kept.extend(later.kept);
        self.history.extend(later.history);
        self.spellings.has_unusual |= later.spellings.has_unusual;
        self.spellings.merged_keys += later.spellings.merged_keys;
    }

    /// The facts that the message mentions, and one row at least.
    pub fn volume(&self) -> Volume {
        let facts = self.writes.iter().map(Write::fact).chain(&self.visible).chain(&self.shadows);
        let weight = Volume::of(facts.chain(self.history.iter().filter_map(Entry::fact))).weight;
        let state = self.visible.len() + self.shadows.len() + self.kept.len();
        Volume { rows: (self.writes.len() + state + self.history.len()).max(1) as u64, weight }
    }

    /// Whether it is a transaction of one database, and nothing else.
    pub fn is_transaction(&self) -> bool {
        let has_others = !(self.origins.is_empty()
            && self.history.is_empty()
            && self.kept.is_empty()
            && self.visible.is_empty()
            && self.shadows.is_empty());
        !has_others
            && match self.head {
                Some(Head::Transaction) => true,
                Some(Head::Load) => self.writes.iter().all(|write| matches!(write, Write::Add(_))),
                _ => false,
            }
    }

    /// Checks what no single item shows.
    fn check(&self) -> Result<(), &'static str> {
        let rows = self.visible.iter().chain(&self.shadows).map(Fact::dot);
        let is_seen = |dot: Dot| {
            let origin = self.origins.get(dot.origin as usize);
            origin.is_some_and(|origin| dot.counter <= origin.seen.counter)
        };
        if !rows.chain(self.kept.iter().copied()).all(is_seen)
            || self.history.iter().any(|entry| entry.origin() as usize >= self.origins.len())
        {
            return Err("a fact has an origin that is not declared");
        }
        if self.history.last().is_some_and(|entry| entry.fact().is_some()) {
            return Err("a transaction has no end");
        }
        if self.origins.len() > 1 {
            let names: HashSet<u64> = self.origins.iter().map(|origin| origin.name).collect();
            if names.len() < self.origins.len() || names.len() > MAX_ORIGINS {
                return Err("an origin is declared twice");
            }
        }
        Ok(())
    }

    pub fn into_dump(self) -> Result<Dump, &'static str> {
        self.check()?;
        let Some(Head::Image { version, last_id, own, shared }) = self.head else {
            return Err("the first record is not a dump");
        };
        if own >= self.origins.len() as u64
            || last_id > MAX_ID / 2
            || version > u64::MAX / 2
            || self.visible.iter().any(|row| !(1..=last_id).contains(&row.id()))
        {
            return Err("the counters of the dump do not fit its facts");
        }
        let mut lineage = Lineage::of(self.origins, own as u32);
        lineage.shared = shared;
        lineage.remember(self.history);
        self.shadows.into_iter().for_each(|row| lineage.hide(row));
        let (mut sorted, mut facts) = (Sorted::new(&self.visible), self.visible);
        if sorted.by_object.len() < facts.len() {
            facts = hide_equals(facts, &mut lineage);
            sorted = Sorted::new(&facts);
        }
        Ok(Dump { version, last_id, facts, sorted, lineage })
    }

    pub fn into_commit(self) -> Result<Commit, &'static str> {
        self.check()?;
        let Items { head, writes, origins, visible, shadows, kept, history, .. } = self;
        Ok(match head.ok_or("a message has no head")? {
            Head::Transaction => Commit::of_writes(writes),
            Head::Load if writes.iter().all(|write| matches!(write, Write::Add(_))) => {
                Commit::load(writes.into_iter().map(Write::into_fact).collect())
            }
            Head::Remote => {
                let names = Arc::new(origins.iter().map(|origin| origin.name).collect());
                Commit::Remote(Box::new(Delta { names, entries: history }))
            }
            Head::Merge if visible.iter().all(|row| row.id() == 0) => {
                let sorted = Sorted::new(&visible);
                Commit::Merge(Box::new(PeerState { origins, visible, sorted, shadows, kept }))
            }
            Head::Share => Commit::Share,
            Head::Session(name) => Commit::Session(name),
            Head::Load | Head::Merge | Head::Image { .. } => {
                return Err("a record is out of place");
            }
        })
    }
}

/// Keeps one of each set of equal facts, as a merge would. An earlier release may have told apart
/// values that are equal now, such as structs whose keys are in another order.
fn hide_equals(mut facts: Vec<Fact>, lineage: &mut Lineage) -> Vec<Fact> {
    facts.sort_by(|a, b| {
        Order::Spo.compare(a, b).then_with(|| lineage.rank(b).cmp(&lineage.rank(a)))
    });
    facts.dedup_by(|later, first| {
        let is_equal = later.terms() == first.terms();
        if is_equal && lineage.shared {
            lineage.hide(later.clone());
        }
        is_equal
    });
    facts
}
