//! Telling subscribers what a commit changed.

use kc3_lang::Value;

use crate::base::Fact;
use crate::index::{Order, Pattern};

pub(crate) type Callback = Box<dyn FnMut(&[Fact], &[Fact]) -> bool + Send>;

struct Subscriber {
    number: u64,
    patterns: Vec<[Option<Value>; 3]>,
    callback: Callback,
}

/// The subscribers, and the changes of the commit under way.
#[derive(Default)]
pub(crate) struct Subscribers {
    subscribers: Vec<Subscriber>,
    subscribed: u64,
    added: Vec<Fact>,
    removed: Vec<Fact>,
}

impl Subscribers {
    /// Gives the subscriber's number.
    pub fn add(&mut self, pattern: Pattern, callback: Callback) -> u64 {
        self.subscribed += 1;
        let (number, patterns) = (self.subscribed, vec![pattern.map(|term| term.cloned())]);
        self.subscribers.push(Subscriber { number, patterns, callback });
        number
    }

    /// False if the subscriber is gone.
    pub fn widen(&mut self, number: u64, pattern: Pattern) -> bool {
        let own = self.subscribers.iter_mut().find(|subscriber| subscriber.number == number);
        own.map(|own| own.patterns.push(pattern.map(|term| term.cloned()))).is_some()
    }

    pub fn remove(&mut self, number: u64) -> Option<Callback> {
        let at = self.subscribers.iter().position(|subscriber| subscriber.number == number)?;
        Some(self.subscribers.remove(at).callback)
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
        self.subscribers.retain_mut(|subscriber| {
            let fits = |pattern: &[Option<Value>; 3], fact: &Fact| {
                let mut pairs = pattern.iter().zip(fact.terms());
                pairs.all(|(wanted, value)| wanted.as_ref().is_none_or(|wanted| wanted == value))
            };
            let [added, removed] = [added, removed].map(|facts| -> Vec<Fact> {
                let wanted = |fact: &&Fact| subscriber.patterns.iter().any(|p| fits(p, fact));
                facts.iter().filter(wanted).cloned().collect()
            });
            (added.is_empty() && removed.is_empty()) || (subscriber.callback)(&added, &removed)
        });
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
