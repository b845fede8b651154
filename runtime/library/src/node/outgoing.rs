//! What waits for room in a link. It waits as a value, so that many of one message are one copy.

use super::peer::Peer;
use foldhash::HashMap;
use kc3_lang::{Fault, Value};
use kc3_net::node::{Offer, Payload, Record, Target};
use kc3_vm::{Context, Stop};
use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};

/// A message that waits is encoded again, unless it is as small as this.
const KEPT_BYTES: usize = 256;

/// A value that can travel.
#[derive(Clone)]
pub(crate) struct Message {
    value: Value,
    encoded: Option<Arc<Payload>>,
}

impl Message {
    pub fn new(peer: &Peer, value: &Value) -> Result<Self, Fault> {
        Ok(Self { value: value.clone(), encoded: Some(peer.node.encode(value)?.into()) })
    }

    /// For a record that has no value.
    pub fn none() -> Self {
        Self { value: Value::VOID, encoded: Some(Arc::default()) }
    }

    fn payload(&mut self, peer: &Peer) -> &Payload {
        // It was encoded once, and what can travel cannot change.
        self.encoded.get_or_insert_with(|| peer.node.encode_reason(&self.value).into())
    }

    fn offer(
        &mut self,
        peer: &Peer,
        record: &Record,
        waiter: u64,
        waker: &mut impl FnMut() -> Waker,
    ) -> Offer {
        let room = match self.encoded {
            Some(_) => Offer::Taken,
            None => peer.link.await_room(record, waiter, &mut *waker),
        };
        let offer = match room {
            Offer::Taken => peer.link.offer(record, self.payload(peer), waiter, waker),
            refusal => refusal,
        };
        if offer == Offer::Waiting {
            self.shrink();
        }
        offer
    }

    fn shrink(&mut self) {
        self.encoded.take_if(|payload| payload.value.len() > KEPT_BYTES);
    }
}

/// An actor's record on its way into a link.
pub(crate) struct Parcel {
    pub(super) peer: Arc<Peer>,
    pub(super) record: Record,
    message: Message,
    /// The sender, while the link has its waker.
    waiter: Option<u64>,
}

impl Parcel {
    pub fn new(peer: Arc<Peer>, record: Record, message: Message) -> Self {
        Self { peer, record, message, waiter: None }
    }

    /// True once it is sent, and false if the link is down.
    pub fn poll(&mut self, cx: &mut Context<'_, '_>) -> Result<bool, Stop> {
        const WORK: usize = 16;
        let (me, Self { peer, record, message, .. }) = (cx.turn.me().id(), &mut *self);
        let mut waker = || cx.turn.waker();
        let offer = loop {
            if !record.cost(0, 0).is_some_and(|(target, _)| peer.has_overdue(target)) {
                break message.offer(peer, record, me, &mut waker);
            }
            message.shrink();
            match peer.link.await_room(record, me, &mut waker) {
                Offer::Taken => {}
                refusal => break refusal,
            }
        };
        cx.charge(WORK + message.encoded.as_ref().map_or(0, |payload| payload.value.len() / 16));
        self.waiter = (offer == Offer::Waiting).then_some(me);
        if offer == Offer::Waiting { Err(Stop::Wait) } else { Ok(offer == Offer::Taken) }
    }
}

impl Drop for Parcel {
    fn drop(&mut self) {
        self.waiter.inspect(|waiter| self.peer.link.withdraw(&self.record, *waiter));
    }
}

/// The messages of timers that have rung. They go before those of actors.
pub(super) type Overdue = HashMap<Target, VecDeque<Message>>;

/// Stands in a link for the timers, as an actor's id does for the actor.
const TIMERS: u64 = u64::MAX;

struct Retry(Weak<Peer>);

impl Wake for Retry {
    fn wake(self: Arc<Self>) {
        if let Some(peer) = self.0.upgrade() {
            peer.overdue.lock().retain(|target, messages| peer.offer_all(target, messages));
        }
    }
}

impl Peer {
    /// The value has been found to be able to travel.
    pub fn send_for_timer(self: &Arc<Self>, target: Target, value: Value) {
        let message = Message { value, encoded: None };
        self.overdue.lock().entry(target.clone()).or_default().push_back(message);
        self.has_overdue(&target);
    }

    /// Sends those for which there is room, and tells whether any are left.
    fn has_overdue(self: &Arc<Self>, target: &Target) -> bool {
        let mut overdue = self.overdue.lock();
        let Some(messages) = overdue.get_mut(target) else { return false };
        let are_left = self.offer_all(target, messages);
        if !are_left {
            overdue.remove(target);
        }
        are_left
    }

    /// Tells whether any are left.
    fn offer_all(self: &Arc<Self>, target: &Target, messages: &mut VecDeque<Message>) -> bool {
        let record = Record::Send { target: target.clone() };
        let mut retry = || Waker::from(Arc::new(Retry(Arc::downgrade(self))));
        while let Some(message) = messages.front_mut() {
            match message.offer(self, &record, TIMERS, &mut retry) {
                Offer::Taken => messages.pop_front(),
                Offer::Waiting => return true,
                Offer::Closed => return false,
            };
        }
        false
    }

    /// For a node that leaves, and so cannot wait for room.
    pub(super) fn post_overdue(&self) {
        let overdue = std::mem::take(&mut *self.overdue.lock());
        for (target, messages) in overdue {
            let record = Record::Send { target };
            messages.into_iter().for_each(|mut it| self.link.post(&record, it.payload(self)));
        }
    }
}
