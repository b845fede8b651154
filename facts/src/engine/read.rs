//! Reading the committed state.

use super::Engine;
use crate::base::stripes::stripe_of;
use crate::base::{Error, Result};
use crate::change::{Read, ReadSet};
use crate::index::{Matches, Order, Pattern, Probe, Run};
use crate::query::{Cursor, Join, Solved, Term, Variables, constants};

impl Engine {
    /// At least the first `limit` matches, and a version, not below `since`, at which they hold.
    #[inline]
    pub fn read(
        &self,
        probe: &Probe,
        stripe: Option<usize>,
        since: u64,
        limit: usize,
    ) -> (Matches, u64) {
        let run = |tree: &_| Matches::run(Run::new(tree, probe, limit));
        match (probe.order, stripe) {
            (Order::Spo, Some(stripe)) => self.store.read_stripe(stripe, since, run),
            (Order::Spo, None) => {
                let snapshot = self.store.snapshot();
                (snapshot.probe(probe), snapshot.version())
            }
            (order, _) => {
                let (secondary, version) = self.store.secondary();
                (run(secondary.tree(order)), version)
            }
        }
    }

    /// At least the first `limit` matches.
    #[inline]
    pub fn matches(&self, pattern: Pattern, limit: usize) -> Matches {
        let probe = Probe::new(pattern);
        let stripe = probe.subject().map(|subject| stripe_of(subject.hash64()));
        self.read(&probe, stripe, 0, limit).0
    }

    #[inline]
    pub fn query(&self, patterns: &[[Term; 3]]) -> Cursor {
        let variables = Variables::of(patterns);
        if let [terms] = patterns {
            return Cursor::single(variables, self.matches(constants(terms), usize::MAX));
        }
        if let Ok(Some(solved)) = Solved::new(patterns, &variables, self.consistent_reader()) {
            return Cursor::solved(variables, solved);
        }
        let join = Join::new(self.store.snapshot(), Vec::new(), patterns, &variables);
        Cursor::join(variables, join)
    }

    /// Gives the matches of pattern after pattern, or a conflict once they are not of one state.
    fn consistent_reader(&self) -> impl FnMut(Pattern) -> Result<Matches> {
        let (mut reads, mut since) = (ReadSet::default(), 0);
        move |pattern| {
            let read = Read::new(pattern);
            let (matches, version) =
                self.read(&Probe::new(pattern), read.stripe(), since, usize::MAX);
            if version > since && !self.store.spares(&reads, since) {
                return Err(Error::Conflict);
            }
            since = version;
            reads.insert(&read);
            Ok(matches)
        }
    }
}
