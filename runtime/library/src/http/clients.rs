//! The clients of the requests that are open, by their `id`. A request holds only that number, so
//! that it stays plain data, which a program can store or write as JSON.

use foldhash::HashMap;
use kc3_net::http::Caller;
use parking_lot::{Mutex, MutexGuard};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

struct Client {
    caller: Caller,
    has_read: bool,
}

const SHARDS: usize = 16;

fn shard(id: i64) -> MutexGuard<'static, HashMap<i64, Client>> {
    static CLIENTS: LazyLock<[Mutex<HashMap<i64, Client>>; SHARDS]> =
        LazyLock::new(Default::default);
    CLIENTS[id as usize % SHARDS].lock()
}

/// Its client can be found until this is dropped.
pub(super) struct Listed(pub i64);

impl Listed {
    pub fn new(caller: Caller) -> Self {
        static NEXT_ID: AtomicI64 = AtomicI64::new(1);
        let id = NEXT_ID.fetch_add(1, Relaxed);
        shard(id).insert(id, Client { caller, has_read: false });
        Self(id)
    }
}

impl Drop for Listed {
    fn drop(&mut self) {
        shard(self.0).remove(&self.0);
    }
}

pub(super) fn find(id: i64) -> Option<Caller> {
    shard(id).get(&id).map(|client| client.caller.clone())
}

/// True once for each open request.
pub(super) fn is_first_read(id: i64) -> bool {
    shard(id).get_mut(&id).is_some_and(|client| !std::mem::replace(&mut client.has_read, true))
}
