//! Changes as plain data, without locks: writes, read sets, the commit record, a whole state.

mod commit;
mod image;
mod lineage;
mod reads;
mod volume;
mod writes;

pub(crate) use commit::{Commit, Delta, PeerState};
pub(crate) use image::{Dump, Image};
pub(crate) use lineage::{Entry, Lineage, Mark, Origin, siblings_key};
pub(crate) use reads::{Footprint, Read, ReadSet, Touch};
pub(crate) use volume::Volume;
pub(crate) use writes::{Write, Writes};
