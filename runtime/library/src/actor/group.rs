//! The `Group` module.

use super::message::{await_reply, begin_call, call_limit, own_mailbox_is_full};
use super::remote;
use crate::module::Module;
use crate::node::{Member, Message, Parcel, Site, group_name};
use kc3_lang::{Fault, FaultKind, Value};
use kc3_net::node::{Record, Target};
use kc3_scheduler::Sent;
use kc3_vm::{Builtin, Context, Outcome, Stop};

pub(crate) static GROUP: Module = Module {
    name: "Group",
    builtins: &[
        Builtin::effect(
            "join(group)",
            "Makes the running actor a member of a group, a symbol or a string, until it ends. Gives `true`.",
            |cx, a| {
                Site::of(cx.world()).groups.join(group_name(&a[0])?, cx.turn.me());
                Ok(true.into())
            },
        ),
        Builtin::effect("leave(group)", "Undoes `join`. Gives `true`.", |cx, a| {
            Site::of(cx.world()).groups.leave(group_name(&a[0])?, cx.turn.me());
            Ok(true.into())
        }),
        Builtin::effect(
            "send(group, message)",
            "Sends to every member, on all nodes, and waits for those that are full. Gives `false` if there is none.",
            send,
        ),
        Builtin::effect(
            "call(group, request[, ms])",
            "As `Actor.call`, to each member in turn. Raises `:exit` if there is none.",
            call,
        ),
    ],
    source: "",
};

fn send(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (name, message) = (group_name(&arguments[0])?, arguments[1].take());
    let groups = &Site::of(cx.world()).groups;
    let (mut members, peers) = (groups.local_members(&name), groups.peers_in(&name));
    let has_members = !members.is_empty() || !peers.is_empty();
    let mut parcels: Vec<Parcel> = Vec::new();
    if let Some(first) = peers.first() {
        let message = Message::new(first, &message)?;
        let record = || Record::Send { target: Target::Group(name.clone()) };
        parcels.extend(peers.into_iter().map(|peer| Parcel::new(peer, record(), message.clone())));
    }
    members.reverse();
    let mut is_in_line = false;
    Err(Stop::poll(move |cx| {
        parcels.retain_mut(|parcel| parcel.poll(cx).is_err());
        loop {
            if is_in_line {
                Stop::unless_ready(cx.turn.poll_send())?;
                is_in_line = false;
            }
            cx.check_budget()?;
            let Some(member) = members.pop() else { break };
            cx.charge(8);
            match cx.turn.send(&member, message.clone()) {
                Sent::Delivered | Sent::Gone => {}
                Sent::Waiting => is_in_line = true,
                Sent::OwnMailboxFull => return Err(own_mailbox_is_full().into()),
            }
        }
        if parcels.is_empty() { Ok(has_members.into()) } else { Err(Stop::Wait) }
    }))
}

fn call(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (name, limit) = (group_name(&arguments[0])?, call_limit(arguments)?);
    let (group, request) = (arguments[0].take(), arguments[1].take());
    match Site::of(cx.world()).groups.next_callee(&name, cx.turn.me()) {
        Some(Member::Here(callee)) => {
            begin_call(cx, &callee, request)?;
            await_reply(group, limit)
        }
        Some(Member::Far(peer, id)) => {
            remote::call_over(cx, peer, (group, Target::Actor(id)), &request, limit)
        }
        None => Err(Fault::new(FaultKind::Exit, format!("the group {group} has no member")).into()),
    }
}
