//! Links, monitors and calls whose other end is no actor of this pool.

use std::sync::Arc;

use crate::actor::flag;
use crate::call::Reply;
use crate::limits::{MAILBOX_BYTES, MAILBOX_CAPACITY};
use crate::{Actor, ActorRef, CallId, Process};

/// Learns of an actor's end before its links and monitors do.
pub trait Observer<P: Process>: Send + Sync {
    /// Runs on a worker, with no actor locked.
    fn ended(&self, actor: &ActorRef<P>, reason: &P::Message);
}

impl<P: Process> Actor<P> {
    /// Adds an observer, once. If it `hears`, the actor [is watched](Self::is_watched).
    /// False if the actor has ended.
    pub fn observe(&self, observer: Arc<dyn Observer<P>>, hears: bool) -> bool {
        let Some(mut locked) = self.lock_living() else { return false };
        let observers = &mut locked.ties().observers;
        observers.retain(|(known, _)| !Arc::ptr_eq(known, &observer));
        observers.push((observer, hears));
        true
    }

    pub fn unobserve(&self, observer: &dyn Observer<P>) {
        if let Some(mut locked) = self.lock_living() {
            let observers = &mut locked.ties().observers;
            observers.retain(|(known, _)| !std::ptr::addr_eq(Arc::as_ptr(known), observer));
        }
    }

    /// Whether [`Self::notify`] has taken its mailbox past the capacity, in messages or in bytes.
    pub fn is_overfull(&self) -> bool {
        self.lock_living().is_some_and(|locked| {
            let ties = locked.state.ties.as_ref();
            locked.mailbox_len() > ties.map_or(MAILBOX_CAPACITY, |ties| ties.capacity) as usize
                || ties
                    .and_then(|it| it.weights.as_ref())
                    .is_some_and(|it| it.total() > MAILBOX_BYTES)
        })
    }

    /// The effect of the abnormal end of something linked: `message` if exits are trapped.
    pub fn break_link(&self, reason: P::Message, message: P::Message) {
        Self::inject(self.lock_living().and_then(|locked| {
            if locked.has(flag::TRAPS) { locked.deliver(message) } else { locked.doom(reason) }
        }));
    }

    /// Ends call `id` of this actor from any thread, if it is still open.
    pub fn end_call(&self, id: CallId, reply: Reply<P::Message>) {
        Self::inject(self.answer(id, reply));
    }
}
