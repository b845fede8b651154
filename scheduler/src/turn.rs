//! What a process can do during its turn. The mailbox, calls and links add to it in their modules.

use std::task::{self, Poll, Waker};
use std::time::{Duration, Instant};

use crate::actor::{Body, Context};
use crate::timer::{Timer, deadline_after};
use crate::worker::Worker;
use crate::{ActorRef, Handle, Process, Promise, Unstarted};

/// One turn of an actor on a worker.
pub struct Turn<'a, P: Process> {
    pub(crate) worker: &'a mut Worker<P>,
    pub(crate) context: &'a mut Context<P>,
    pub(crate) backlog: usize,
}

impl<P: Process> Turn<'_, P> {
    #[inline]
    pub fn me(&self) -> &ActorRef<P> {
        &self.context.me
    }

    /// Names, timers, holds and the list of actors.
    pub fn pool(&self) -> &Handle<P> {
        &self.worker.handle
    }

    /// The turns that this actor has had, this one included.
    pub fn turns(&self) -> u64 {
        self.context.turns()
    }

    /// Starts an actor when this turn ends.
    #[inline]
    pub fn spawn(&mut self, process: P) -> ActorRef<P> {
        let unstarted = self.prepare(process);
        self.start(unstarted)
    }

    /// An actor that can be linked, joined or named before it runs.
    #[inline]
    pub fn prepare(&mut self, process: P) -> Unstarted<P> {
        Unstarted::new(Body::new(self.worker.new_actor(), process))
    }

    #[inline]
    pub fn start(&mut self, unstarted: Unstarted<P>) -> ActorRef<P> {
        let actor = unstarted.actor().clone();
        self.worker.newborn.extend(unstarted.into_body());
        actor
    }

    /// For a turn that may be long: the actors that it has woken or spawned need not await its end.
    pub fn release_others(&mut self) {
        self.worker.release_others();
    }

    /// An actor whose waker `wake` uses runs on this thread, unless another steals it.
    pub fn wake_nearby(&mut self, wake: impl FnOnce()) {
        self.worker.wake_nearby(wake);
    }

    /// A waker to give to something outside the pool, such as a socket, a disk or a thread.
    /// If this turn ends in a wait, the pool does not count as deadlocked.
    pub fn waker(&mut self) -> Waker {
        self.context.waits_outside = true;
        self.inside_waker()
    }

    /// Polls with [`Self::waker`]. What is ready leaves no wait for the outside behind.
    pub fn poll<T>(&mut self, poll: impl FnOnce(&mut task::Context<'_>) -> Poll<T>) -> Poll<T> {
        let outcome = poll(&mut task::Context::from_waker(&self.inside_waker()));
        self.context.waits_outside |= outcome.is_pending();
        outcome
    }

    /// The actor goes on, and no longer waits for what it has given its waker to.
    #[inline]
    pub fn end_outside_wait(&mut self) {
        self.context.waits_outside = false;
    }

    /// A waker that only another actor of the pool will use.
    pub fn inside_waker(&self) -> Waker {
        Waker::from(self.context.me.clone())
    }

    /// The outcome of [`Actor::join`](crate::Actor::join) on an actor of this pool.
    pub fn poll_join(&mut self, join: &Promise<P::Message>) -> Poll<Option<P::Message>> {
        join.poll_cloned(&self.inside_waker())
    }

    /// The clock of the current wait. The first call starts it. Until `limit` has passed it gives
    /// false and a [`Step::Wait`](crate::Step::Wait) lasts no longer than that; then it gives true
    /// and abandons the wait.
    pub fn timed_out(&mut self, limit: Duration) -> bool {
        let now = Instant::now();
        let waits = self.context.waits();
        let deadline = *waits.deadline.get_or_insert_with(|| deadline_after(now, limit));
        if now >= deadline {
            self.abandon_wait();
            return true;
        }
        let rings_in_time = |alarm: &Timer| now < alarm.deadline() && alarm.deadline() <= deadline;
        if !waits.alarm.as_ref().is_some_and(rings_in_time) {
            let alarm = Timer::waking(deadline, self.inside_waker());
            if let Some(old) = self.context.waits().alarm.replace(alarm) {
                old.cancel();
            }
        }
        self.context.waits_outside = true;
        false
    }

    /// Rewinds the mailbox, stops the clock, closes an open call, and takes back a message that
    /// waits for room. Call it when a wait with a clock ends in another way than by a message.
    pub fn abandon_wait(&mut self) {
        self.rewind();
        if let Some(waits) = &mut self.context.waits {
            waits.deadline = None;
            self.withdraw_send();
            self.close_call();
        }
    }
}
