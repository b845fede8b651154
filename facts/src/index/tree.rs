//! A counted B+ tree. Cloning is O(1); a write copies only the nodes that a clone still shares.

use std::cmp::Ordering;
use std::ops::Range;

use kc3_lang::Value;
use triomphe::Arc;

use super::leaf::{Leaf, leaf_size};
use super::{Order, Probe};
use crate::base::limits::REBUILD_SHARE;
use crate::base::stripes::members;
use crate::base::{Fact, prefetch};

const BRANCH_SIZE: usize = 32;

#[derive(Clone)]
pub(crate) enum Node {
    Leaf(Leaf),
    Branch(Vec<Child>),
}

#[derive(Clone)]
pub(crate) struct Child {
    /// The first term of `low`.
    lead: Value,
    /// Not above any fact of this child, and above those of the one before. Unused for a first child.
    low: Fact,
    len: usize,
    node: Arc<Node>,
    /// Where a leaf's facts lay when last seen, so that they are fetched beside it. It is never read.
    facts_hint: usize,
}

#[derive(Clone, Default)]
pub(crate) struct Tree {
    root: Option<Arc<Node>>,
    len: usize,
}

impl Child {
    fn new(order: Order, node: Node) -> Child {
        let (low, len) = match &node {
            Node::Leaf(leaf) => (leaf.facts()[0].clone(), leaf.facts().len()),
            Node::Branch(children) => (children[0].low.clone(), total(children)),
        };
        let (lead, facts_hint) = (low.term(order as usize).clone(), node.facts_address());
        Child { lead, low, len, node: Arc::new(node), facts_hint }
    }

    /// Asks for a leaf and its list of facts at once, which spares a look-up one wait for memory.
    #[inline]
    fn prefetch(&self, probe: &Probe) {
        if self.len <= leaf_size(Order::Spo) && probe.order == Order::Spo {
            let facts = std::ptr::without_provenance::<u8>(self.facts_hint);
            (0..self.len * size_of::<Fact>())
                .step_by(64)
                .for_each(|at| prefetch::to_read(facts.wrapping_add(at)));
        }
        self.node.prefetch();
    }
}

fn total(children: &[Child]) -> usize {
    children.iter().map(|child| child.len).sum()
}

/// The last child whose low bound is `before` the probe.
#[inline]
fn descend(children: &[Child], probe: &Probe, before: impl Fn(Ordering) -> bool) -> usize {
    // Each step of the search waits for the one before, so the memory that they read is asked for first.
    children.chunks_exact(2).for_each(|pair| prefetch::to_read(&pair[1]));
    children[1..].partition_point(|child| before(probe.locate_led_by(&child.lead, &child.low)))
}

impl Node {
    pub fn facts(&self) -> &[Fact] {
        match self {
            Node::Leaf(leaf) => leaf.facts(),
            Node::Branch(_) => &[],
        }
    }

    fn facts_address(&self) -> usize {
        self.facts().as_ptr().addr()
    }

    #[inline]
    pub(super) fn facts_at(&self, places: u64) -> impl Iterator<Item = &Fact> {
        let facts = self.facts();
        members(places).map(move |at| &facts[at])
    }

    #[inline]
    pub(super) fn prefetch(&self) {
        let start = std::ptr::from_ref(self).cast::<u8>();
        let offsets = (0..size_of::<Node>()).step_by(64).chain([size_of::<Node>() - 1]);
        offsets.for_each(|offset| prefetch::to_read(start.wrapping_add(offset)));
    }

