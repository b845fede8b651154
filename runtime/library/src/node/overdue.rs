//! The messages of timers that have rung, and wait here for room on another node.

use super::peer::Peer;
use foldhash::HashMap;
use kc3_lang::Value;
use kc3_net::node::{Offer, Record, Target};
use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};

/// They stay values, as in a timer, so that many of one message are one copy.
pub(super) type Overdue = HashMap<Target, VecDeque<Value>>;

/// No actor has this id.
const TIMERS: u64 = u64::MAX;

struct Retry(Weak<Peer>);

impl Wake for Retry {
    fn wake(self: Arc<Self>) {
        if let Some(peer) = self.0.upgrade() {
            peer.overdue.lock().retain(|target, messages| peer.offer_overdue(target, messages));
        }
    }
}

impl Peer {
    pub fn send_for_timer(self: &Arc<Self>, target: Target, message: Value) {
        let mut overdue = self.overdue.lock();
        if let Some(waiting) = overdue.get_mut(&target) {
            return waiting.push_back(message);
        }
        let mut messages = VecDeque::from([message]);
        if self.offer_overdue(&target, &mut messages) {
            overdue.insert(target, messages);
        }
    }

    /// Tells whether any are left.
    fn offer_overdue(self: &Arc<Self>, target: &Target, messages: &mut VecDeque<Value>) -> bool {
        let record = Record::Send { target: target.clone() };
        let retry = || Waker::from(Arc::new(Retry(Arc::downgrade(self))));
        while let Some(message) = messages.front() {
            // Asking first spares encoding a message that must go on waiting.
            let offer = match self.link.await_room(&record, TIMERS, retry) {
                Offer::Taken => (self.node.encode(message))
                    .map_or(Offer::Taken, |it| self.link.offer(&record, &it, TIMERS, retry)),
                refusal => refusal,
            };
            match offer {
                Offer::Taken => messages.pop_front(),
                Offer::Waiting => return true,
                Offer::Closed => return false,
            };
        }
        false
    }
}
