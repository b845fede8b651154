//! What the library can tell an operator: its requests, its connections and its databases' peers.

use crate::{facts, shutdown};
use kc3_facts::Database;
use kc3_host::Network;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

static RESPONSES: [AtomicU64; 5] = [const { AtomicU64::new(0) }; 5];

pub(crate) fn count_response(status: u16) {
    RESPONSES[usize::from(status / 100).clamp(1, 5) - 1].fetch_add(1, Relaxed);
}

/// The HTTP requests that have been answered, for each class of status from 1xx to 5xx.
pub fn responses() -> [u64; 5] {
    RESPONSES.each_ref().map(|count| count.load(Relaxed))
}

/// The open connections of all HTTP servers.
pub fn connections() -> usize {
    shutdown::servers().iter().map(|server| server.connections()).sum()
}

pub fn network(database: &Database) -> Network {
    facts::network_of(database.identity())
}
