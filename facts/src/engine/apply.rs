//! Applying a commit to the locked stripes.

use super::{Locked, SerialState};
use crate::base::Fact;
use crate::base::stripes::stripe_of;
use crate::change::{Commit, Lineage, Volume, Write};
use crate::index::{Order, Probe, SecondaryIndexes, Sorted};

pub(crate) struct Applier<'a, 'store> {
    pub locked: &'a mut Locked<'store>,
    origin: u32,
    pub serial: Option<&'a mut SerialState>,
    changed: bool,
    /// The weights of the facts that came, and of those that went.
    gained: u64,
    lost: u64,
}

impl<'a, 'store> Applier<'a, 'store> {
    #[inline]
    pub fn new(
        locked: &'a mut Locked<'store>,
        origin: u32,
        serial: Option<&'a mut SerialState>,
    ) -> Self {
        Applier { locked, origin, serial, changed: false, gained: 0, lost: 0 }
    }

    /// `secondary` is given for the commits that merge into all indexes. Gives the weight of
    /// the facts that went.
    #[inline]
    pub fn apply(mut self, commit: Commit, secondary: Option<&mut SecondaryIndexes>) -> u64 {
        match (commit, secondary, &mut self.serial) {
            (Commit::Local { writes, .. }, ..) => {
                for write in writes {
                    match write {
                        Write::Add(fact) => self.add(fact),
                        Write::Remove(fact) => self.remove(&fact),
                        Write::Replace(fact) => self.replace(fact),
                    }
                }
                self.end_own_commit();
            }
            (Commit::Load(load), Some(secondary), _) => self.load(secondary, &load.0, &load.1),
            (Commit::Remote(delta), ..) => self.receive(*delta),
            (Commit::Merge(state), Some(secondary), _) => self.merge(secondary, *state),
            (Commit::Share, _, Some(serial)) => serial.lineage.shared = true,
            (Commit::Session(name), _, Some(serial)) => serial.lineage.start_session(name),
            _ => unreachable!("a commit has the locks that it needs"),
        }
        self.locked.store.change_weight(self.gained, self.lost);
        self.lost
    }

    /// That of all facts, if commits are serial.
    pub fn weight(&self) -> u64 {
        self.locked.store.weight() + self.gained - self.lost
    }

    /// The lineage, if the database has peers.
    #[inline]
    pub fn shared(&mut self) -> Option<&mut Lineage> {
        self.serial.as_mut().map(|serial| &mut serial.lineage).filter(|lineage| lineage.shared)
    }

    pub fn visible(&mut self, fact: &Fact) -> Option<Fact> {
        self.locked.stripe_of(fact).tree.first(&Probe::of(Order::Spo, fact)).cloned()
    }

    /// Notes a change that was made to a stripe's tree.
    #[inline]
    pub fn note(&mut self, fact: Fact, added: bool) {
        self.changed = true;
        *if added { &mut self.gained } else { &mut self.lost } += fact.weight();
        if let Some(serial) = &mut self.serial {
            serial.len = if added { serial.len + 1 } else { serial.len - 1 };
            serial.subscribers.note(&fact, added);
        }
        let (version, hashes) = (self.locked.version, fact.hashes());
        self.locked.stripe(stripe_of(hashes[0])).note(version, hashes, fact, added);
    }

    /// Makes a fact an addition of this session.
    #[inline]
    fn own(&mut self, fact: &Fact) {
        fact.identify(self.origin, self.locked.store.issue_ids(1));
        if let Some(lineage) = self.shared() {
            lineage.record_added(fact.clone());
        }
    }

    /// Notes that this session took a fact out of its tree, with all that the fact hid.
    #[inline]
    fn retire(&mut self, fact: Fact) {
        if let Some(lineage) = self.shared() {
            lineage.record_removed(&fact);
        }
        self.note(fact, false);
    }

    #[inline]
    fn add(&mut self, fact: Fact) {
        if self.locked.stripe_of(&fact).tree.insert(Order::Spo, &fact) {
            self.own(&fact);
            self.note(fact, true);
        } else if self.shared().is_some() {
            self.add_again(&fact);
        }
    }

    /// Adds a fact that is there, so that it outlives a removal that a peer makes meanwhile.
    fn add_again(&mut self, fact: &Fact) {
        let Some(held) = self.visible(fact) else { return };
        let again = Fact::new(held.to_terms());
        if held.stamp().is_none() {
            self.remove(&held);
            return self.add(again);
        }
        self.changed = true;
        self.own(&again);
        if let Some(lineage) = self.shared() {
            lineage.record_only_twin(again);
        }
    }

    #[inline]
    fn remove(&mut self, fact: &Fact) {
        if let Some(removed) = self.locked.stripe_of(fact).tree.remove(Order::Spo, fact) {
            self.retire(removed);
        }
    }

    #[inline]
    fn replace(&mut self, fact: Fact) {
        if let Some(old) = self.locked.stripe_of(&fact).tree.swap_sibling(&fact) {
            self.retire(old);
            self.own(&fact);
            return self.note(fact, true);
        }
        let siblings = Probe::siblings(&fact);
        while let Some(old) = self.locked.stripe_of(&fact).tree.first(&siblings).cloned() {
            self.remove(&old);
        }
        self.add(fact);
    }

    fn load(&mut self, secondary: &mut SecondaryIndexes, facts: &[Fact], sorted: &Sorted) {
        let new = self.locked.absent(facts, sorted, |fact| Probe::of(Order::Spo, fact));
        let marked = |wanted| facts.iter().zip(&new).filter(move |(_, new)| **new == wanted);
        let count = marked(true).count();
        let first_id = self.locked.store.issue_ids(count as u64);
        for (id, (fact, _)) in (first_id..).zip(marked(true)) {
            fact.identify(self.origin, id);
            self.note_merged(fact);
            if let Some(lineage) = self.shared() {
                lineage.record_added(fact.clone());
            }
        }
        self.locked.merge(secondary, facts, sorted, (count < facts.len()).then_some(&new));
        if self.shared().is_some() {
            marked(false).for_each(|(fact, _)| self.add_again(fact));
        }
        self.end_own_commit();
    }

    /// Notes a fact that goes into all indexes at once.
    #[inline]
    pub fn note_merged(&mut self, fact: &Fact) {
        self.gained += fact.weight();
        self.changed = true;
        if let Some(serial) = &mut self.serial {
            serial.len += 1;
            serial.subscribers.note(fact, true);
        }
    }

    #[inline]
    fn end_own_commit(&mut self) {
        if !self.changed || self.serial.is_none() {
            return;
        }
        let weight = self.weight();
        if let Some(serial) = &mut self.serial {
            let facts = Volume { rows: serial.len as u64, weight };
            serial.lineage.end_own_commit(self.locked.store.last_id(), facts);
            serial.subscribers.notify();
        }
    }
}
