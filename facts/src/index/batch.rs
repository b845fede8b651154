//! Several look-ups made in step.
//!
//! A look-up waits for memory at each level of its tree, then for its place in the leaf, then for
//! its rows. In step, each asks for what it needs next and lets the others go on meanwhile.

use smallvec::SmallVec;

use super::tree::Node;
use super::{Bound, Probe, Run, Span, Tree};
use crate::base::Fact;
use crate::base::limits::PROBES_IN_STEP;

struct LookUp<'a, 'p> {
    tree: &'a Tree,
    probe: Probe<'p>,
    /// A node that holds all matches, as long as one is known.
    node: Option<&'a Node>,
    /// The places in the leaf whose tags fit.
    places: u64,
}

impl<'a, 'p> LookUp<'a, 'p> {
    /// `None` if they are not among a few places of one leaf.
    #[inline]
    fn matches(&self) -> Option<impl Iterator<Item = &'a Fact>> {
        Some(self.node?.facts_at(self.places).filter(|fact| self.probe.matches(fact)))
    }
}

/// The matches of each probe in its tree.
pub(crate) fn look_up<'a, 'p>(
    searches: impl Iterator<Item = (&'a Tree, Probe<'p>)>,
    mut take: impl FnMut(Run),
) {
    let mut all = SmallVec::new();
    approach(searches, &mut all);
    for it in &all {
        take(it.matches().map_or_else(|| Run::new(it.tree, &it.probe, usize::MAX), Run::copied));
    }
}

/// Shows the same to `visit`, with the number of their probe, until it has enough of that one's.
#[inline]
pub(super) fn visit_all<'a, 'p>(
    searches: impl Iterator<Item = (&'a Tree, Probe<'p>)>,
    bounds: impl Fn(usize) -> SmallVec<[Bound<'p>; 2]>,
    mut visit: impl FnMut(usize, &'a Fact) -> bool,
) {
    let mut all = SmallVec::new();
    approach(searches, &mut all);
    for (at, it) in all.iter().enumerate() {
        match it.matches() {
            Some(mut matches) => _ = matches.all(|fact| visit(at, fact)),
            None => match &bounds(at)[..] {
                [] => it.tree.visit(&it.probe, |fact| visit(at, fact)),
                bounds => {
                    _ = Span::new(it.tree, &it.probe, bounds)
                        .walk(false)
                        .all(|fact| visit(at, fact))
                }
            },
        }
    }
}

#[inline]
fn approach<'a, 'p>(
    searches: impl Iterator<Item = (&'a Tree, Probe<'p>)>,
    all: &mut SmallVec<[LookUp<'a, 'p>; PROBES_IN_STEP]>,
) {
    for (tree, probe) in searches {
        all.push(LookUp { tree, probe, node: tree.root(), places: 0 });
    }
    let mut is_descending = true;
    while std::mem::take(&mut is_descending) {
        for LookUp { probe, node, .. } in &mut *all {
            if let Some(Node::Branch(children)) = node {
                *node = Node::sole_child(children, probe).inspect(|child| child.prefetch());
                is_descending = true;
            }
        }
    }
    for LookUp { probe, node, places, .. } in &mut *all {
        if let Some(Node::Leaf(leaf)) = node {
            match leaf.few_places(probe) {
                Some(few) => *places = few,
                None => *node = None,
            }
        }
    }
    let rows = |it: &LookUp<'a, 'p>| it.node.map(|node| node.facts_at(it.places));
    all.iter().filter_map(rows).for_each(|rows| rows.for_each(|fact| fact.prefetch()));
}