    /// The child that holds all matches, unless they may lie in several.
    #[inline]
    pub(super) fn sole_child<'a>(children: &'a [Child], probe: &Probe) -> Option<&'a Node> {
        let at = descend(children, probe, Ordering::is_lt);
        let is_match = |next: &Child| probe.locate_led_by(&next.lead, &next.low).is_eq();
        (!children.get(at + 1).is_some_and(is_match)).then(|| &*children[at].node)
    }

    /// Entries held, and the most that fit.
    fn fill(&self, order: Order) -> (usize, usize) {
        match self {
            Node::Leaf(leaf) => (leaf.facts().len(), leaf_size(order)),
            Node::Branch(children) => (children.len(), BRANCH_SIZE),
        }
    }

    /// False once the matches have ended or `visit` has had enough.
    fn visit<'a>(&'a self, probe: &Probe, visit: &mut impl FnMut(&'a Fact) -> bool) -> bool {
        match self {
            Node::Leaf(leaf) => leaf.visit(probe, |_, fact| visit(fact)),
            Node::Branch(children) => {
                let at = descend(children, probe, Ordering::is_lt);
                children[at].prefetch(probe);
                children[at].node.visit(probe, visit)
                    && children[at + 1..].iter().all(|child| {
                        probe.locate_led_by(&child.lead, &child.low).is_eq()
                            && child.node.visit(probe, visit)
                    })
            }
        }
    }

    /// `None` if an equal fact is there.
    fn insert(&mut self, probe: &Probe, fact: &Fact) -> Option<()> {
        match self {
            Node::Leaf(leaf) => leaf.insert(probe, fact),
            Node::Branch(children) => {
                let at = descend(children, probe, Ordering::is_le);
                let child = &mut children[at];
                let node = Arc::make_mut(&mut child.node);
                node.insert(probe, fact)?;
                (child.len, child.facts_hint) = (child.len + 1, node.facts_address());
                let (len, size) = node.fill(probe.order);
                // Filling a neighbour before splitting keeps nodes about five sixths full, not two thirds.
                let has_room = |other: &usize| {
                    children
                        .get(*other)
                        .is_some_and(|it| it.node.fill(probe.order).0 < size - size / 8)
                };
                if len > size {
                    match [at.wrapping_sub(1), at + 1].into_iter().find(has_room) {
                        Some(other) => rebalance(children, at.max(other), probe.order),
                        None => {
                            let child = &mut children[at];
                            let right = Arc::make_mut(&mut child.node).split(probe.order);
                            child.len -= right.as_ref().map_or(0, |right| right.len);
                            children.splice(at + 1..at + 1, right);
                        }
                    }
                }
                Some(())
            }
        }
    }

    /// Splits a node in halves, if it is overfull.
    fn split(&mut self, order: Order) -> Option<Child> {
        let (len, size) = self.fill(order);
        let right = match self {
            _ if len <= size => return None,
            Node::Leaf(leaf) => {
                let mut right = Leaf::default();
                leaf.shift(&mut right, len / 2, order);
                Node::Leaf(right)
            }
            Node::Branch(children) => {
                let right = children.split_off(len / 2);
                children.shrink_to_fit();
                Node::Branch(right)
            }
        };
        Some(Child::new(order, right))
    }

    fn remove(&mut self, probe: &Probe) -> Option<Fact> {
        match self {
            Node::Leaf(leaf) => leaf.remove(probe),
            Node::Branch(children) => {
                let at = descend(children, probe, Ordering::is_le);
                let removed = Arc::make_mut(&mut children[at].node).remove(probe)?;
                children[at].len -= 1;
                let (len, size) = children[at].node.fill(probe.order);
                if len < size / 4 && children.len() > 1 {
                    rebalance(children, at.max(1), probe.order);
                }
                Some(removed)
            }
        }
    }
}

/// Joins child `right` to the one before it, or evens them out if that would be too much.
fn rebalance(children: &mut Vec<Child>, right: usize, order: Order) {
    let gone = children.remove(right);
    let left = &mut children[right - 1];
    let node = Arc::make_mut(&mut left.node);
    let rest = match (&mut *node, Arc::unwrap_or_clone(gone.node)) {
        (Node::Leaf(leaf), Node::Leaf(mut next)) => {
            let all = left.len + gone.len;
            let fits = all <= leaf_size(order);
            leaf.shift(&mut next, if fits { all } else { all / 2 }, order);
            (!fits).then(|| Child::new(order, Node::Leaf(next)))
        }
        (Node::Branch(entries), Node::Branch(mut more)) => {
            (more[0].lead, more[0].low) = (gone.lead, gone.low);
            entries.extend(more);
            node.split(order)
        }
        _ => unreachable!("siblings are of one height"),
    };
    left.facts_hint = node.facts_address();
    left.len = left.len + gone.len - rest.as_ref().map_or(0, |rest| rest.len);
    children.splice(right..right, rest);
}

