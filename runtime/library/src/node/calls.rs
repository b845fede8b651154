//! The calls that this node's actors have open on another node.

use super::outgoing::{Message, Parcel};
use super::peer::{Peer, no_connection};
use kc3_lang::{Fault, Value};
use kc3_net::node::{Question, Record, Target};
use kc3_scheduler::{CallError, CallId};
use kc3_vm::{Actor, Context};
use std::collections::BTreeMap;
use std::sync::Arc;

/// A callee and a serial. A question has no callee, since the node answers it.
type Key = (Option<Target>, u64);

#[derive(Default)]
pub(super) struct Calls {
    open: BTreeMap<Key, (Actor, CallId)>,
    last_serial: u64,
}

fn fail((caller, call): &(Actor, CallId), reason: &Value) {
    caller.end_call(*call, Err(CallError::Exited(reason.clone())));
}

impl Peer {
    pub(super) fn fail_calls(&self, target: Target, serial: u64, reason: &Value) {
        let calls = self.calls.lock();
        let failed = calls.open.range((Some(target.clone()), 0)..=(Some(target), serial));
        failed.for_each(|(_, call)| fail(call, reason));
    }

    /// The link is closed by now, so no call is added after this.
    pub(super) fn fail_all_calls(&self) {
        self.calls.lock().open.values().for_each(|call| fail(call, &no_connection()));
    }
}

/// A call of the running actor, whose outcome comes by `Turn::poll_reply`.
pub(crate) struct Request {
    peer: Arc<Peer>,
    call: CallId,
    unsent: Option<Parcel>,
    key: Option<Key>,
}

impl Request {
    pub fn call(
        cx: &mut Context<'_, '_>,
        peer: Arc<Peer>,
        target: Target,
        request: &Value,
    ) -> Result<Self, Fault> {
        let message = Message::new(&peer, request)?;
        let record = |from, call| Record::Call { target, from, call, serial: 0 };
        Ok(Self::begin(cx, peer, record, message))
    }

    pub fn ask(
        cx: &mut Context<'_, '_>,
        peer: Arc<Peer>,
        target: Target,
        question: Question,
    ) -> Self {
        let record = |from, call| Record::Ask { target, from, call, question };
        Self::begin(cx, peer, record, Message::none())
    }

    fn begin(
        cx: &mut Context<'_, '_>,
        peer: Arc<Peer>,
        record: impl FnOnce(u64, u64) -> Record,
        message: Message,
    ) -> Self {
        let call = cx.turn.begin_outside_call();
        peer.node.exports.add(cx.turn.me());
        let parcel = Parcel::new(peer.clone(), record(cx.turn.me().id(), call.0), message);
        Self { peer, call, unsent: Some(parcel), key: None }
    }

    /// Sends it if that is still to do and there is room. Else the actor is woken when there is.
    pub fn push(&mut self, cx: &mut Context<'_, '_>) {
        let Some(parcel) = &mut self.unsent else { return };
        let mut calls = self.peer.calls.lock();
        calls.last_serial += 1;
        let mut key: Key = (None, calls.last_serial);
        if let Record::Call { target, serial, .. } = &mut parcel.record {
            (key.0, *serial) = (Some(target.clone()), key.1);
        }
        let Ok(is_sent) = parcel.poll(cx) else { return };
        let call = (cx.turn.me().clone(), self.call);
        if is_sent {
            calls.open.insert(key.clone(), call);
            self.key = Some(key);
        } else {
            fail(&call, &no_connection());
        }
        self.unsent = None;
    }
}

impl Drop for Request {
    fn drop(&mut self) {
        self.key.as_ref().map(|key| self.peer.calls.lock().open.remove(key));
    }
}
