//! What a database knows of where its facts came from.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::task::Waker;

use hashbrown::{HashMap, HashSet};
use kc3_lang::Value;

use super::Volume;
use crate::base::fact::{Dot, Stamp};
use crate::base::limits::{MIN_HISTORY, MIN_HISTORY_WEIGHT};
use crate::base::{Fact, fresh_name};

/// How far into an origin's writes a database has seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Mark {
    pub commits: u64,
    /// The greatest counter of a dot in those commits.
    pub counter: u64,
}

/// One session of one database: from its making or opening to its end.
#[derive(Clone, Copy)]
pub(crate) struct Origin {
    pub name: u64,
    pub seen: Mark,
    /// The history holds the origin's commits after this many.
    pub floor: u64,
}

/// An item of history. A transaction is its changes and then its `Commit`.
#[derive(Clone)]
pub(crate) enum Entry {
    Added(Fact),
    Removed(Fact),
    Commit(u32, Mark),
}

pub(crate) struct Lineage {
    pub origins: Vec<Origin>,
    /// The names of `origins`, to be shared with encoders.
    pub names: Arc<Vec<u64>>,
    by_name: HashMap<u64, u32>,
    pub own: u32,
    /// Whether the database has ever had peers. Until then the rest below stays empty.
    pub shared: bool,
    /// Additions that an equal fact hides.
    pub twins: BTreeMap<[Value; 3], Vec<Fact>>,
    /// Replacements that a concurrent one hides, by subject and predicate.
    pub losers: BTreeMap<[Value; 2], Vec<Fact>>,
    pub history: VecDeque<Entry>,
    /// That of the facts in the history.
    history_weight: u64,
    /// The entries that the history keeps however few the facts are.
    pub least_history: usize,
    /// Entries that have left the front of the history.
    pub forgotten: u64,
    /// Changes when the database learns something that the history does not show.
    pub epoch: u64,
    /// The changes of this session's commit under way.
    open: Vec<Entry>,
    pub waiting: Vec<Waker>,
}

pub(crate) fn siblings_key(fact: &Fact) -> [Value; 2] {
    [fact.subject().clone(), fact.predicate().clone()]
}

impl Lineage {
    pub fn new() -> Lineage {
        Lineage::of(vec![Origin { name: fresh_name(), seen: Mark::default(), floor: 0 }], 0)
    }

    pub fn of(origins: Vec<Origin>, own: u32) -> Lineage {
        Lineage {
            names: Arc::new(origins.iter().map(|origin| origin.name).collect()),
            by_name: origins.iter().zip(0..).map(|(origin, at)| (origin.name, at)).collect(),
            origins,
            own,
            shared: false,
            twins: BTreeMap::new(),
            losers: BTreeMap::new(),
            history: VecDeque::new(),
            history_weight: 0,
            least_history: MIN_HISTORY,
            forgotten: 0,
            epoch: 0,
            open: Vec::new(),
            waiting: Vec::new(),
        }
    }

    /// Takes the place of `old`, whose feeds must look afresh.
    pub fn succeed(mut self, old: &mut Lineage) {
        self.epoch = old.epoch + 1;
        old.wake();
        *old = self;
    }

    pub fn index_of(&mut self, name: u64) -> u32 {
        *self.by_name.entry(name).or_insert_with(|| {
            self.origins.push(Origin { name, seen: Mark::default(), floor: 0 });
            Arc::make_mut(&mut self.names).push(name);
            self.origins.len() as u32 - 1
        })
    }

    pub fn has(&self, name: u64, mark: Mark) -> bool {
        self.commits_of(name) >= mark.commits
    }

    pub fn commits_of(&self, name: u64) -> u64 {
        self.by_name.get(&name).map_or(0, |at| self.origins[*at as usize].seen.commits)
    }

    pub fn has_seen(&self, dot: Dot) -> bool {
        dot.counter <= self.origins[dot.origin as usize].seen.counter
    }

    pub fn start_session(&mut self, name: u64) {
        let own = &mut self.origins[self.own as usize];
        if own.seen.commits > 0 || self.by_name.contains_key(&name) {
            self.own = self.index_of(name);
            return;
        }
        // A session that wrote nothing leaves no trace.
        self.by_name.remove(&std::mem::replace(&mut own.name, name));
        self.by_name.insert(name, self.own);
        Arc::make_mut(&mut self.names)[self.own as usize] = name;
    }

    /// The rows that are in the set but not in the indexes.
    pub fn shadows(&self) -> impl Iterator<Item = &Fact> {
        self.twins.values().chain(self.losers.values()).flatten()
    }

    /// Of two rows that cannot both be shown, the higher one is.
    pub fn rank(&self, fact: &Fact) -> (Option<Stamp>, u64, u64) {
        let dot = fact.dot();
        (fact.stamp(), self.names[dot.origin as usize], dot.counter)
    }

