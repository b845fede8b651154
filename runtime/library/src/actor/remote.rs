//! What the functions of `Actor` do for an actor of another node.

use super::message::reply_or_fault;
use super::then_heed_signals;
use crate::node::{
    Address, FarCaller, Message, Parcel, Peer, Place, Request, Site, break_link, no_connection,
    place,
};
use kc3_lang::{Fault, FaultKind, Value, sym};
use kc3_net::node::{Question, Record, Target};
use kc3_scheduler::{CallError, Timer};
use kc3_vm::{Context, Outcome, Stop, exit_fault};
use std::sync::Arc;
use std::time::Duration;

fn peer(cx: &Context<'_, '_>, address: &Address) -> Result<Arc<Peer>, Value> {
    Site::of(cx.world()).peer(address)
}

/// What cannot travel is refused whether or not its node is up.
fn check_portable(cx: &Context<'_, '_>, value: &Value) -> Result<(), Fault> {
    Site::of(cx.world()).node().map_or(Ok(()), |node| node.encode(value).map(drop))
}

fn transmit(cx: &mut Context<'_, '_>, to: &Address, record: Record, value: &Value) -> Outcome {
    let Ok(peer) = peer(cx, to) else {
        return Ok(check_portable(cx, value).map(|()| false.into())?);
    };
    let message = Message::new(&peer, value)?;
    let mut parcel = Parcel::new(peer, record, message);
    match parcel.poll(cx) {
        Ok(is_sent) => Ok(is_sent.into()),
        Err(_) => Err(Stop::poll(move |cx| parcel.poll(cx).map(Value::from))),
    }
}

pub(super) fn send(cx: &mut Context<'_, '_>, to: &Address, message: &Value) -> Outcome {
    transmit(cx, to, Record::Send { target: to.target.clone() }, message)
}

pub(super) fn reply(cx: &mut Context<'_, '_>, caller: &FarCaller, value: &Value) -> Outcome {
    let Ok(peer) = peer(cx, &caller.address()) else {
        return Ok(check_portable(cx, value).map(|()| true.into())?);
    };
    let message = Message::new(&peer, value)?;
    let mut parcel =
        Parcel::new(peer, Record::Reply { to: caller.actor(), call: caller.1 }, message);
    match parcel.poll(cx) {
        Ok(_) => Ok(true.into()),
        Err(_) => Err(Stop::poll(move |cx| parcel.poll(cx).map(|_| true.into()))),
    }
}

pub(super) fn send_after(
    cx: &mut Context<'_, '_>,
    to: Address,
    message: Value,
    delay: Duration,
) -> Result<Timer, Fault> {
    check_portable(cx, &message)?;
    let site = Site::of(cx.world());
    Ok(cx.turn.pool().after(delay, move |_| {
        if let Ok(peer) = site.peer(&to) {
            peer.send_for_timer(to.target, message);
        }
    }))
}

fn unreachable(node: Value, reason: &Value) -> Fault {
    let fault = exit_fault(reason);
    if *reason == no_connection() {
        fault.with_hint(format!("the node {node} is down; Node.list() gives those that are up"))
    } else {
        fault
    }
}

pub(super) fn call(
    cx: &mut Context<'_, '_>,
    (to, address): (Value, Address),
    request: &Value,
    limit: Option<Duration>,
) -> Outcome {
    match peer(cx, &address) {
        Ok(peer) => call_over(cx, peer, (to, address.target), request, limit),
        Err(reason) => {
            check_portable(cx, request)?;
            Err(unreachable(address.node.into(), &reason).into())
        }
    }
}

/// `to` is the callee as the program gave it. The time limit covers the wait for credit.
pub(super) fn call_over(
    cx: &mut Context<'_, '_>,
    peer: Arc<Peer>,
    (to, target): (Value, Target),
    request: &Value,
    limit: Option<Duration>,
) -> Outcome {
    let node = peer.link.node;
    let mut request = Request::call(cx, peer, target, request)?;
    Err(Stop::poll(move |cx| {
        request.push(cx);
        match Stop::unless_ready(cx.turn.poll_reply(limit))? {
            Err(CallError::Exited(reason)) => Err(unreachable(node.into(), &reason).into()),
            outcome => reply_or_fault(outcome, &to, limit),
        }
    }))
}

