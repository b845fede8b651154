//! Commits and whole states as bytes, for the log, the peers and the cluster alike.
//!
//! A message is a list of items, cut into chunks that can be decoded side by side.
//! `docs/file-format.md` describes them.

mod arrival;
mod read;
mod write;

pub(crate) use arrival::Arrival;
pub(crate) use read::{Head, Items};
pub(crate) use write::{Chunks, write_delta, write_image, write_state};

/// The first item of a message.
mod head {
    pub const TRANSACTION: u8 = 1;
    pub const LOAD: u8 = 2;
    pub const REMOTE: u8 = 3;
    pub const MERGE: u8 = 4;
    pub const SHARE: u8 = 5;
    pub const SESSION: u8 = 6;
    pub const IMAGE: u8 = 7;
}

mod item {
    pub const ADD: u8 = 16;
    pub const REMOVE: u8 = 17;
    pub const REPLACE: u8 = 18;
    pub const ORIGIN: u8 = 19;
    pub const VISIBLE: u8 = 20;
    pub const SHADOW: u8 = 21;
    pub const KEPT: u8 = 22;
    pub const ADDED: u8 = 23;
    pub const REMOVED: u8 = 24;
    pub const COMMIT: u8 = 25;
}

/// What a row has, and what it leaves out.
mod flag {
    pub const SAME_SUBJECT: u8 = 1;
    pub const SAME_PREDICATE: u8 = 2;
    pub const STAMP: u8 = 4;
    pub const DOT: u8 = 8;
    /// An id follows the dot.
    pub const ID: u8 = 16;
    /// The id is the dot's counter.
    pub const OWN_ID: u8 = 32;
}

/// Whether messages between peers have items with this tag.
pub(crate) fn is_for_peers(tag: u8) -> bool {
    matches!(tag, head::REMOTE | head::MERGE | item::ORIGIN..=item::COMMIT)
}
