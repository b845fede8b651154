//! The matches of one pattern, from however many trees hold them.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::iter::Peekable;

use super::{Order, Overlay, Probe, Run, Tree};
use crate::base::Fact;

/// The facts that match a pattern, in order. It holds no lock.
pub struct Matches(Source);

enum Source {
    Run(Run),
    /// The stripes, merged by subject.
    Stripes(BinaryHeap<Head>),
    Overlaid(Box<Overlaid>),
}

struct Head(Fact, Run);

impl Ord for Head {
    fn cmp(&self, other: &Head) -> Ordering {
        other.0.subject().cmp(self.0.subject())
    }
}

impl PartialOrd for Head {
    fn partial_cmp(&self, other: &Head) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Head {
    fn eq(&self, other: &Head) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Head {}

/// A transaction's writes laid over the facts below.
struct Overlaid {
    order: Order,
    below: Peekable<Matches>,
    added: Peekable<Run>,
    overlay: Overlay,
}

impl Matches {
    #[inline]
    pub(crate) fn run(run: Run) -> Matches {
        Matches(Source::Run(run))
    }

    pub(crate) fn all(stripes: &[Tree]) -> Matches {
        let head = |tree| {
            let mut run = Run::new(tree, &Probe::everything(Order::Spo), usize::MAX);
            Some(Head(run.next()?, run))
        };
        Matches(Source::Stripes(stripes.iter().filter_map(head).collect()))
    }

    pub(crate) fn under(self, overlay: &Overlay, probe: &Probe) -> Matches {
        Matches(Source::Overlaid(Box::new(Overlaid {
            order: probe.order,
            below: self.peekable(),
            added: Run::new(overlay.added(probe.order), probe, usize::MAX).peekable(),
            overlay: overlay.removals(),
        })))
    }

    /// How many matches there are, if that is known without visiting them.
    pub(crate) fn known_len(&self) -> Option<usize> {
        (!matches!(self.0, Source::Overlaid(_))).then(|| self.most())
    }

    /// An upper bound on the matches that are left.
    pub(crate) fn most(&self) -> usize {
        self.size_hint().1.unwrap_or(usize::MAX)
    }
}

impl Overlaid {
    fn next(&mut self) -> Option<Fact> {
        while (self.below.next_if(|fact| self.overlay.hides(fact))).is_some() {}
        let order = match (self.below.peek(), self.added.peek()) {
            (Some(below), Some(added)) => self.order.compare(below, added),
            (Some(_), None) => Ordering::Less,
            (None, _) => Ordering::Greater,
        };
        // Adding a fact that is there leaves it as it was.
        let added = order.is_ge().then(|| self.added.next()).flatten();
        if order.is_le() { self.below.next() } else { added }
    }
}

impl Iterator for Matches {
    type Item = Fact;

    #[inline]
    fn next(&mut self) -> Option<Fact> {
        match &mut self.0 {
            Source::Run(run) => run.next(),
            Source::Overlaid(overlaid) => overlaid.next(),
            Source::Stripes(heads) => {
                let mut head = heads.peek_mut()?;
                Some(match head.1.next() {
                    Some(next) => std::mem::replace(&mut head.0, next),
                    None => PeekMut::pop(head).0,
                })
            }
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let exactly = |len: usize| (len, Some(len));
        match &self.0 {
            Source::Run(run) => run.size_hint(),
            Source::Stripes(heads) => exactly(heads.iter().map(|head| head.1.len() + 1).sum()),
            Source::Overlaid(overlaid) => {
                let below = overlaid.below.size_hint().1;
                (0, below.map(|below| below + overlaid.added.len()))
            }
        }
    }
}