/// Goes on with the node's answer, or with the reason that there is none.
fn ask(
    cx: &mut Context<'_, '_>,
    address: Address,
    question: Question,
    then: impl Fn(&mut Context<'_, '_>, Result<Value, Value>) -> Result<Value, Fault> + Send + 'static,
) -> Outcome {
    let mut request = match peer(cx, &address) {
        Ok(peer) => Request::ask(cx, peer, address.target, question),
        Err(reason) => {
            let result = then(cx, Err(reason))?;
            return then_heed_signals(cx, result);
        }
    };
    let mut result: Option<Value> = None;
    Err(Stop::poll(move |cx| {
        if let Some(result) = result.take() {
            return Ok(result);
        }
        request.push(cx);
        let answer = Stop::unless_ready(cx.turn.poll_reply(None))?;
        result = Some(then(cx, answer.map_err(|_| no_connection()))?);
        // Signals are taken between turns, and `then` may have sent this actor one.
        Err(Stop::Yield)
    }))
}

fn is_yes(_: &mut Context<'_, '_>, answer: Result<Value, Value>) -> Result<Value, Fault> {
    Ok(answer.is_ok_and(|answer| answer.is_true()).into())
}

pub(super) fn is_alive(cx: &mut Context<'_, '_>, address: Address) -> Outcome {
    ask(cx, address, Question::Find, is_yes)
}

pub(super) fn kill(cx: &mut Context<'_, '_>, address: Address) -> Outcome {
    ask(cx, address, Question::Kill, is_yes)
}

pub(super) fn monitor(cx: &mut Context<'_, '_>, address: Address, label: Value) {
    match peer(cx, &address) {
        Ok(peer) => peer.monitor(cx.turn.me(), address.target, label),
        Err(reason) => _ = cx.turn.me().notify(Value::tuple([sym!("down").into(), label, reason])),
    }
}

pub(super) fn demonitor(cx: &mut Context<'_, '_>, address: Address) {
    if let Ok(peer) = peer(cx, &address) {
        peer.demonitor(cx.turn.me(), address.target);
    }
}

/// The link to a remote actor's node, and its id there.
fn reach(cx: &Context<'_, '_>, actor: &Value) -> Result<(Arc<Peer>, u64), Value> {
    match place(cx.world(), actor) {
        Some(Place::Far(address @ Address { target: Target::Actor(id), .. })) => {
            Ok((peer(cx, &address)?, id))
        }
        _ => Err(sym!("gone").into()),
    }
}

fn link_to(cx: &mut Context<'_, '_>, actor: Value) {
    match reach(cx, &actor) {
        Ok((peer, id)) => peer.link_to(cx.turn.me(), id),
        Err(reason) => break_link(cx.turn.me(), actor, reason),
    }
}

/// A link is between two actors, so a name is first looked up on its node.
pub(super) fn link(cx: &mut Context<'_, '_>, given: Value, address: Address) -> Outcome {
    if matches!(address.target, Target::Actor(_)) {
        link_to(cx, given);
        return then_heed_signals(cx, true.into());
    }
    ask(cx, address, Question::Find, move |cx, answer| {
        match answer {
            Ok(actor) if actor.is_true() => link_to(cx, actor),
            Ok(_) => return Err(Fault::new(FaultKind::Exit, format!("no actor is named {given}"))),
            Err(reason) => break_link(cx.turn.me(), given.clone(), reason),
        }
        Ok(true.into())
    })
}

pub(super) fn unlink(cx: &mut Context<'_, '_>, given: &Value, address: Address) -> Outcome {
    let unlink_from = |cx: &mut Context<'_, '_>, actor: &Value| -> Value {
        if let Ok((peer, id)) = reach(cx, actor) {
            peer.unlink_from(cx.turn.me(), id);
        }
        true.into()
    };
    if matches!(address.target, Target::Actor(_)) {
        return Ok(unlink_from(cx, given));
    }
    ask(cx, address, Question::Find, move |cx, answer| {
        Ok(answer.map_or(true.into(), |actor| unlink_from(cx, &actor)))
    })
}
