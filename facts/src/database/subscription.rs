//! Subscriptions.

use super::{Database, WeakDatabase};
use crate::base::Fact;
use crate::index::Pattern;

/// Ends its subscription when it is dropped.
#[must_use]
pub struct Subscription {
    db: WeakDatabase,
    number: u64,
}

impl Database {
    /// Calls `callback(added, removed)` for each commit that changes a match, in commit order,
    /// for as long as it gives true.
    ///
    /// The callback runs inside the commit, before anyone can read the changes. It must be quick,
    /// and must neither use this database nor drop a subscription to it.
    pub fn subscribe(
        &self,
        pattern: Pattern,
        callback: impl FnMut(&[Fact], &[Fact]) -> bool + Send + 'static,
    ) -> Subscription {
        let number =
            self.0.engine.configure(|serial| serial.subscribers.add(pattern, Box::new(callback)));
        Subscription { db: self.downgrade(), number }
    }
}

impl Subscription {
    /// Widens the subscription by a pattern. False if it has ended.
    pub fn also(&self, pattern: Pattern) -> bool {
        let Some(db) = self.db.upgrade() else { return false };
        db.0.engine.serial.lock().subscribers.widen(self.number, pattern)
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let Some(db) = self.db.upgrade() else { return };
        let _dropped_after_the_locks =
            db.0.engine.configure(|serial| serial.subscribers.remove(self.number));
    }
}
