//! The matches of a probe in one tree, as they were when the run was made.

use std::ops::Range;

use smallvec::SmallVec;
use triomphe::Arc;

use super::tree::Node;
use super::{Probe, ROWS_AHEAD, Tree};
use crate::base::Fact;
use crate::base::limits::COPIED_MATCHES;

pub(crate) enum Run {
    /// A short answer, last match first. It shares no node, so no writer has to copy one.
    Copied(SmallVec<[Fact; 4]>),
    Engine {
        tree: Tree,
        ranks: Range<usize>,
        leaf: Option<(Arc<Node>, usize)>,
    },
}

impl Run {
    /// The first `limit` matches.
    #[inline]
    pub fn new(tree: &Tree, probe: &Probe, limit: usize) -> Run {
        let mut facts = SmallVec::new();
        let enough = limit.min(COPIED_MATCHES + 1);
        tree.visit(probe, |fact| {
            facts.push(fact.clone());
            facts.len() < enough
        });
        if facts.len() <= COPIED_MATCHES {
            facts.reverse();
            return Run::Copied(facts);
        }
        let ranks = tree.range(probe);
        Run::Engine {
            tree: tree.clone(),
            ranks: ranks.start..ranks.start + ranks.len().min(limit),
            leaf: None,
        }
    }

    #[inline]
    pub(super) fn copied<'a>(matches: impl Iterator<Item = &'a Fact>) -> Run {
        let mut facts = SmallVec::new();
        matches.for_each(|fact| facts.push(fact.clone()));
        facts.reverse();
        Run::Copied(facts)
    }
}

impl Iterator for Run {
    type Item = Fact;

    #[inline]
    fn next(&mut self) -> Option<Fact> {
        match self {
            Run::Copied(facts) => facts.pop(),
            Run::Engine { tree, ranks, leaf } => {
                let rank = ranks.next()?;
                if (leaf.as_ref()).is_none_or(|(node, at)| *at == node.facts().len()) {
                    *leaf = tree.leaf_at(rank).map(|(node, at)| (node.clone(), at));
                }
                let (node, at) = leaf.as_mut()?;
                *at += 1;
                node.facts().get(*at + ROWS_AHEAD).inspect(|fact| fact.prefetch());
                node.facts().get(*at - 1).cloned()
            }
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let len = match self {
            Run::Copied(facts) => facts.len(),
            Run::Engine { ranks, .. } => ranks.len(),
        };
        (len, Some(len))
    }
}

impl ExactSizeIterator for Run {}
