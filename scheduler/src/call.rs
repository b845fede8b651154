//! Request and reply. The reply goes to a slot beside the mailbox, so unread messages cost nothing.

use std::task::Poll;
use std::time::Duration;

use crate::actor::Runnable;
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

impl<P: Process> Actor<P> {
    /// Fills the reply slot if call `id` is still open.
    #[must_use]
    pub(crate) fn answer(&self, id: CallId, reply: Reply<P::Message>) -> Option<Runnable<P>> {
        let mut locked = self.lock_living()?;
        let ties = locked.ties();
        ties.open_call.take_if(|open| *open == id)?;
        ties.reply = Some(reply);
        locked.wake()
    }
}

impl<P: Process> Turn<'_, P> {
    /// Opens the reply slot. Then [`Turn::send`] a request that carries this actor and the id,
    /// and wait for [`Turn::poll_reply`], whatever the send gave.
    pub fn begin_call(&mut self, callee: &ActorRef<P>) -> CallId {
        self.abandon_wait();
        let waits = self.context.waits();
        waits.calls += 1;
        waits.callee = Some(callee.clone());
        let id = CallId(waits.calls);
        let me = &self.context.me;
        me.lock().ties().open_call = Some(id);
        match callee.lock_living() {
            Some(mut locked) => drop(locked.ties().callers.insert(me.id(), (me.clone(), id))),
            None => self.worker.schedule(me.answer(id, Err(CallError::Exited(P::gone_reason())))),
        }
        id
    }

    /// The outcome of the open call. The time limit counts from the first poll.
    pub fn poll_reply(&mut self, limit: Option<Duration>) -> Poll<Reply<P::Message>> {
        let reply = self.context.me.lock().ties().reply.take();
        let reply = match reply {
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

    pub(crate) fn close_call(&mut self) {
        let Some(callee) = self.context.waits.as_mut().and_then(|waits| waits.callee.take()) else {
            return;
        };
        let me = &self.context.me;
        if let Some(mut locked) = callee.lock_living() {
            locked.ties().callers.remove(&me.id());
        }
        let mut locked = me.lock();
        locked.ties().open_call = None;
        let late = locked.ties().reply.take();
        drop((locked, late));
    }
}
