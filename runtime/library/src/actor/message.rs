//! Messages, calls and timers.

use super::{find, living};
use kc3_lang::value::Handle;
use kc3_lang::{Fault, FaultKind, Sym, Value, print, sym};
use kc3_scheduler::{CallError, CallId, Sent};
use kc3_vm::arguments::Argument;
use kc3_vm::{Actor, Context, Outcome, Stop, exit_fault};
use std::time::Duration;

const CALL_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) fn send(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let message = arguments[1].take();
    let Some(to) = find(cx, &arguments[0])? else { return Ok(false.into()) };
    match cx.turn.send(&to, message) {
        Sent::Delivered => {
            // Senders to a receiver that lags get shorter turns, so it catches up while the
            // messages are still in the cache.
            const SHARE_OF_BACKLOG: usize = 16;
            const HIGHEST_CHARGE: usize = 1000;
            cx.charge((cx.turn.backlog() / SHARE_OF_BACKLOG).min(HIGHEST_CHARGE));
            Ok(true.into())
        }
        Sent::Gone => Ok(false.into()),
        Sent::Waiting => {
            Err(Stop::poll(|cx| Stop::unless_ready(cx.turn.poll_send()).map(Value::from)))
        }
        Sent::OwnMailboxFull => {
            Err(Fault::new(FaultKind::Limit, "the actor's own mailbox is full").into())
        }
    }
}

struct Caller(Actor, CallId);

impl Handle for Caller {
    fn type_name(&self) -> Sym {
        sym!("Caller")
    }
}

pub(super) fn call(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let limit = arguments.get(2).map_or(Ok(Some(CALL_TIMEOUT)), Argument::time_limit)?;
    let (to, request) = (arguments[0].take(), arguments[1].take());
    let callee = living(cx, &to)?;
    if callee.id() == cx.turn.me().id() {
        let fault =
            Fault::new(FaultKind::Deadlock, "the actor calls itself, and could never reply");
        return Err(fault.with_hint("call the function that handles the request").into());
    }
    let from = Value::handle(Caller(cx.turn.me().clone(), cx.turn.begin_call(&callee)));
    let _ = cx.turn.send(&callee, Value::tuple([sym!("call").into(), from, request]));
    drop(callee);
    Err(Stop::poll(move |cx| match Stop::unless_ready(cx.turn.poll_reply(limit))? {
        Ok(reply) => Ok(reply),
        Err(CallError::Exited(reason)) => Err(exit_fault(&reason).into()),
        Err(CallError::Timeout) => {
            let message = format!(
                "no reply from {} in {} ms",
                print::brief(&to),
                limit.unwrap_or_default().as_millis()
            );
            Err(Fault::new(FaultKind::Timeout, message).into())
        }
    }))
}

pub(super) fn reply(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let value = arguments[1].take();
    let Caller(actor, id) = arguments[0].handle_of("the `from` of a call")?;
    cx.turn.reply(actor, *id, value);
    Ok(true.into())
}

struct Timer(kc3_scheduler::Timer);

impl Handle for Timer {
    fn type_name(&self) -> Sym {
        sym!("Timer")
    }
}

/// A name is looked up when the time comes, so the message reaches an actor that was restarted.
pub(super) fn send_after(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (message, delay) = (arguments[1].take(), arguments[2].milliseconds()?);
    let timer = match arguments[0].as_sym() {
        Some(name) => cx
            .turn
            .pool()
            .after(delay, move |pool| _ = pool.whereis(name.as_str()).map(|to| to.notify(message))),
        None => cx.turn.pool().send_after(living(cx, &arguments[0])?.into_owned(), message, delay),
    };
    cx.charge(32);
    Ok(Value::handle(Timer(timer)))
}

pub(super) fn cancel(_: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let Timer(timer) = arguments[0].handle_of("a timer")?;
    Ok(timer.cancel().into())
}