impl Tree {
    /// Builds a tree of facts that are in order and distinct.
    pub fn from_sorted(order: Order, facts: impl Iterator<Item = Fact>) -> Tree {
        let mut level =
            pack(order, facts, leaf_size(order), |facts| Node::Leaf(Leaf::new(order, facts)));
        while level.len() > 1 {
            level = pack(order, level.into_iter(), BRANCH_SIZE, Node::Branch);
        }
        level.pop().map_or_else(Tree::default, |root| Tree { len: root.len, root: Some(root.node) })
    }

    /// Adds facts that are in order, distinct and absent.
    pub fn merge(&mut self, order: Order, count: usize, facts: impl Iterator<Item = Fact>) {
        if self.len == 0 {
            *self = Tree::from_sorted(order, facts);
        } else if count < self.len / REBUILD_SHARE {
            facts.for_each(|fact| _ = self.insert(order, &fact));
        } else {
            self.rebuild(order, |_| true, facts);
        }
    }

    /// Keeps the facts that `stay`, and adds others as `merge` does, in one pass.
    pub fn rebuild(
        &mut self,
        order: Order,
        stay: impl Fn(&Fact) -> bool,
        facts: impl Iterator<Item = Fact>,
    ) {
        let mut new = facts.peekable();
        let mut old =
            super::Run::new(self, &Probe::everything(order), usize::MAX).filter(stay).peekable();
        let merged = std::iter::from_fn(|| match (old.peek(), new.peek()) {
            (Some(a), Some(b)) if order.compare(a, b).is_lt() => old.next(),
            (_, Some(_)) => new.next(),
            (_, None) => old.next(),
        });
        *self = Tree::from_sorted(order, merged);
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn root(&self) -> Option<&Node> {
        self.root.as_deref()
    }

    /// Shows the matches to `visit` in order, for as long as it gives true.
    #[inline]
    pub fn visit<'a>(&'a self, probe: &Probe, mut visit: impl FnMut(&'a Fact) -> bool) {
        if let Some(root) = &self.root {
            root.visit(probe, &mut visit);
        }
    }

    pub fn first(&self, probe: &Probe) -> Option<&Fact> {
        let mut first = None;
        self.visit(probe, |fact| {
            first = Some(fact);
            false
        });
        first
    }

    /// The positions of the matches among all facts.
    pub fn range(&self, probe: &Probe) -> Range<usize> {
        let rank = |before: fn(Ordering) -> bool| {
            self.rank_by(probe.order, |lead, fact| before(probe.locate_led_by(lead, fact)))
        };
        rank(Ordering::is_lt)..rank(Ordering::is_le)
    }

    /// How many facts are `before`, which gets a copy of a fact's first term with it.
    #[inline]
    pub(super) fn rank_by(&self, order: Order, before: impl Fn(&Value, &Fact) -> bool) -> usize {
        let Some(mut node) = self.root.as_ref() else {
            return 0;
        };
        let mut rank = 0;
        loop {
            match &**node {
                Node::Leaf(leaf) => {
                    let before = |fact: &Fact| before(fact.term(order as usize), fact);
                    return rank + leaf.facts().partition_point(before);
                }
                Node::Branch(children) => {
                    let at = children[1..].partition_point(|child| before(&child.lead, &child.low));
                    rank += total(&children[..at]);
                    node = &children[at].node;
                }
            }
        }
    }

    /// The leaf that holds the fact at `rank`, and the fact's place in it.
    pub(super) fn leaf_at(&self, mut rank: usize) -> Option<(&Arc<Node>, usize)> {
        let mut node = self.root.as_ref()?;
        while let Node::Branch(children) = &**node {
            let mut children = children.iter();
            node = loop {
                let child = children.next()?;
                if rank < child.len {
                    break &child.node;
                }
                rank -= child.len;
            };
        }
        Some((node, rank))
    }

    /// False if an equal fact is there already.
    pub fn insert(&mut self, order: Order, fact: &Fact) -> bool {
        let root = self.root.get_or_insert_with(|| Arc::new(Node::Leaf(Leaf::default())));
        let node = Arc::make_mut(root);
        if node.insert(&Probe::of(order, fact), fact).is_none() {
            return false;
        }
        self.len += 1;
        if let Some(right) = node.split(order) {
            let left = std::mem::replace(node, Node::Leaf(Leaf::default()));
            *node = Node::Branch(vec![Child::new(order, left), right]);
        }
        true
    }

    /// Takes out the fact equal to `fact`.
    pub fn remove(&mut self, order: Order, fact: &Fact) -> Option<Fact> {
        let root = self.root.as_mut()?;
        let removed = Arc::make_mut(root).remove(&Probe::of(order, fact))?;
        self.len -= 1;
        match &**root {
            Node::Branch(children) if children.len() == 1 => *root = children[0].node.clone(),
            _ if self.len == 0 => self.root = None,
            _ => {}
        }
        Some(removed)
    }

    /// Puts `fact` in the place of its only sibling, when one leaf shows that to be safe.
    pub fn swap_sibling(&mut self, fact: &Fact) -> Option<Fact> {
        let probe = Probe::siblings(fact);
        let mut node = Arc::make_mut(self.root.as_mut()?);
        let mut is_root = true;
        loop {
            match node {
                Node::Branch(children) => {
                    let at = descend(children, &probe, Ordering::is_lt);
                    children[at].prefetch(&probe);
                    node = Arc::make_mut(&mut children[at].node);
                    is_root = false;
                }
                Node::Leaf(leaf) => return leaf.swap(&probe, fact, is_root),
            }
        }
    }
}

/// Packs entries into full nodes. The last one is never left with a single entry.
fn pack<T>(
    order: Order,
    entries: impl Iterator<Item = T>,
    size: usize,
    node: impl Fn(Vec<T>) -> Node,
) -> Vec<Child> {
    let (mut entries, mut nodes, mut before) = (entries.fuse(), Vec::new(), Vec::new());
    loop {
        let mut group = Vec::with_capacity(size);
        group.extend(entries.by_ref().take(size));
        if (1..size / 4).contains(&group.len()) && !before.is_empty() {
            group.splice(0..0, before.drain(size - size / 4..));
        }
        let mut done = std::mem::replace(&mut before, group);
        if !done.is_empty() {
            done.shrink_to_fit();
            nodes.push(Child::new(order, node(done)));
        }
        if before.is_empty() {
            return nodes;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::index::Run;

    fn fact([s, p, o]: [i64; 3]) -> Fact {
        Fact::new([s.into(), p.into(), o.into()])
    }

    fn assert_holds(tree: &Tree, model: &BTreeSet<[i64; 3]>) {
        let held: Vec<Fact> = Run::new(tree, &Probe::everything(Order::Spo), usize::MAX).collect();
        assert_eq!((held.len(), tree.len()), (model.len(), model.len()));
        assert!(held.iter().zip(model).all(|(a, b)| a.identical(&fact(*b))));
    }

    #[test]
    fn a_tree_and_its_clones_follow_a_set_while_it_grows_and_shrinks() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut model: BTreeSet<[i64; 3]> = (0..2017).map(|s| [s, 0, 0]).collect();
        let mut tree = Tree::from_sorted(Order::Spo, model.iter().copied().map(fact));
        for adding in [90, 50, 0, 0, 0, 70] {
            let (frozen, frozen_model) = (tree.clone(), model.clone());
            for _ in 0..15_000 {
                let key = [random.i64(0..2100), random.i64(0..2), random.i64(0..2)];
                let row = fact(key);
                let siblings = [key[0], key[1], 0]..=[key[0], key[1], 1];
                let before: Vec<[i64; 3]> = model.range(siblings).copied().collect();
                assert_eq!(tree.range(&Probe::siblings(&row)).len(), before.len());
                if random.u8(0..10) == 0 {
                    if tree.swap_sibling(&row).is_some() {
                        assert_eq!(before.len(), 1);
                        model.remove(&before[0]);
                        model.insert(key);
                    }
                } else if random.u8(0..100) < adding {
                    assert_eq!(tree.insert(Order::Spo, &row), model.insert(key));
                } else {
                    assert_eq!(tree.remove(Order::Spo, &row).is_some(), model.remove(&key));
                }
            }
            assert_holds(&tree, &model);
            assert_holds(&frozen, &frozen_model);
        }
    }
}
