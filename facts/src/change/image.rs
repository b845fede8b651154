//! A whole database at one instant: the start of a file, a peer's state, a cluster's snapshot.

use super::{Entry, Lineage, Origin};
use crate::base::Fact;
use crate::index::{Snapshot, Sorted};

pub(crate) struct Image {
    pub facts: Snapshot,
    pub last_id: u64,
    pub origins: Vec<Origin>,
    pub own: u32,
    pub shared: bool,
    pub shadows: Vec<Fact>,
    pub history: Vec<Entry>,
}

impl Image {
    pub fn of(facts: Snapshot, last_id: u64, lineage: &Lineage, with_history: bool) -> Image {
        Image {
            facts,
            last_id,
            origins: lineage.origins.clone(),
            own: lineage.own,
            shared: lineage.shared,
            shadows: lineage.shadows().cloned().collect(),
            history: lineage.history.iter().take_while(|_| with_history).cloned().collect(),
        }
    }
}

/// An image as it was read: checked, but in no index yet.
pub(crate) struct Dump {
    pub version: u64,
    pub last_id: u64,
    pub facts: Vec<Fact>,
    pub sorted: Sorted,
    pub lineage: Lineage,
}
