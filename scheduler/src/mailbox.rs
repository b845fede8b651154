//! Sending and receiving. Senders append to the locked inbox; the owner moves it in one piece to
//! its private queue, and searches that without a lock.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use crate::actor::{Context, Locked, Runnable, flag};
use crate::limits::{AMPLE_ROOM, IDLE_MAILBOX_SLOTS, MAILBOX_CAPACITY};
use crate::{Actor, ActorRef, Process, Turn};

/// What became of a message given to [`Turn::send`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Sent {
    Delivered,
    /// The receiver has ended.
    Gone,
    /// The mailbox is full and the message stands in line: wait for [`Turn::poll_send`].
    Waiting,
    /// The full mailbox is the sender's own, so waiting would never end.
    OwnMailboxFull,
}

/// Why [`Actor::try_send`] dropped a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SendError {
    Gone,
    Full,
}

#[inline]
pub(crate) fn release_spare<M>(queue: &mut VecDeque<M>) {
    if queue.capacity() > IDLE_MAILBOX_SLOTS && queue.is_empty() {
        *queue = VecDeque::new();
    }
}

impl<P: Process> Locked<'_, P> {
    #[inline]
    pub fn mailbox_len(&self) -> usize {
        self.state.inbox.len() + self.actor.held.load(Relaxed) as usize
    }

    #[inline]
    pub fn room(&self) -> usize {
        let capacity = self.state.ties.as_ref().map_or(MAILBOX_CAPACITY, |ties| ties.capacity);
        (capacity as usize).saturating_sub(self.mailbox_len())
    }

    #[inline]
    fn is_full(&self) -> bool {
        self.has(flag::CROWDED) || self.room() == 0
    }

    /// Adds a message whatever the capacity. The caller schedules the body, if it gets one.
    #[inline(always)]
    #[must_use]
    pub fn deliver(mut self, message: P::Message) -> Option<Runnable<P>> {
        // An actor parks for mail only with an empty inbox, so skipping the inbox keeps the order.
        if let Some(mut body) = self.state.parked.take_if(|body| body.context.wants_mail) {
            body.context.queue.push_back(message);
            body.context.count_mail();
            return Some(body);
        }
        self.state.inbox.push(message);
        if !self.has(flag::MAIL) {
            self.set(flag::MAIL);
        }
        None
    }
}

/// How far a search of the mailbox has come, and when it must end.
#[derive(Clone, Copy)]
pub struct Search {
    cursor: u32,
    deadline: Option<std::time::Instant>,
}

impl<P: Process> Context<P> {
    /// Makes the mailbox's length exact.
    #[inline]
    pub fn count_mail(&self) {
        self.me.held.store(self.queue.len() as u32, Relaxed);
    }
}

impl<P: Process> Actor<P> {
    /// Sends from any thread, without waiting.
    pub fn try_send(&self, message: P::Message) -> Result<(), SendError> {
        let locked = self.lock_living().ok_or(SendError::Gone)?;
        if locked.is_full() {
            return Err(SendError::Full);
        }
        Self::inject(locked.deliver(message));
        Ok(())
    }

    /// Sends from any thread, even to a full mailbox: for notices whose number is bounded
    /// otherwise. False if the actor has ended.
    pub fn notify(&self, message: P::Message) -> bool {
        self.lock_living().map(|locked| Self::inject(locked.deliver(message))).is_some()
    }
}

