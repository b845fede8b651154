//! Telling subscribers what a commit changed.

use std::collections::{BTreeMap, BTreeSet};

use hashbrown::HashMap;
use kc3_lang::Value;

use crate::base::Fact;
use crate::change::Read;
use crate::index::{Order, Pattern};

pub(crate) type Callback = Box<dyn FnMut(&[Fact], &[Fact]) -> bool + Send>;

struct Subscriber {
    patterns: Vec<[Option<Value>; 3]>,
    callback: Callback,
}

/// The subscribers, and the changes of the commit under way.
#[derive(Default)]
pub(crate) struct Subscribers {
    subscribers: HashMap<u64, Subscriber>,
    /// For each shape of pattern: by its key, the subscribers and which of their patterns it is.
    /// So a commit costs what it matches, however many subscribe to other facts.
    by_pattern: [HashMap<u64, BTreeSet<(u64, usize)>>; 8],
    subscribed: u64,
    added: Vec<Fact>,
    removed: Vec<Fact>,
}

impl Subscribers {
    /// Gives the subscriber's number.
    pub fn add(&mut self, pattern: Pattern, callback: Callback) -> u64 {
        self.subscribed += 1;
        self.subscribers.insert(self.subscribed, Subscriber { patterns: Vec::new(), callback });
        self.widen(self.subscribed, pattern);
        self.subscribed
    }

    /// False if the subscriber is gone.
    pub fn widen(&mut self, number: u64, pattern: Pattern) -> bool {
        let Some(own) = self.subscribers.get_mut(&number) else { return false };
        let (shape, key) = Read::new(pattern).shape_and_key();
        let places = self.by_pattern[usize::from(shape)].entry(key).or_default();
        let pattern = pattern.map(|term| term.cloned());
        if !places.range((number, 0)..(number + 1, 0)).any(|(_, at)| own.patterns[*at] == pattern) {
            places.insert((number, own.patterns.len()));
            own.patterns.push(pattern);
        }
        true
    }

    pub fn remove(&mut self, number: u64) -> Option<Callback> {
        let gone = self.subscribers.remove(&number)?;
        for (at, pattern) in gone.patterns.iter().enumerate() {
            let (shape, key) = Read::new(pattern.each_ref().map(Option::as_ref)).shape_and_key();
            let of_shape = &mut self.by_pattern[usize::from(shape)];
            if of_shape
                .get_mut(&key)
                .is_some_and(|places| places.remove(&(number, at)) && places.is_empty())
            {
                of_shape.remove(&key);
            }
        }
        Some(gone.callback)
    }

    /// The subscribers that a fact matches, each once for each of its patterns that does.
    fn matching(&self, fact: &Fact) -> impl Iterator<Item = u64> {
        let hashes = fact.hashes();
        let used = (0..).zip(&self.by_pattern).filter(|(_, of_shape)| !of_shape.is_empty());
        let places =
            used.filter_map(move |(shape, of_shape)| of_shape.get(&Read::key_of(shape, hashes)));
        let fits = move |(number, at): &&(u64, usize)| {
            let mut pairs = self.subscribers[number].patterns[*at].iter().zip(fact.terms());
            pairs.all(|(wanted, value)| wanted.as_ref().is_none_or(|wanted| wanted == value))
        };
        places.flatten().filter(fits).map(|(number, _)| *number)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.subscribers.is_empty()
    }

    #[inline]
    pub fn note(&mut self, fact: &Fact, added: bool) {
        if !self.is_empty() {
            if added { &mut self.added } else { &mut self.removed }.push(fact.clone());
        }
    }

    /// Tells each subscriber its part of the net change.
    pub fn notify(&mut self) {
        if self.added.is_empty() && self.removed.is_empty() {
            return;
        }
        let (added, removed) =
            net(std::mem::take(&mut self.added), std::mem::take(&mut self.removed));
        self.tell(&added, &removed);
    }

    pub fn tell(&mut self, added: &[Fact], removed: &[Fact]) {
        let mut news: BTreeMap<u64, [Vec<Fact>; 2]> = BTreeMap::new();
        for (side, facts) in [added, removed].into_iter().enumerate() {
            for fact in facts {
                for number in self.matching(fact) {
                    let told = &mut news.entry(number).or_default()[side];
                    if !told.last().is_some_and(|last| last.is(fact)) {
                        told.push(fact.clone());
                    }
                }
            }
        }
        for (number, [added, removed]) in news {
            if self.subscribers.get_mut(&number).is_some_and(|it| !(it.callback)(&added, &removed))
            {
                self.remove(number);
            }
        }
    }
}

/// Drops what was added and removed again, and what was removed and added back as it was.
fn net(added: Vec<Fact>, mut removed: Vec<Fact>) -> (Vec<Fact>, Vec<Fact>) {
    if added.is_empty() || removed.is_empty() {
        return (added, removed);
    }
    let first_id = added.iter().map(Fact::id).min().unwrap_or(0);
    removed.retain(|fact| fact.id() < first_id);
    removed.sort_unstable_by(|a, b| Order::Spo.compare(a, b));
    let mut restored = vec![false; removed.len()];
    let mut is_new = |fact: &Fact| {
        let old = removed.binary_search_by(|old| Order::Spo.compare(old, fact)).ok();
        old.filter(|&at| removed[at].identical(fact)).map(|at| restored[at] = true).is_none()
    };
    let added = added.into_iter().filter(|fact| !fact.is_removed() && is_new(fact)).collect();
    let mut restored = restored.into_iter();
    removed.retain(|_| restored.next() == Some(false));
    (added, removed)
}
