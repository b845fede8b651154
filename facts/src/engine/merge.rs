//! Taking in what peers wrote.
//!
//! The state is an observed-remove set of additions, each named by a dot. What the indexes show is
//! a function of that set alone, so equal sets show equal facts:
//! - of the replacements of one subject and predicate, only the one with the highest stamp;
//! - of equal facts, only one: the replacement, or else the one with the highest dot.

use std::collections::BTreeMap;

use hashbrown::HashSet;

use super::apply::Applier;
use crate::base::Fact;
use crate::base::fact::Dot;
use crate::change::{Delta, Entry, Lineage, PeerState, Volume, siblings_key};
use crate::index::{Order, Probe, SecondaryIndexes};

/// Takes the row that `choose` picks out of the hidden rows under `key`.
fn take<K: Ord>(
    hidden: &mut BTreeMap<K, Vec<Fact>>,
    key: &K,
    choose: impl FnOnce(&[Fact]) -> Option<usize>,
) -> Option<Fact> {
    let rows = hidden.get_mut(key)?;
    let row = rows.swap_remove(choose(rows)?);
    if rows.is_empty() {
        hidden.remove(key);
    }
    Some(row)
}

impl Applier<'_, '_> {
    fn lineage(&mut self) -> &mut Lineage {
        &mut self.serial.as_mut().expect("a database with peers has a serial").lineage
    }

    fn outranks(&mut self, a: &Fact, b: &Fact) -> bool {
        let lineage = self.lineage();
        lineage.rank(a) > lineage.rank(b)
    }

    /// Puts a row that was never in an index into its stripe, where it has no equal.
    fn show(&mut self, row: Fact) {
        row.identify(row.dot().origin, self.locked.store.issue_ids(1));
        self.locked.stripe_of(&row).tree.insert(Order::Spo, &row);
        self.note(row, true);
    }

    fn hide(&mut self, row: &Fact) {
        if let Some(row) = self.locked.stripe_of(row).tree.remove(Order::Spo, row) {
            self.note(row, false);
        }
    }

    /// Hides a row and shows the best of its twins, if it has any.
    fn hide_for_twin(&mut self, row: &Fact) {
        self.hide(row);
        let lineage = self.lineage();
        let names = &lineage.names;
        let order = |twin: &Fact| (names[twin.dot().origin as usize], twin.dot().counter);
        let best = |twins: &[Fact]| (0..twins.len()).max_by_key(|&at| order(&twins[at]));
        if let Some(twin) = take(&mut lineage.twins, &row.to_terms(), best) {
            self.show(twin.renewed());
        }
    }

    /// Adds a wide row with no id to the set.
    fn insert_row(&mut self, row: Fact) {
        if row.stamp().is_some() {
            let mut rival = None;
            self.locked.stripe_of(&row).tree.visit(&Probe::siblings(&row), |sibling| {
                rival = sibling.stamp().map(|_| sibling.clone());
                rival.is_none()
            });
            if let Some(rival) = rival {
                let wins = self.outranks(&row, &rival);
                let loser = if wins { rival.clone() } else { row.clone() };
                self.lineage().losers.entry(siblings_key(&row)).or_default().push(loser);
                if !wins {
                    return;
                }
                self.hide_for_twin(&rival);
            }
        }
        let Some(equal) = self.visible(&row) else {
            return self.show(row);
        };
        let twin = if self.outranks(&row, &equal) {
            self.hide(&equal);
            self.show(row);
            equal
        } else {
            row
        };
        self.lineage().twins.entry(twin.to_terms()).or_default().push(twin);
    }

    /// Takes the addition with this dot, of a fact equal to `fact`, out of the set.
    fn remove_row(&mut self, fact: &Fact, dot: Dot) {
        let Some(row) = self.visible(fact).filter(|row| row.dot() == dot) else {
            let lineage = self.lineage();
            let with_dot = |rows: &[Fact]| rows.iter().position(|row| row.dot() == dot);
            if take(&mut lineage.twins, &fact.to_terms(), with_dot).is_none() {
                take(&mut lineage.losers, &siblings_key(fact), with_dot);
            }
            return;
        };
        self.hide_for_twin(&row);
        if row.stamp().is_some() && !self.lineage().losers.is_empty() {
            let losers = self.lineage().losers.remove(&siblings_key(&row));
            losers.into_iter().flatten().for_each(|loser| self.insert_row(loser.renewed()));
        }
    }

