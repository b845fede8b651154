//! The token, whose holder wins every conflict.
//!
//! The holder publishes each pattern before it reads it. A commit that would change one of them
//! queues for the token instead; all other commits go on. The queue is first come, first served.
//! Nobody waits while holding anything else of this database; see `deadlock` for other databases.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use kc3_lang::Value;
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::deadlock::DeclaredWait;
use crate::base::wait::Alarm;
use crate::base::{Error, Result};
use crate::change::{Footprint, Read, ReadSet};

#[derive(Default)]
struct State {
    /// The holder, then those that wait, each with its owner.
    queue: BTreeMap<u64, (Value, Option<Waker>)>,
    issued: u64,
    /// What the holder has read.
    reads: ReadSet,
    /// Commits that were let through and are on their way to the disk.
    in_flight: Footprint,
}

impl State {
    fn is_held_by(&self, number: u64) -> bool {
        (self.queue.first_key_value()).is_some_and(|(holder, _)| *holder == number)
    }
}

#[derive(Default)]
pub(crate) struct Token {
    taken: AtomicBool,
    state: Mutex<State>,
    landed: Condvar,
}

/// Tells a token from all others that are alive.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TokenName(usize);

/// Names a place in a token's queue.
#[derive(Clone)]
pub(crate) struct Place {
    token: Arc<Token>,
    number: u64,
}

/// A place in the queue, given up on drop.
pub(crate) struct Claim {
    place: Place,
    waiting: Option<(Instant, Alarm)>,
    declared: Option<DeclaredWait>,
}

impl Token {
    pub fn claim(self: &Arc<Token>, owner: &Value) -> Claim {
        let mut state = self.state.lock();
        state.issued += 1;
        let number = state.issued;
        state.queue.insert(number, (owner.clone(), None));
        self.taken.store(true, SeqCst);
        let token = self.clone();
        Claim { place: Place { token, number }, waiting: None, declared: None }
    }

    /// The number of the holder's place.
    pub fn holder(&self) -> Option<u64> {
        self.state.lock().queue.keys().next().copied()
    }

    /// Whether a commit must queue. The caller holds what keeps readers from its writes.
    #[inline]
    pub fn blocks(&self, footprint: impl FnOnce() -> Footprint) -> bool {
        self.taken.load(SeqCst) && footprint().meets(&self.state.lock().reads)
    }

    /// As `blocks`, for a commit that is applied later: until `land`, the holder waits for it.
    pub fn let_fly(&self, footprint: &Footprint, is_holder: bool) -> bool {
        let mut state = self.state.lock();
        let may = is_holder || !footprint.meets(&state.reads);
        if may {
            state.in_flight.extend(footprint);
        }
        may
    }

    pub fn in_flight_meets(&self, reads: &ReadSet) -> bool {
        self.state.lock().in_flight.meets(reads)
    }

    pub fn land(&self) {
        self.state.lock().in_flight = Footprint::default();
        self.landed.notify_all();
    }

    /// Waits, for one flush at most, for commits that were let through before `reads` was published.
    fn await_landing(&self, mut state: MutexGuard<State>, reads: &ReadSet) {
        if state.in_flight.meets(reads) {
            self.landed.wait(&mut state);
        }
    }
}

impl Place {
    pub fn token_name(&self) -> TokenName {
        TokenName(Arc::as_ptr(&self.token).addr())
    }

    /// Keeps others from changing a pattern that is about to be read.
    pub fn protect(&self, read: &Read) {
        let mut state = self.token.state.lock();
        if state.is_held_by(self.number) {
            state.reads.insert(read);
            let mut new = ReadSet::default();
            new.insert(read);
            self.token.await_landing(state, &new);
        }
    }
}

impl Claim {
    pub fn place(&self) -> &Place {
        &self.place
    }

    /// Makes `reads` all that is protected. They are to be validated after this.
    pub fn protect_only(&self, reads: &ReadSet) {
        let mut state = self.place.token.state.lock();
        state.reads = reads.clone();
        self.place.token.await_landing(state, reads);
    }

    /// `held` are the tokens that the caller keeps while it waits.
    pub fn poll_grant(
        &mut self,
        cx: &mut Context,
        patience: Duration,
        held: &[TokenName],
    ) -> Poll<Result<()>> {
        let mut state = self.place.token.state.lock();
        if state.is_held_by(self.place.number) {
            (self.waiting, self.declared) = (None, None);
            return Poll::Ready(Ok(()));
        }
        if !held.is_empty() && self.declared.is_none() {
            self.declared = DeclaredWait::new(self.place.token_name(), self.place.number, held);
            if let (None, Some((holder, _))) = (&self.declared, state.queue.values().next()) {
                return Poll::Ready(Err(Error::Deadlock { holder: holder.clone() }));
            }
        }
        let now = Instant::now();
        let deadline = (self.waiting.as_ref()).map_or(now + patience, |waiting| waiting.0);
        if let Some((holder, _)) = state.queue.values().next().filter(|_| deadline <= now) {
            let (holder, after) = (holder.clone(), patience);
            return Poll::Ready(Err(Error::Timeout { holder, after }));
        }
        if let Some((_, waker)) = state.queue.get_mut(&self.place.number) {
            *waker = Some(cx.waker().clone());
        }
        drop(state);
        self.waiting = Some((deadline, Alarm::set(deadline, cx.waker())));
        Poll::Pending
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let Place { token, number } = &self.place;
        let mut state = token.state.lock();
        let was_holder = state.is_held_by(*number);
        let own = state.queue.remove(number);
        let mut next = None;
        if was_holder {
            state.reads = ReadSet::default();
            next = (state.queue.values_mut().next()).and_then(|(_, waker)| waker.take());
        }
        token.taken.store(!state.queue.is_empty(), SeqCst);
        drop((state, own));
        if let Some(next) = next {
            next.wake();
        }
    }
}
