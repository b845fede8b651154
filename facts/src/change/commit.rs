//! The commit record.

use kc3_lang::codec::check_storable;

use super::{Entry, Footprint, Origin, Touch, Volume, Write, Writes};
use crate::base::fact::{Dot, Stamp};
use crate::base::limits::BULK_WRITES;
use crate::base::stripes::stripe_bit;
use crate::base::{Error, Fact, Result};
use crate::index::Sorted;

/// One commit, as the log and the cluster carry it.
pub(crate) enum Commit {
    /// A transaction of this database. Its replacements are stamped.
    Local { writes: Vec<Write>, stripes: u64 },
    /// A transaction that only adds, and adds much.
    Load(Box<(Vec<Fact>, Sorted)>),
    /// Transactions of peers.
    Remote(Box<Delta>),
    /// All that a peer holds.
    Merge(Box<PeerState>),
    /// From here on the database has peers.
    Share,
    /// From here on its own additions have this origin.
    Session(u64),
}

/// Whole transactions, in causal order. Origins are indexes into `names`.
pub(crate) struct Delta {
    pub names: std::sync::Arc<Vec<u64>>,
    pub entries: Vec<Entry>,
}

/// All that a peer holds. Origins are indexes into `origins`.
pub(crate) struct PeerState {
    pub origins: Vec<Origin>,
    pub visible: Vec<Fact>,
    pub sorted: Sorted,
    pub shadows: Vec<Fact>,
    /// The additions that it holds and knows the receiver to have seen.
    pub kept: Vec<Dot>,
}

impl Delta {
    pub fn facts(&self) -> impl Iterator<Item = &Fact> {
        self.entries.iter().filter_map(Entry::fact)
    }
}

impl Commit {
    #[inline]
    pub fn local(writes: Writes, now: impl Fn() -> Stamp) -> Commit {
        let stripes = writes.stripes();
        let writes = writes.into_list();
        if writes.len() >= BULK_WRITES && writes.iter().all(|w| matches!(w, Write::Add(_))) {
            let mut facts: Vec<Fact> = writes.into_iter().map(Write::into_fact).collect();
            facts.shrink_to_fit();
            return Commit::load(facts);
        }
        let mut stamp = None;
        for write in &writes {
            if let Write::Replace(fact) = write {
                fact.set_stamp(*stamp.get_or_insert_with(&now));
            }
        }
        Commit::Local { writes, stripes }
    }

    pub fn of_writes(writes: Vec<Write>) -> Commit {
        let stripes = writes.iter().fold(0, |set, write| set | stripe_bit(write.fact()));
        Commit::Local { writes, stripes }
    }

    pub fn load(facts: Vec<Fact>) -> Commit {
        let sorted = Sorted::new(&facts);
        Commit::Load(Box::new((facts, sorted)))
    }

    /// The stripes that it may write. `None` if it merges into all indexes at once.
    #[inline]
    pub fn stripes(&self) -> Option<u64> {
        match self {
            Commit::Local { stripes, .. } => Some(*stripes),
            Commit::Remote(delta) => {
                Some(delta.facts().fold(0, |set, fact| set | stripe_bit(fact)))
            }
            Commit::Load(_) | Commit::Merge(_) | Commit::Share | Commit::Session(_) => None,
        }
    }

    pub fn footprint(&self) -> Footprint {
        match self {
            Commit::Local { writes, .. } => Footprint::of(writes.iter().map(Write::touch)),
            // A stamped fact may hide or uncover a sibling.
            Commit::Remote(delta) => {
                Footprint::of(delta.facts().map(|fact| Touch::new(fact, fact.stamp().is_some())))
            }
            Commit::Load(_) | Commit::Merge(_) => Footprint::everything(),
            Commit::Share | Commit::Session(_) => Footprint::default(),
        }
    }

    /// Whether it is a transaction of this database.
    pub fn is_own(&self) -> bool {
        matches!(self, Commit::Local { .. } | Commit::Load(_))
    }

    /// The facts that it mentions, and one row at least.
    pub fn volume(&self) -> Volume {
        match self {
            Commit::Local { writes, .. } => Volume::of(writes.iter().map(Write::fact)),
            Commit::Load(load) => Volume::of(&load.0),
            Commit::Remote(delta) => {
                Volume { rows: delta.entries.len() as u64, ..Volume::of(delta.facts()) }
            }
            Commit::Merge(state) => {
                Volume::of(state.visible.iter().chain(&state.shadows))
                    + Volume::of_rows(state.kept.len())
            }
            Commit::Share | Commit::Session(_) => Volume::of_rows(1),
        }
    }

    /// The bytes of memory that it asks for. A peer's removals count against its additions,
    /// because they cannot come without them.
    pub fn growth(&self) -> u64 {
        match self {
            Commit::Local { writes, .. } => {
                let added = writes.iter().filter(|write| !matches!(write, Write::Remove(_)));
                Volume::of(added.map(Write::fact)).memory()
            }
            Commit::Load(load) => Volume::of(&load.0).memory(),
            Commit::Remote(delta) => {
                let change = |entry: &Entry| match entry {
                    Entry::Added(fact) => fact.memory() as i64,
                    Entry::Removed(fact) => -(fact.memory() as i64),
                    Entry::Commit(..) => 0,
                };
                delta.entries.iter().map(change).sum::<i64>().max(0) as u64
            }
            Commit::Merge(state) => Volume::of(state.visible.iter().chain(&state.shadows)).memory(),
            Commit::Share | Commit::Session(_) => 0,
        }
    }

    /// Refuses values that were written before the database had peers.
    pub fn check_portable(&self) -> Result<()> {
        let check = |fact: &Fact| fact.terms().into_iter().try_for_each(check_storable);
        match self {
            Commit::Local { writes, .. } => writes.iter().try_for_each(|write| check(write.fact())),
            Commit::Load(load) => load.0.iter().try_for_each(check),
            _ => Ok(()),
        }
        .map_err(Error::NotPortable)
    }
}
