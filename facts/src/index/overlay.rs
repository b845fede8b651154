//! A transaction's writes, indexed so that a read can lay them over the facts.

use super::{Order, Probe, Sorted, Tree, pick};
use crate::base::Fact;

/// The net effect of some writes on whatever lies below them.
#[derive(Clone, Default)]
pub(crate) struct Overlay {
    /// By order. The last two are kept only once `all_orders` is set.
    added: [Tree; 3],
    all_orders: bool,
    pub removed: Tree,
    /// One fact for each subject and predicate whose objects were all replaced.
    pub cleared: Tree,
}

impl Overlay {
    pub fn added(&self, order: Order) -> &Tree {
        &self.added[order as usize]
    }

    /// A copy that is good for `hides` alone.
    pub fn removals(&self) -> Overlay {
        Overlay {
            removed: self.removed.clone(),
            cleared: self.cleared.clone(),
            ..Overlay::default()
        }
    }

    pub fn hides(&self, fact: &Fact) -> bool {
        self.removed.first(&Probe::of(Order::Spo, fact)).is_some()
            || self.cleared.first(&Probe::siblings(fact)).is_some()
    }

    fn trees(&mut self) -> impl Iterator<Item = (Order, &mut Tree)> {
        let kept = if self.all_orders { 3 } else { 1 };
        Order::ALL.into_iter().zip(&mut self.added).take(kept)
    }

    pub fn add(&mut self, fact: &Fact) -> bool {
        self.trees().all(|(order, tree)| tree.insert(order, fact))
    }

    pub fn take_back(&mut self, fact: &Fact) -> Option<Fact> {
        let mut removed = None;
        for (order, tree) in self.trees() {
            removed = Some(tree.remove(order, fact)?);
        }
        removed
    }

    pub fn keep_all_orders(&mut self) {
        if self.all_orders {
            return;
        }
        let mut facts = Vec::new();
        self.added[0].visit(&Probe::everything(Order::Spo), |fact| {
            facts.push(fact.clone());
            true
        });
        let sorted = Sorted::on_this_thread(&facts);
        for (order, list) in [(Order::Pos, sorted.by_predicate), (Order::Osp, sorted.by_object)] {
            let facts = pick(&facts, &list).map(|(_, fact)| fact.clone());
            self.added[order as usize] = Tree::from_sorted(order, facts);
        }
        self.all_orders = true;
    }
}
