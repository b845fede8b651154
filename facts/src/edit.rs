//! Applying a commit to the locked stripes.

use crate::Fact;
use crate::commit::Input;
use crate::followers::Followers;
use crate::index::{Order, Probe, Sorted};
use crate::journal::Journal;
use crate::replica::Lineage;
use crate::store::Locked;
use crate::stripe::stripe_of;
use crate::transaction::Write;

pub(crate) struct Edit<'a, 'store> {
    pub locked: &'a mut Locked<'store>,
    origin: u32,
    pub journal: Option<&'a mut Journal>,
    changed: bool,
}

impl<'a, 'store> Edit<'a, 'store> {
    #[inline]
    pub fn new(
        locked: &'a mut Locked<'store>,
        origin: u32,
        journal: Option<&'a mut Journal>,
    ) -> Self {
        Edit { locked, origin, journal, changed: false }
    }

    /// `followers` is given for the inputs that merge into all indexes.
    #[inline]
    pub fn apply(mut self, input: Input, followers: Option<&mut Followers>) {
        match (input, followers, &mut self.journal) {
            (Input::Local { writes, .. }, ..) => {
                for write in writes {
                    match write {
                        Write::Add(fact) => self.add(fact),
                        Write::Remove(fact) => self.remove(&fact),
                        Write::Replace(fact) => self.replace(fact),
                    }
                }
                self.end_own_commit();
            }
            (Input::Load(load), Some(followers), _) => self.load(followers, &load.0, &load.1),
            (Input::Remote(delta), ..) => self.receive(*delta),
            (Input::Merge(state), Some(followers), _) => self.merge(followers, *state),
            (Input::Share, _, Some(journal)) => journal.lineage.share(),
            (Input::Session(name), _, Some(journal)) => journal.lineage.start_session(name),
            _ => unreachable!("the commit takes the locks that its input needs"),
        }
    }

    /// The lineage, if the database has peers.
    #[inline]
    pub fn shared(&mut self) -> Option<&mut Lineage> {
        self.journal.as_mut().map(|journal| &mut journal.lineage).filter(|lineage| lineage.shared)
    }

    pub fn visible(&mut self, fact: &Fact) -> Option<Fact> {
        self.locked.stripe_of(fact).tree.first(&Probe::of(Order::Spo, fact)).cloned()
    }

    /// Notes a change that was made to a stripe's tree.
    #[inline]
    pub fn note(&mut self, fact: Fact, added: bool) {
        self.changed = true;
        if let Some(journal) = &mut self.journal {
            journal.len = if added { journal.len + 1 } else { journal.len - 1 };
            if !added {
                journal.retired_bytes += fact.object().as_bytes().map_or(0, <[u8]>::len) as u64;
            }
            journal.audience.note(&fact, added);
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
        let again = Fact::new(held.terms().clone());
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

    fn load(&mut self, followers: &mut Followers, facts: &[Fact], sorted: &Sorted) {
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
        self.locked.merge(followers, facts, sorted, (count < facts.len()).then_some(&new));
        if self.shared().is_some() {
            marked(false).for_each(|(fact, _)| self.add_again(fact));
        }
        self.end_own_commit();
    }

    /// Notes a fact that goes into all indexes at once.
    #[inline]
    pub fn note_merged(&mut self, fact: &Fact) {
        self.changed = true;
        if let Some(journal) = &mut self.journal {
            journal.len += 1;
            journal.audience.note(fact, true);
        }
    }

    #[inline]
    fn end_own_commit(&mut self) {
        if let Some(journal) = self.journal.as_mut().filter(|_| self.changed) {
            journal.lineage.end_own_commit(self.locked.store.last_id(), journal.len);
            journal.audience.notify();
        }
    }
}
