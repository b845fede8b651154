//! The connections of one listener, so that a stop can wait for those that are busy.

use crate::socket::Listener;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Poll, Waker};

#[derive(Default)]
struct Open {
    /// Each with whom to wake for a stop.
    connections: HashMap<u64, Option<Waker>>,
    admitted: u64,
    awaiting_end: Vec<Waker>,
}

pub struct Server {
    pub listener: Arc<Listener>,
    open: Mutex<Open>,
    is_dismissed: AtomicBool,
    is_given_up: AtomicBool,
}

impl Server {
    pub fn new(listener: Arc<Listener>) -> Arc<Self> {
        let (open, is_dismissed, is_given_up) = Default::default();
        Arc::new(Self { listener, open, is_dismissed, is_given_up })
    }

    /// Ends each connection once it is idle. The listener stays open, for another server to use.
    pub fn dismiss(&self) {
        self.is_dismissed.store(true, SeqCst);
        let idle: Vec<Waker> = self.open.lock().connections.values().flatten().cloned().collect();
        idle.into_iter().for_each(Waker::wake);
    }

    /// For those who have waited in vain for [`Self::stop`]. Only the first is told the open connections.
    pub fn give_up(&self) -> usize {
        if self.is_given_up.swap(true, SeqCst) { 0 } else { self.connections() }
    }

    /// Closes the listener and the idle connections, and waits for the others to send their response.
    pub async fn stop(&self) {
        self.listener.close();
        self.dismiss();
        poll_fn(|context| {
            let mut open = self.open.lock();
            if open.connections.is_empty() {
                return Poll::Ready(());
            } else if !open.awaiting_end.iter().any(|known| known.will_wake(context.waker())) {
                open.awaiting_end.push(context.waker().clone());
            }
            Poll::Pending
        })
        .await;
    }

    pub fn connections(&self) -> usize {
        self.open.lock().connections.len()
    }
}

/// Counts a connection as open until it is dropped.
pub(super) struct Admission {
    server: Arc<Server>,
    number: u64,
    is_watching: bool,
}

impl Admission {
    pub fn new(server: Arc<Server>) -> Self {
        let mut open = server.open.lock();
        open.admitted += 1;
        let number = open.admitted;
        open.connections.insert(number, None);
        drop(open);
        Self { server, number, is_watching: false }
    }

    /// A stop wakes the first task that calls this.
    pub fn watch(&mut self, waker: &Waker) {
        if !std::mem::replace(&mut self.is_watching, true) {
            self.server.open.lock().connections.insert(self.number, Some(waker.clone()));
        }
    }

    pub fn another(&self) -> Self {
        Self::new(self.server.clone())
    }

    /// For a connection that passes to another task.
    pub fn unwatch(&mut self) {
        self.is_watching = false;
    }

    pub fn is_stopping(&self) -> bool {
        self.server.is_dismissed.load(SeqCst) || self.server.listener.is_closed()
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        let mut open = self.server.open.lock();
        let _waker = open.connections.remove(&self.number);
        let is_last = open.connections.is_empty();
        let waiting = if is_last { std::mem::take(&mut open.awaiting_end) } else { Vec::new() };
        drop(open);
        waiting.into_iter().for_each(Waker::wake);
    }
}
