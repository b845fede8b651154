//! The bytes of a mailbox's messages, for senders that hand over copies.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::actor::{Context, Locked, flag};
use crate::{Actor, Process};

/// Runs parallel to the start of an inbox or a queue. Messages past its end weigh nothing.
#[derive(Default)]
pub(crate) struct Weights {
    each: VecDeque<u32>,
    /// Of the inbox and the queue together.
    total: Arc<AtomicU64>,
}

impl Weights {
    pub fn total(&self) -> u64 {
        self.total.load(Relaxed)
    }

    /// The message at that place has been taken.
    #[inline(never)]
    pub fn remove(&mut self, place: usize) {
        if let Some(bytes) = self.each.remove(place) {
            self.total.fetch_sub(bytes.into(), Relaxed);
            crate::mailbox::release_spare(&mut self.each);
        }
    }
}

impl<P: Process> Actor<P> {
    /// As [`Self::notify`], for a message that counts towards [`Self::is_overfull`] until it is taken.
    pub fn notify_weighed(&self, message: P::Message, bytes: u32) -> bool {
        let Some(mut locked) = self.lock_living() else { return false };
        let place = locked.state.inbox.len();
        let weights = locked.ties().weights.get_or_insert_default();
        weights.each.resize(place, 0);
        weights.each.push_back(bytes);
        weights.total.fetch_add(bytes.into(), Relaxed);
        locked.state.inbox.push(message);
        locked.set(flag::MAIL | flag::WEIGHED);
        let body = locked.state.parked.take_if(|body| body.context.wants_mail);
        drop(locked);
        Self::inject(body);
        true
    }
}

impl<P: Process> Context<P> {
    /// For an inbox that was added to a queue of that length.
    #[cold]
    pub fn take_weights(&mut self, queued: usize, arrived: Weights) {
        let weights = self.waits().weights.get_or_insert_default();
        weights.each.resize(queued, 0);
        weights.each.extend(arrived.each);
        weights.total = arrived.total;
    }
}

impl<P: Process> Locked<'_, P> {
    #[cold]
    pub fn give_weights(&mut self) -> Weights {
        self.clear(flag::WEIGHED);
        let weights = self.ties().weights.get_or_insert_default();
        Weights { each: std::mem::take(&mut weights.each), total: weights.total.clone() }
    }
}
