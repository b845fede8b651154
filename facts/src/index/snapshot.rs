//! One committed state, frozen.

use super::{Matches, Order, Pattern, Probe, Run, SecondaryIndexes, Tree, look_up};
use crate::base::Fact;
use crate::base::stripes::stripe_of;

/// All facts as of one commit. While it lives, writers copy the nodes that they change.
#[derive(Clone)]
pub struct Snapshot {
    version: u64,
    /// That of all its facts.
    pub(crate) weight: u64,
    stripes: Vec<Tree>,
    secondary: SecondaryIndexes,
}

impl Snapshot {
    pub(crate) fn new(
        version: u64,
        weight: u64,
        stripes: Vec<Tree>,
        secondary: SecondaryIndexes,
    ) -> Snapshot {
        Snapshot { version, weight, stripes, secondary }
    }

    pub(crate) fn into_trees(self) -> (Vec<Tree>, SecondaryIndexes) {
        (self.stripes, self.secondary)
    }

    pub(crate) fn version(&self) -> u64 {
        self.version
    }

    pub fn len(&self) -> usize {
        self.secondary.tree(Order::Pos).len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn matches(&self, pattern: Pattern) -> Matches {
        self.probe(&Probe::new(pattern))
    }

    /// Every fact, in the order added.
    pub(crate) fn by_id(&self) -> Vec<Fact> {
        let mut facts: Vec<Fact> = self.rows().collect();
        facts.sort_by_cached_key(Fact::id);
        facts
    }

    /// Every fact, in no particular order.
    pub(crate) fn rows(&self) -> impl Iterator<Item = Fact> {
        let all = |tree| Run::new(tree, &Probe::everything(Order::Spo), usize::MAX);
        self.stripes.iter().flat_map(all)
    }

    /// The matches of several probes, each of which is for one subject of the subject index.
    #[inline]
    pub(crate) fn probe_all<'a>(
        &'a self,
        probes: impl Iterator<Item = Probe<'a>>,
        mut take: impl FnMut(Matches),
    ) {
        let in_stripe = |probe: Probe<'a>| {
            let subject = probe.subject().expect("the caller has checked the order");
            (&self.stripes[stripe_of(subject.hash64())], probe)
        };
        look_up(probes.map(in_stripe), |run| take(Matches::run(run)));
    }

    #[inline]
    pub(crate) fn probe(&self, probe: &Probe) -> Matches {
        match self.trees(probe) {
            [tree] => Matches::run(Run::new(tree, probe, usize::MAX)),
            stripes => Matches::all(stripes),
        }
    }

    /// Those that hold the matches: one, or all stripes.
    #[inline]
    pub(super) fn trees(&self, probe: &Probe) -> &[Tree] {
        std::slice::from_ref(match (probe.order, probe.subject()) {
            (_, Some(subject)) => &self.stripes[stripe_of(subject.hash64())],
            (Order::Spo, None) => return &self.stripes,
            (order, None) => self.secondary.tree(order),
        })
    }
}
