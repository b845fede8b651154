//! Reading inside a transaction. Each call needs `poll_ready` to have been ready.

use smallvec::SmallVec;

use super::Transaction;
use super::finish::changed_hands;
use crate::base::stripes::ALL_STRIPES;
use crate::base::{Error, Fact, Result};
use crate::change::Read;
use crate::engine::Mode;
use crate::index::{Matches, Order, Overlay, Pattern, Probe, Snapshot, View};
use crate::query::{Cursor, Join, Solved, Term, Variables, constants};
use crate::sink::Hold;

impl Transaction {
    /// The matches of a pattern, in order.
    #[inline]
    pub fn matches(&mut self, pattern: Pattern) -> Result<Matches> {
        self.read(pattern, usize::MAX)
    }

    #[inline]
    pub fn first(&mut self, pattern: Pattern) -> Result<Option<Fact>> {
        Ok(self.read(pattern, 1)?.next())
    }

    /// Counts the matches. Among this transaction's writes it has to visit them.
    pub fn count(&mut self, pattern: Pattern) -> Result<usize> {
        let matches = self.matches(pattern)?;
        Ok(matches.known_len().unwrap_or_else(|| matches.count()))
    }

    /// The solutions of the patterns, in the order of nested loops over them.
    pub fn query(&mut self, patterns: &[[Term; 3]]) -> Result<Cursor> {
        let variables = Variables::of(patterns);
        if let [terms] = patterns {
            return Ok(Cursor::single(variables, self.matches(constants(terms))?));
        }
        // Between two reads, a parent or a child may write what this transaction sees.
        if !self.has_kin()
            && let Some(solved) =
                Solved::new(patterns, &variables, |pattern| self.matches(pattern))?
        {
            return Ok(Cursor::solved(variables, solved));
        }
        let reads: SmallVec<[Pattern; 4]> = patterns.iter().map(constants).collect();
        let (snapshot, overlays) = self.freeze(&reads)?;
        let join = Join::new(snapshot, overlays, patterns, &variables);
        Ok(Cursor::join(variables, join))
    }

    /// What it sees now. Only the matches of the patterns count as read.
    pub fn view(&mut self, patterns: &[Pattern]) -> Result<View> {
        self.freeze(patterns).map(|(snapshot, overlays)| View::new(snapshot, overlays))
    }

    fn freeze(&mut self, patterns: &[Pattern]) -> Result<(Snapshot, Vec<Overlay>)> {
        self.check_not_lost()?;
        let reads: SmallVec<[Read; 4]> = patterns.iter().copied().map(Read::new).collect();
        for (pattern, read) in patterns.iter().zip(&reads) {
            self.announce(*pattern, read);
        }
        let snapshot = self.db.engine.store.snapshot();
        let mut overlays = self.shared_overlays(ALL_STRIPES, true)?;
        let last_id = || self.db.engine.store.last_id();
        overlays.extend(self.writes.overlay(ALL_STRIPES, true, last_id).cloned());
        self.settle(snapshot.version(), &reads)?;
        Ok((snapshot, overlays))
    }

    #[inline]
    fn has_kin(&self) -> bool {
        self.membership.is_some() || self.family.is_some()
    }

    /// Gives at least the first `limit` matches.
    #[inline]
    fn read(&mut self, pattern: Pattern, mut limit: usize) -> Result<Matches> {
        self.check_not_lost()?;
        let (read, probe) = (Read::new(pattern), Probe::new(pattern));
        let (stripes, all_orders) = (read.stripes(), probe.order != Order::Spo);
        let has_kin = self.has_kin();
        if has_kin || self.writes.stripes() & stripes != 0 {
            limit = usize::MAX;
        }
        self.announce(pattern, &read);
        // A child's `since` counts its siblings' writes, and is no version.
        let since = if self.membership.is_none() { self.since } else { 0 };
        let (mut matches, version) = self.db.engine.read(&probe, read.stripe(), since, limit);
        if has_kin {
            for overlay in self.shared_overlays(stripes, all_orders)? {
                matches = matches.under(&overlay, &probe);
            }
        }
        let last_id = || self.db.engine.store.last_id();
        if let Some(overlay) = self.writes.overlay(stripes, all_orders, last_id) {
            matches = matches.under(overlay, &probe);
        }
        self.settle(version, &[read])?;
        Ok(matches)
    }

    /// Tells whoever protects or validates this transaction of a pattern about to be read.
    #[inline]
    fn announce(&mut self, pattern: Pattern, read: &Read) {
        if let Hold::Token(claim) = &self.hold {
            claim.place().protect(read);
        }
        if let Some(member) = &self.membership {
            let places = member.0.line().flat_map(|family| &family.parent_place);
            places.for_each(|place| place.protect(read));
        }
        if let Some(clustered) = self.clustered.as_mut().filter(|_| !self.hold.is_granted()) {
            clustered.patterns.push(pattern.map(|term| term.cloned()));
        }
    }

    /// The writes of the ancestors, outermost first, then those that children share with us.
    fn shared_overlays(&mut self, stripes: u64, all_orders: bool) -> Result<Vec<Overlay>> {
        let last_id = || self.db.engine.store.last_id();
        let mut overlays = Vec::new();
        if let Some(family) = &self.family {
            let household = &mut *family.household();
            for writes in [&mut household.held_back, &mut household.writes] {
                overlays.extend(writes.overlay(stripes, all_orders, last_id).cloned());
            }
        }
        let line = self.membership.iter().flat_map(|member| member.0.line());
        for (generation, family) in line.enumerate() {
            let mut household = family.household_of_child()?;
            self.has_read_kin = true;
            if generation == 0 && !self.hold.is_granted() {
                if !household.spares(&self.reads, self.since) {
                    self.lost = true;
                    return Err(Error::Conflict);
                }
                self.since = household.arrivals();
            }
            overlays.extend((household.writes.overlay(stripes, all_orders, last_id)).cloned());
        }
        overlays.reverse();
        Ok(overlays)
    }

    /// Records reads that hold at `version`, if the earlier ones hold there too.
    #[inline]
    fn settle(&mut self, version: u64, reads: &[Read]) -> Result<()> {
        if self.lease_version.is_some_and(|leased| version > leased) {
            // The lease has run out, and others have committed since the earlier reads.
            if self.irrevocable || self.membership.is_some() {
                return Err(changed_hands());
            }
            self.lost = true;
            return Err(Error::Conflict);
        }
        if self.hold.is_granted() {
            return Ok(());
        }
        if self.membership.is_none()
            && self.clustered.is_none()
            && self.db.engine.mode().has(Mode::CLUSTERED)
        {
            // The database has joined a cluster, and its versions have started again.
            self.lost = true;
            return Err(Error::Conflict);
        }
        if self.membership.is_none() && version > self.since {
            self.lost = !self.db.engine.store.spares(&self.reads, self.since);
            self.check_not_lost()?;
            self.since = version;
        }
        reads.iter().for_each(|read| self.reads.insert(read));
        Ok(())
    }
}