    pub(crate) fn receive(&mut self, delta: Delta) {
        let local: Vec<u32> =
            delta.names.iter().map(|name| self.lineage().index_of(*name)).collect();
        delta.facts().for_each(|fact| fact.identify(local[fact.dot().origin as usize], 0));
        for transaction in delta.entries.split_inclusive(|entry| entry.fact().is_none()) {
            let Some((Entry::Commit(origin, mark), changes)) = transaction.split_last() else {
                break;
            };
            let origin = local[*origin as usize];
            let seen = self.lineage().origins[origin as usize].seen;
            if mark.commits <= seen.commits {
                continue;
            }
            // What follows a gap may depend on what is missing. The link finds out, and starts anew.
            if mark.commits != seen.commits + 1 {
                break;
            }
            for change in changes {
                match change {
                    Entry::Removed(fact) => self.remove_row(fact, fact.dot()),
                    Entry::Added(fact) => self.insert_row(fact.clone()),
                    Entry::Commit(..) => {}
                }
            }
            let weight = self.weight();
            if let Some(serial) = &mut self.serial {
                serial.lineage.remember(changes.iter().cloned());
                serial.lineage.end_commit(
                    origin,
                    *mark,
                    Volume { rows: serial.len as u64, weight },
                );
                serial.subscribers.notify();
            }
        }
    }

    pub(crate) fn merge(&mut self, secondary: &mut SecondaryIndexes, state: PeerState) {
        let lineage = self.lineage();
        let local: Vec<u32> = state.origins.iter().map(|o| lineage.index_of(o.name)).collect();
        let rows = || state.visible.iter().chain(&state.shadows);
        rows().for_each(|row| row.identify(local[row.dot().origin as usize], 0));
        let mut their_counters = vec![0; lineage.origins.len()];
        for (origin, at) in state.origins.iter().zip(&local) {
            their_counters[*at as usize] = origin.seen.counter;
        }

        // An addition that they have seen and do not hold was removed.
        let kept = state.kept.iter().map(|dot| Dot { origin: local[dot.origin as usize], ..*dot });
        let sent = rows().map(Fact::dot).filter(|dot| lineage.has_seen(*dot));
        let theirs: HashSet<Dot> = kept.chain(sent).collect();
        let was_removed = |row: &Fact| {
            let dot = row.dot();
            dot.counter <= their_counters[dot.origin as usize] && !theirs.contains(&dot)
        };
        let mut removed: Vec<Fact> =
            lineage.shadows().filter(|r| was_removed(r)).cloned().collect();
        for tree in self.locked.trees() {
            tree.visit(&Probe::everything(Order::Spo), |row| {
                removed.extend(was_removed(row).then(|| row.clone()));
                true
            });
        }
        removed.iter().for_each(|row| self.remove_row(row, row.dot()));
        self.locked.catch_up(secondary);

        // An addition that we have not seen is new. Those without siblings here go in at once.
        let mut at_once =
            self.locked.absent(&state.visible, &state.sorted, |row| Probe::siblings(row));
        let mut one_by_one = Vec::new();
        for (row, at_once) in state.visible.iter().zip(&mut at_once) {
            if self.lineage().has_seen(row.dot()) {
                *at_once = false;
            } else if *at_once {
                row.identify(row.dot().origin, self.locked.store.issue_ids(1));
                self.note_merged(row);
            } else {
                one_by_one.push(row);
            }
        }
        self.locked.merge(secondary, &state.visible, &state.sorted, Some(&at_once));
        for row in one_by_one.into_iter().chain(&state.shadows) {
            if !self.lineage().has_seen(row.dot()) {
                self.insert_row(row.clone());
            }
        }

        let lineage = self.lineage();
        for (theirs, at) in state.origins.iter().zip(local) {
            let ours = &mut lineage.origins[at as usize];
            if theirs.seen.commits > ours.seen.commits {
                (ours.seen, ours.floor) = (theirs.seen, theirs.seen.commits);
            }
        }
        lineage.epoch += 1;
        lineage.wake();
        if let Some(serial) = &mut self.serial {
            serial.subscribers.notify();
        }
    }
}
