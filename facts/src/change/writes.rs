//! What a transaction has written: a list, and an index of it that is made when a read needs it.

use super::Touch;
use crate::base::Fact;
use crate::base::stripes::stripe_bit;
use crate::index::{Order, Overlay, Probe};

#[derive(Clone)]
pub(crate) enum Write {
    Add(Fact),
    Remove(Fact),
    Replace(Fact),
}

impl Write {
    #[inline]
    pub fn fact(&self) -> &Fact {
        let (Write::Add(fact) | Write::Remove(fact) | Write::Replace(fact)) = self;
        fact
    }

    pub fn into_fact(self) -> Fact {
        let (Write::Add(fact) | Write::Remove(fact) | Write::Replace(fact)) = self;
        fact
    }

    pub fn touch(&self) -> Touch {
        Touch::new(self.fact(), matches!(self, Write::Replace(_)))
    }
}

enum Undo {
    Added(Fact),
    TookBack(Fact),
    Removed(Fact),
    Cleared(Fact),
}

#[derive(Default)]
struct Index {
    overlay: Overlay,
    /// How many writes the overlay shows.
    shown: usize,
    /// Each step that made the overlay, with the write that it was for.
    undo: Vec<(usize, Undo)>,
    additions: u64,
}

impl Index {
    fn show(&mut self, write: &Write, last_id: u64) {
        let (overlay, fact) = (&mut self.overlay, write.fact());
        let mut note = |step| self.undo.push((self.shown, step));
        match write {
            Write::Add(_) => {}
            Write::Remove(_) => {
                if let Some(own) = overlay.take_back(fact) {
                    note(Undo::TookBack(own));
                }
                if overlay.removed.insert(Order::Spo, fact) {
                    note(Undo::Removed(fact.clone()));
                }
            }
            Write::Replace(_) => {
                let siblings = Probe::siblings(fact);
                while let Some(own) = overlay.added(Order::Spo).first(&siblings).cloned() {
                    overlay.take_back(&own);
                    note(Undo::TookBack(own));
                }
                if overlay.cleared.first(&siblings).is_none() {
                    overlay.cleared.insert(Order::Spo, fact);
                    note(Undo::Cleared(fact.clone()));
                }
            }
        }
        if !matches!(write, Write::Remove(_)) && overlay.add(fact) {
            self.additions += 1;
            fact.identify(0, last_id + self.additions);
            note(Undo::Added(fact.clone()));
        }
        self.shown += 1;
    }

    fn truncate(&mut self, len: usize) {
        self.shown = self.shown.min(len);
        while let Some((_, step)) = self.undo.pop_if(|(write, _)| *write >= len) {
            match step {
                Undo::Added(fact) => {
                    self.additions -= 1;
                    self.overlay.take_back(&fact);
                }
                Undo::TookBack(fact) => _ = self.overlay.add(&fact),
                Undo::Removed(fact) => _ = self.overlay.removed.remove(Order::Spo, &fact),
                Undo::Cleared(fact) => _ = self.overlay.cleared.remove(Order::Spo, &fact),
            }
        }
    }
}

#[derive(Default)]
pub(crate) struct Writes {
    list: Vec<Write>,
    /// At least the stripes of the subjects in `list`.
    stripes: u64,
    index: Option<Box<Index>>,
}

impl Writes {
    #[inline]
    pub fn push(&mut self, write: Write) {
        self.stripes |= stripe_bit(write.fact());
        self.list.push(write);
    }

    #[inline]
    pub fn list(&self) -> &[Write] {
        &self.list
    }

    #[inline]
    pub fn stripes(&self) -> u64 {
        self.stripes
    }

    #[inline]
    pub fn into_list(self) -> Vec<Write> {
        self.list
    }

    /// Writes that the next read may have to index.
    pub fn unindexed(&self) -> usize {
        self.list.len() - self.index.as_ref().map_or(0, |index| index.shown)
    }

    /// Undoes, last first, all writes but the first `len`.
    pub fn truncate(&mut self, len: usize) {
        if let Some(index) = &mut self.index {
            index.truncate(len);
        }
        self.list.truncate(len);
    }

    /// The overlay, unless the writes are all outside `stripes`.
    #[inline]
    pub fn overlay(
        &mut self,
        stripes: u64,
        all_orders: bool,
        last_id: impl FnOnce() -> u64,
    ) -> Option<&Overlay> {
        (self.stripes & stripes != 0).then(|| self.indexed(all_orders, last_id()))
    }

    fn indexed(&mut self, all_orders: bool, last_id: u64) -> &Overlay {
        let index = self.index.get_or_insert_default();
        for write in &self.list[index.shown..] {
            index.show(write, last_id);
        }
        if all_orders {
            index.overlay.keep_all_orders();
        }
        &index.overlay
    }
}
