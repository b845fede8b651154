//! One committed state, frozen.

use super::Matches;
use crate::Fact;
use crate::index::{Order, Pattern, Probe, Run, Tree};
use crate::store::stripe_of;

/// All facts as of one commit. While it lives, writers copy the nodes that they change.
#[derive(Clone)]
pub struct Snapshot {
    version: u64,
    stripes: Vec<Tree>,
    /// By predicate, then by object.
    followers: [Tree; 2],
}

impl Snapshot {
    pub(crate) fn new(version: u64, stripes: Vec<Tree>, followers: [Tree; 2]) -> Snapshot {
        Snapshot { version, stripes, followers }
    }

    pub(crate) fn into_trees(self) -> (Vec<Tree>, [Tree; 2]) {
        (self.stripes, self.followers)
    }

    pub(crate) fn version(&self) -> u64 {
        self.version
    }

    pub fn len(&self) -> usize {
        self.followers[0].len()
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

    #[inline]
    pub(crate) fn probe(&self, probe: &Probe) -> Matches {
        let tree = match (probe.order, probe.subject()) {
            (_, Some(subject)) => &self.stripes[stripe_of(subject.hash64())],
            (Order::Spo, None) => return Matches::all(&self.stripes),
            (Order::Pos, _) => &self.followers[0],
            (Order::Osp, _) => &self.followers[1],
        };
        Matches::run(Run::new(tree, probe, usize::MAX))
    }
}
