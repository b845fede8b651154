//! One state as a reader sees it: a snapshot, under the writes of its transaction.

use std::cmp::Ordering;

use smallvec::SmallVec;

use super::batch::visit_all;
use super::span::{Bound, Span};
use super::{Matches, Order, Overlay, Pattern, Probe, Snapshot};
use crate::base::Fact;

/// The facts as they were at one moment. It holds no lock, and can go to any thread.
#[derive(Clone)]
pub struct View {
    snapshot: Snapshot,
    /// Outermost first.
    overlays: Vec<Overlay>,
}

impl From<Snapshot> for View {
    fn from(snapshot: Snapshot) -> View {
        View::new(snapshot, Vec::new())
    }
}

impl View {
    pub(crate) fn new(snapshot: Snapshot, overlays: Vec<Overlay>) -> View {
        View { snapshot, overlays }
    }

    /// The matches of a pattern, in order.
    pub fn matches(&self, pattern: Pattern) -> Matches {
        let probe = Probe::new(pattern);
        let under = |below: Matches, overlay| below.under(overlay, &probe);
        self.overlays.iter().fold(self.snapshot.probe(&probe), under)
    }

    /// Whether no writes lie over the snapshot, so that its spans hold exactly the matches.
    pub(crate) fn is_plain(&self) -> bool {
        self.overlays.is_empty()
    }

    /// Spans that hold all matches, and perhaps facts that a write hides.
    pub(crate) fn spans<'a>(
        &'a self,
        probe: &Probe,
        bounds: &[Bound],
    ) -> impl Iterator<Item = Span<'a>> {
        let added = self.overlays.iter().map(|overlay| overlay.added(probe.order));
        self.snapshot.trees(probe).iter().chain(added).map(|tree| Span::new(tree, probe, bounds))
    }

    /// Shows the matches to `visit` while it gives true. They come in order, but for those of the
    /// subject index without a subject, which only a plain view can give.
    #[inline]
    pub(crate) fn visit<'a>(
        &'a self,
        probe: &Probe,
        bounds: &[Bound],
        is_backward: bool,
        mut visit: impl FnMut(&'a Fact) -> bool,
    ) {
        let mut walks = self.spans(probe, bounds).map(|span| span.walk(is_backward));
        if self.is_plain() {
            walks.all(|mut walk| walk.all(&mut visit));
        } else if let Some(committed) = walks.next() {
            let mut facts: Box<dyn Iterator<Item = &'a Fact>> = Box::new(committed);
            for (overlay, added) in self.overlays.iter().zip(walks) {
                let below = facts.filter(|fact| !overlay.hides(fact));
                facts = Box::new(merged(below, added, probe.order, is_backward));
            }
            facts.all(visit);
        }
    }

    /// Shows `visit` the matches of each probe, with its number, until it has enough of that one's.
    /// The view must be plain, and each probe must have a first term. A probe's `bounds` spare it
    /// a long run of facts, but `visit` may still see a few outside them.
    #[inline]
    pub(crate) fn look_up<'a, 'p>(
        &'a self,
        probes: impl Iterator<Item = Probe<'p>>,
        bounds: impl Fn(usize) -> SmallVec<[Bound<'p>; 2]>,
        visit: impl FnMut(usize, &'a Fact) -> bool,
    ) {
        visit_all(probes.map(|probe| (&self.snapshot.trees(&probe)[0], probe)), bounds, visit);
    }
}

fn merged<'a>(
    below: impl Iterator<Item = &'a Fact>,
    added: impl Iterator<Item = &'a Fact>,
    order: Order,
    is_backward: bool,
) -> impl Iterator<Item = &'a Fact> {
    let (mut below, mut added) = (below.peekable(), added.peekable());
    std::iter::from_fn(move || {
        let first = match (below.peek(), added.peek()) {
            (Some(below), Some(added)) if is_backward => order.compare(added, below),
            (Some(below), Some(added)) => order.compare(below, added),
            (Some(_), None) => Ordering::Less,
            (None, _) => Ordering::Greater,
        };
        // Adding a fact that is there leaves it as it was.
        let new = first.is_ge().then(|| added.next()).flatten();
        if first.is_le() { below.next() } else { new }
    })
}
