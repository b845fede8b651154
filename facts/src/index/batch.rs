//! Several look-ups made in step.
//!
//! A look-up waits for memory at each level of its tree, then for its place in the leaf, then for
//! its rows. In step, each asks for what it needs next and lets the others go on meanwhile.

use smallvec::SmallVec;

use super::tree::Node;
use super::{Probe, Run, Tree};
use crate::base::limits::PROBES_IN_STEP;

struct LookUp<'a> {
    tree: &'a Tree,
    probe: Probe<'a>,
    /// A node that holds all matches, as long as one is known.
    node: Option<&'a Node>,
    /// The places in the leaf whose tags fit.
    places: u64,
}

/// The matches of each probe, which must have a subject, in its tree.
pub(crate) fn look_up<'a>(
    searches: impl Iterator<Item = (&'a Tree, Probe<'a>)>,
    mut take: impl FnMut(Run),
) {
    let mut all: SmallVec<[LookUp; PROBES_IN_STEP]> = SmallVec::new();
    for (tree, probe) in searches {
        all.push(LookUp { tree, probe, node: tree.root(), places: 0 });
    }
    let mut is_descending = true;
    while std::mem::take(&mut is_descending) {
        for LookUp { probe, node, .. } in &mut all {
            if let Some(Node::Branch(children)) = node {
                *node = Node::sole_child(children, probe).inspect(|child| child.prefetch());
                is_descending = true;
            }
        }
    }
    for LookUp { probe, node, places, .. } in &mut all {
        if let Some(Node::Leaf(leaf)) = node {
            match leaf.few_places(probe) {
                Some(few) => *places = few,
                None => *node = None,
            }
        }
    }
    let rows = |it: &LookUp<'a>| it.node.map(|node| node.facts_at(it.places));
    all.iter().filter_map(rows).for_each(|rows| rows.for_each(|fact| fact.prefetch()));
    for it in &all {
        take(match rows(it) {
            Some(rows) => Run::copied(rows.filter(|fact| it.probe.matches(fact))),
            None => Run::new(it.tree, &it.probe, usize::MAX),
        });
    }
}
