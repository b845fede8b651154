//! Request and reply. The reply goes to a slot beside the mailbox, so unread messages cost nothing.

use std::task::Poll;
use std::time::Duration;

use crate::actor::{Runnable, flag};
use crate::{Actor, ActorRef, Process, Turn};

/// Tells one call of an actor from its others, so that a late reply is dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CallId(pub u64);

#[derive(Debug, PartialEq)]
pub enum CallError<M> {
    Timeout,
    /// The callee ended, with this reason, before it replied.
    Exited(M),
}

pub(crate) type Reply<M> = Result<M, CallError<M>>;

pub(crate) struct OpenCall {
    id: CallId,
    /// The callee's id, unless it is outside the pool.
    callee: Option<u64>,
}

impl<P: Process> Actor<P> {
    /// Fills the reply slot if call `id` is still open.
    #[must_use]
    pub(crate) fn answer(&self, id: CallId, reply: Reply<P::Message>) -> Option<Runnable<P>> {
        self.answer_if(|open| open.id == id, reply)
    }

    /// Ends the open call if it is to `callee`, which has ended.
    #[must_use]
    pub(crate) fn lose_callee(&self, callee: &Self, reason: P::Message) -> Option<Runnable<P>> {
        self.answer_if(|open| open.callee == Some(callee.id()), Err(CallError::Exited(reason)))
    }

    #[inline]
    fn answer_if(
        &self,
        is_meant: impl FnOnce(&mut OpenCall) -> bool,
        reply: Reply<P::Message>,
    ) -> Option<Runnable<P>> {
        let mut locked = self.lock_living()?;
        let ties = locked.ties();
        ties.open_call.take_if(is_meant)?;
        ties.reply = Some(reply);
        locked.set(flag::REPLIED);
        locked.wake()
    }
}

impl<P: Process> Turn<'_, P> {
    /// Opens the reply slot. Then [`Turn::send`] a request that carries this actor and the id,
    /// and wait for [`Turn::poll_reply`], whatever the send gave.
    pub fn begin_call(&mut self, callee: &ActorRef<P>) -> CallId {
        let id = self.open_call(Some(callee.id()));
        if self.context.waits().callee.as_ref().is_none_or(|last| last.id() != callee.id()) {
            self.forget_callee();
            self.context.waits().callee = Some(callee.clone());
            if let Some(mut locked) = callee.lock_living() {
                locked.ties().callers.insert(self.me().id(), self.me().clone());
            }
        }
        // An ending callee sets this before it takes our lock, so it sees the call or we see the flag.
        if callee.has_ended() {
            self.worker.schedule(self.context.me.lose_callee(callee, P::gone_reason()));
        }
        id
    }

    /// As [`Turn::begin_call`], for a call that [`Actor::end_call`] answers.
    pub fn begin_outside_call(&mut self) -> CallId {
        self.open_call(None)
    }

    fn open_call(&mut self, callee: Option<u64>) -> CallId {
        self.abandon_wait();
        let waits = self.context.waits();
        (waits.calls, waits.is_calling) = (waits.calls + 1, true);
        let id = CallId(waits.calls);
        self.context.me.lock().ties().open_call = Some(OpenCall { id, callee });
        id
    }

    /// The outcome of the open call. The time limit counts from the first poll.
    pub fn poll_reply(&mut self, limit: Option<Duration>) -> Poll<Reply<P::Message>> {
        let reply = match self.context.me.has(flag::REPLIED).then(|| self.close_call()).flatten() {
            Some(reply) => reply,
            None if limit.is_some_and(|limit| self.timed_out(limit)) => Err(CallError::Timeout),
            None => return Poll::Pending,
        };
        self.abandon_wait();
        Poll::Ready(reply)
    }

    /// Answers a call. A second or late reply is dropped.
    pub fn reply(&mut self, caller: &ActorRef<P>, id: CallId, value: P::Message) {
        self.worker.schedule(caller.answer(id, Ok(value)));
    }

    /// Gives the reply, if one has come.
    pub(crate) fn close_call(&mut self) -> Option<Reply<P::Message>> {
        self.context.waits.as_mut().filter(|waits| waits.is_calling)?.is_calling = false;
        let mut locked = self.context.me.lock();
        locked.clear(flag::REPLIED);
        locked.ties().open_call = None;
        locked.ties().reply.take()
    }

    pub(crate) fn forget_callee(&mut self) {
        if let Some(callee) = self.context.waits().callee.take()
            && let Some(mut locked) = callee.lock_living()
        {
            locked.ties().callers.remove(&self.context.me.id());
        }
    }
}