    pub fn hide(&mut self, row: Fact) {
        match row.stamp() {
            Some(_) => self.losers.entry(siblings_key(&row)).or_default().push(row),
            None => self.twins.entry(row.to_terms()).or_default().push(row),
        }
    }

    pub fn record_added(&mut self, fact: Fact) {
        self.open.push(Entry::Added(fact));
    }

    /// Records the removal of a visible fact, and removes all that it hid.
    pub fn record_removed(&mut self, fact: &Fact) {
        self.open.push(Entry::Removed(fact.clone()));
        if !self.twins.is_empty() {
            let twins = self.twins.remove(&fact.to_terms());
            self.open.extend(twins.into_iter().flatten().map(Entry::Removed));
        }
        if !self.losers.is_empty() && fact.stamp().is_some() {
            let losers = self.losers.remove(&siblings_key(fact));
            self.open.extend(losers.into_iter().flatten().map(Entry::Removed));
        }
    }

    /// Puts an addition of this session in the place of all its hidden twins.
    pub fn record_only_twin(&mut self, fact: Fact) {
        let twins = self.twins.insert(fact.to_terms(), vec![fact]);
        self.open.extend(twins.into_iter().flatten().map(Entry::Removed));
    }

    /// Counts a commit of this session that the history will not show.
    pub fn count_own_commit(&mut self, last_id: u64) {
        let own = &mut self.origins[self.own as usize];
        own.seen = Mark { commits: own.seen.commits + 1, counter: last_id };
        own.floor = own.seen.commits;
    }

    #[inline]
    pub fn end_own_commit(&mut self, last_id: u64, facts: Volume) {
        if !self.shared {
            return self.count_own_commit(last_id);
        }
        let (own, before) = (self.own, self.origins[self.own as usize].seen);
        let is_new = |fact: &Fact| fact.dot().origin == own && fact.dot().counter > before.counter;
        let passing = |entry: &Entry| match entry {
            Entry::Removed(fact) if is_new(fact) => Some(fact.dot()),
            _ => None,
        };
        if self.open.iter().any(|entry| passing(entry).is_some()) {
            let passing: HashSet<Dot> = self.open.iter().filter_map(passing).collect();
            self.open
                .retain(|entry| entry.fact().is_none_or(|fact| !passing.contains(&fact.dot())));
        }
        let mut open = std::mem::take(&mut self.open);
        self.remember(open.drain(..));
        open.shrink_to(MIN_HISTORY);
        self.open = open;
        self.end_commit(own, Mark { commits: before.commits + 1, counter: last_id }, facts);
    }

    /// Adds to the history.
    pub fn remember(&mut self, entries: impl IntoIterator<Item = Entry>) {
        for entry in entries {
            self.history_weight += entry.fact().map_or(0, Fact::weight);
            self.history.push_back(entry);
        }
    }

    pub fn history_volume(&self) -> Volume {
        Volume { rows: self.history.len() as u64, weight: self.history_weight }
    }

    /// Ends a transaction whose changes are in the history, and forgets the oldest if need be.
    pub fn end_commit(&mut self, origin: u32, mark: Mark, facts: Volume) {
        self.origins[origin as usize].seen = mark;
        self.history.push_back(Entry::Commit(origin, mark));
        let most = self.least_history.max(facts.rows as usize / 2);
        let most_weight = MIN_HISTORY_WEIGHT.max(facts.weight / 2);
        // One heavy value is no reason to send a linked peer the whole state.
        let is_not_last = |history: &VecDeque<Entry>| {
            history.iter().position(|entry| entry.fact().is_none()) != Some(history.len() - 1)
        };
        while self.history.len() > most
            || (self.history_weight > most_weight && is_not_last(&self.history))
        {
            self.forget_oldest();
        }
        if self.history.capacity() > 4 * most {
            self.history.shrink_to(2 * most);
        }
        self.wake();
    }

    fn forget_oldest(&mut self) {
        while let Some(entry) = self.history.pop_front() {
            self.forgotten += 1;
            self.history_weight -= entry.fact().map_or(0, Fact::weight);
            if let Entry::Commit(origin, mark) = entry {
                let Origin { floor, seen, .. } = &mut self.origins[origin as usize];
                *floor = mark.commits.min(seen.commits).max(*floor);
                return;
            }
        }
    }

    pub fn wake(&mut self) {
        self.waiting.drain(..).for_each(Waker::wake);
    }
}

impl Entry {
    pub fn origin(&self) -> u32 {
        match self {
            Entry::Added(fact) | Entry::Removed(fact) => fact.dot().origin,
            Entry::Commit(origin, _) => *origin,
        }
    }

    pub fn fact(&self) -> Option<&Fact> {
        match self {
            Entry::Added(fact) | Entry::Removed(fact) => Some(fact),
            Entry::Commit(..) => None,
        }
    }
}