impl<P: Process> Turn<'_, P> {
    /// Sends a message. A receiver that this wakes runs next on this thread.
    #[inline]
    pub fn send(&mut self, to: &ActorRef<P>, message: P::Message) -> Sent {
        let Some(locked) = to.lock_to_send() else {
            return Sent::Gone;
        };
        if locked.is_full() {
            drop(locked);
            return self.send_to_full(to, message);
        }
        self.backlog = locked.mailbox_len();
        self.worker.schedule(locked.deliver(message));
        Sent::Delivered
    }

    /// How many unread messages the last one that this turn delivered had before it.
    #[inline]
    pub fn backlog(&self) -> usize {
        self.backlog
    }

    #[cold]
    fn send_to_full(&mut self, to: &ActorRef<P>, message: P::Message) -> Sent {
        let me = self.context.me.clone();
        if to.id() == me.id() {
            self.context.count_mail();
            self.admit_senders();
            let locked = me.lock();
            if locked.is_full() {
                return Sent::OwnMailboxFull;
            }
            self.worker.schedule(locked.deliver(message));
            return Sent::Delivered;
        }
        self.withdraw_send();
        let mut own = me.lock();
        own.clear(flag::UNDELIVERED);
        own.set(flag::SENDING);
        drop(own);
        let Some(mut locked) = to.lock_living() else {
            return Sent::Gone;
        };
        if !locked.is_full() {
            self.worker.schedule(locked.deliver(message));
            return Sent::Delivered;
        }
        locked.ties().senders.push_back((me, message));
        locked.set(flag::CROWDED);
        self.context.waits().sending_to = Some(to.clone());
        Sent::Waiting
    }

    /// After [`Sent::Waiting`]: true once the message is in, false if the receiver ended first.
    pub fn poll_send(&mut self) -> Poll<bool> {
        if self.context.waits().sending_to.is_none() {
            return Poll::Ready(true);
        }
        let mut locked = self.context.me.lock();
        if locked.has(flag::SENDING) {
            return Poll::Pending;
        }
        let delivered = !locked.has(flag::UNDELIVERED);
        locked.clear(flag::UNDELIVERED);
        drop(locked);
        self.context.waits().sending_to = None;
        Poll::Ready(delivered)
    }

    /// Takes back a message that still stands in line.
    pub(crate) fn withdraw_send(&mut self) {
        let Some(to) = self.context.waits.as_mut().and_then(|waits| waits.sending_to.take()) else {
            return;
        };
        let me = &self.context.me;
        if !me.has(flag::SENDING) {
            me.lock().clear(flag::UNDELIVERED);
        } else if let Some(mut locked) = to.lock_living() {
            let senders = &mut locked.ties().senders;
            let place = senders.iter().position(|(sender, _)| sender.id() == me.id());
            let withdrawn = place.and_then(|place| senders.remove(place));
            if senders.is_empty() {
                locked.clear(flag::CROWDED);
            }
            drop((locked, withdrawn));
        }
    }

    /// Lets in as many waiting messages as there is room for, and wakes their senders.
    #[cold]
    pub(crate) fn admit_senders(&mut self) {
        let mut locked = self.context.me.lock();
        let room = locked.room();
        let senders = &mut locked.ties().senders;
        let count = room.min(senders.len());
        let (admitted, messages): (Vec<_>, Vec<_>) = senders.drain(..count).unzip();
        if senders.is_empty() {
            locked.clear(flag::CROWDED);
        }
        if count > 0 {
            locked.state.inbox.extend(messages);
            locked.set(flag::MAIL);
        }
        drop(locked);
        for sender in admitted {
            let mut locked = sender.lock();
            locked.clear(flag::SENDING);
            self.worker.schedule(locked.wake());
        }
    }

    /// The oldest message not yet skipped. After `None`, [`Step::Wait`](crate::Step::Wait)
    /// lasts until another comes.
    #[inline]
    pub fn peek(&mut self) -> Option<&P::Message> {
        let cursor = self.context.cursor as usize;
        if cursor >= self.context.queue.len() {
            if !self.context.me.has(flag::MAIL) {
                self.context.wants_mail = true;
                return None;
            }
            self.refill();
        }
        self.context.queue.get(cursor)
    }

    #[inline(never)]
    fn refill(&mut self) {
        let (queued, queue) = (self.context.queue.len(), &mut self.context.queue);
        let mut locked = self.context.me.lock();
        if queue.is_empty() {
            let spare = Vec::from(std::mem::take(queue));
            *queue = std::mem::replace(&mut locked.state.inbox, spare).into();
        } else {
            queue.extend(locked.state.inbox.drain(..));
        }
        locked.clear(flag::MAIL);
        self.context.count_mail();
        self.context.counts_late = locked.room() > AMPLE_ROOM;
        let weights = locked.has(flag::WEIGHED).then(|| locked.give_weights());
        drop(locked);
        if let Some(weights) = weights {
            self.context.take_weights(queued, weights);
        }
    }

    /// Leaves the peeked message in the mailbox and moves on to the next.
    #[inline]
    pub fn skip(&mut self) {
        self.context.cursor += 1;
    }

    /// Removes the peeked message, rewinds, and stops the clock of [`Turn::timed_out`].
    #[inline(always)]
    pub fn take(&mut self) -> Option<P::Message> {
        let context = &mut *self.context;
        let place = std::mem::take(&mut context.cursor) as usize;
        let message = match place {
            0 => context.queue.pop_front(),
            _ => context.queue.remove(place),
        };
        if !context.counts_late {
            context.count_mail();
        }
        if let Some(waits) = &mut context.waits {
            waits.deadline = None;
            if let Some(weights) = &mut waits.weights {
                weights.remove(place);
            }
        }
        message
    }

    /// Leaves a search of the mailbox with its clock, so that other waits can come in between.
    pub fn suspend_search(&mut self) -> Search {
        let deadline = self.context.waits.as_mut().and_then(|waits| waits.deadline.take());
        Search { cursor: std::mem::take(&mut self.context.cursor), deadline }
    }

    pub fn resume_search(&mut self, search: Search) {
        self.context.cursor = search.cursor;
        if let Some(waits) = &mut self.context.waits {
            waits.deadline = search.deadline;
        }
    }

    /// Makes the next [`Turn::peek`] start again from the oldest message.
    #[inline]
    pub fn rewind(&mut self) {
        self.context.cursor = 0;
    }
}
