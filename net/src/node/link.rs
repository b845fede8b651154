//! The sending end of a link, which any thread may use, and who waits for room in it.

use super::limits::{BACKLOG, CREDIT, GREATEST_BACKLOG};
use super::record::{Payload, Record, Target, put_frame};
use kc3_lang::Sym;
use parking_lot::{Mutex, MutexGuard};
use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::Waker;
use tokio::sync::Notify;

type Waiters = HashMap<u64, Waker>;

pub struct Link {
    /// The node at the other end, and its start.
    pub node: Sym,
    pub start: u64,
    /// Unique among this node's links, and never 0.
    pub session: u64,
    pub(super) outgoing: Mutex<Outgoing>,
    /// Rings when the writer has something to do.
    pub(super) bell: Notify,
    /// Bytes of the incoming stream that have been taken.
    pub(super) taken: AtomicU64,
    pub(super) is_greeted: AtomicBool,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Stage {
    #[default]
    Open,
    /// It takes no more, and closes when all is sent.
    Leaving,
    Closed,
}

#[derive(Default)]
pub(super) struct Outgoing {
    pub stage: Stage,
    /// What the writer has not taken yet.
    pub unsent: Vec<u8>,
    pub acknowledged: u64,
    pub needs_heartbeat: bool,
    written: u64,
    accounts: HashMap<Target, Account>,
    /// For room in the link as a whole.
    waiters: Waiters,
}

#[derive(Default)]
struct Account {
    used: u64,
    waiters: Waiters,
}

#[derive(Clone, Copy, PartialEq)]
#[must_use]
pub enum Offer {
    Taken,
    /// Offer it again when woken, or [withdraw](Link::withdraw).
    Waiting,
    Closed,
}

impl Outgoing {
    fn admit(&mut self, record: &Record, waiter: u64, waker: impl FnOnce() -> Waker) -> Offer {
        if self.stage != Stage::Open {
            return Offer::Closed;
        }
        let account = record.cost(0, 0).and_then(|(target, _)| self.accounts.get_mut(target));
        let waiters = match account {
            Some(account) if account.used >= CREDIT => &mut account.waiters,
            _ if self.written - self.acknowledged >= BACKLOG => &mut self.waiters,
            _ => return Offer::Taken,
        };
        waiters.insert(waiter, waker());
        Offer::Waiting
    }
}

impl Link {
    pub(super) fn new(node: Sym, start: u64, session: u64) -> Self {
        let (outgoing, bell, taken, is_greeted) = Default::default();
        Self { node, start, session, outgoing, bell, taken, is_greeted }
    }

    /// Sends a record, if the link and its target have room. `waiter` is unique to the sender.
    pub fn offer(
        &self,
        record: &Record,
        payload: &Payload,
        waiter: u64,
        waker: impl FnOnce() -> Waker,
    ) -> Offer {
        let mut outgoing = self.outgoing.lock();
        let offer = outgoing.admit(record, waiter, waker);
        if offer == Offer::Taken {
            self.append(outgoing, record, payload);
        }
        offer
    }

    /// What [`Self::offer`] would tell, with nothing sent.
    pub fn await_room(&self, record: &Record, waiter: u64, waker: impl FnOnce() -> Waker) -> Offer {
        self.outgoing.lock().admit(record, waiter, waker)
    }

    /// For a sender that was told to wait, and gives up.
    pub fn withdraw(&self, record: &Record, waiter: u64) {
        let mut outgoing = self.outgoing.lock();
        outgoing.waiters.remove(&waiter);
        let account = record.cost(0, 0).and_then(|(target, _)| outgoing.accounts.get_mut(target));
        account.map(|account| account.waiters.remove(&waiter));
    }

    /// Sends a record whose sender cannot wait.
    pub fn post(&self, record: &Record, payload: &Payload) {
        let outgoing = self.outgoing.lock();
        if outgoing.written - outgoing.acknowledged > GREATEST_BACKLOG {
            drop(outgoing);
            self.end(Stage::Closed);
        } else if outgoing.stage == Stage::Open {
            self.append(outgoing, record, payload);
        }
    }

    /// The same for a record that has no value.
    pub fn tell(&self, record: &Record) {
        self.post(record, &Payload::default());
    }

    fn append(&self, mut outgoing: MutexGuard<'_, Outgoing>, record: &Record, payload: &Payload) {
        if let Some((target, cost)) = record.cost(payload.value.len(), payload.references.len()) {
            outgoing.accounts.entry(target.clone()).or_default().used += cost;
        }
        let before = outgoing.unsent.len();
        put_frame(&mut outgoing.unsent, record, payload);
        outgoing.written += (outgoing.unsent.len() - before) as u64;
        drop(outgoing);
        if before == 0 {
            self.bell.notify_one();
        }
    }

    pub(super) fn credit(&self, target: &Target, bytes: u64) {
        let mut outgoing = self.outgoing.lock();
        let Some(account) = outgoing.accounts.get_mut(target) else { return };
        account.used = account.used.saturating_sub(bytes);
        let waiters = std::mem::take(&mut account.waiters);
        if account.used == 0 {
            outgoing.accounts.remove(target);
        }
        drop(outgoing);
        waiters.into_values().for_each(Waker::wake);
    }

    pub(super) fn acknowledge(&self, bytes: u64) {
        let mut outgoing = self.outgoing.lock();
        if bytes <= outgoing.acknowledged || bytes > outgoing.written {
            return;
        }
        outgoing.acknowledged = bytes;
        let waiters = std::mem::take(&mut outgoing.waiters);
        drop(outgoing);
        self.bell.notify_one();
        waiters.into_values().for_each(Waker::wake);
    }

    pub(super) fn beat(&self) {
        self.outgoing.lock().needs_heartbeat = true;
        self.bell.notify_one();
    }

    pub(super) fn is_closed(&self) -> bool {
        self.outgoing.lock().stage == Stage::Closed
    }

    /// Takes no more records, and lets those who wait find that out.
    pub(super) fn end(&self, stage: Stage) {
        let mut outgoing = self.outgoing.lock();
        if outgoing.stage != Stage::Closed {
            outgoing.stage = stage;
        }
        if stage == Stage::Closed {
            outgoing.unsent = Vec::new();
        }
        let accounts = std::mem::take(&mut outgoing.accounts);
        let waiters = std::mem::take(&mut outgoing.waiters);
        drop(outgoing);
        self.bell.notify_one();
        let for_credit = accounts.into_values().flat_map(|account| account.waiters);
        for_credit.chain(waiters).for_each(|(_, waker)| waker.wake());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_that_is_not_acknowledged_holds_senders_up_and_at_last_closes() {
        let link = Link::new(Sym::new("a"), 1, 1);
        let payload = Payload { value: vec![0; BACKLOG as usize], ..Payload::default() };
        let record = Record::Reply { to: 1, call: 1 };
        let offer = || link.offer(&record, &payload, 1, || Waker::noop().clone());
        assert!(offer() == Offer::Taken && offer() == Offer::Waiting);
        link.acknowledge(BACKLOG);
        assert!(offer() == Offer::Taken);
        for _ in 0..=GREATEST_BACKLOG / BACKLOG {
            link.post(&record, &payload);
            // As the writer would.
            link.outgoing.lock().unsent.clear();
        }
        assert!(offer() == Offer::Closed);
    }
}
