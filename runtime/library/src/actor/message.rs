//! Messages, calls and timers.

use super::{Found, living, locate, remote, unnamed};
use crate::node::{Caller, FarCaller, Place, place};
use kc3_lang::value::Handle;
use kc3_lang::{Fault, FaultKind, Sym, Value, print, sym};
use kc3_scheduler::{CallError, Sent};
use kc3_vm::arguments::Argument;
use kc3_vm::{Actor, Context, Outcome, Stop, exit_fault};
use std::time::Duration;

const CALL_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) fn send(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let message = arguments[1].take();
    let to = match locate(cx, &arguments[0])? {
        Found::Here(to) => to,
        Found::Nowhere => return Ok(false.into()),
        Found::Far(address) => return remote::send(cx, &address, &message),
    };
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
        Sent::OwnMailboxFull => Err(own_mailbox_is_full().into()),
    }
}

pub(super) fn own_mailbox_is_full() -> Fault {
    Fault::new(FaultKind::Limit, "the actor's own mailbox is full")
}

#[inline]
pub(super) fn call_limit(arguments: &[Value]) -> Result<Option<Duration>, Fault> {
    arguments.get(2).map_or(Ok(Some(CALL_TIMEOUT)), Argument::time_limit)
}

pub(super) fn call(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let limit = call_limit(arguments)?;
    let (to, request) = (arguments[0].take(), arguments[1].take());
    match locate(cx, &to)? {
        Found::Here(callee) => begin_call(cx, &callee, request)?,
        Found::Nowhere => return Err(unnamed(&to).into()),
        Found::Far(address) => return remote::call(cx, (to, address), &request, limit),
    }
    await_reply(to, limit)
}

#[inline]
pub(super) fn begin_call(
    cx: &mut Context<'_, '_>,
    callee: &Actor,
    request: Value,
) -> Result<(), Fault> {
    if callee.id() == cx.turn.me().id() {
        let fault =
            Fault::new(FaultKind::Deadlock, "the actor calls itself, and could never reply");
        return Err(fault.with_hint("call the function that handles the request"));
    }
    let from = Value::handle(Caller(cx.turn.me().clone(), cx.turn.begin_call(callee)));
    let _ = cx.turn.send(callee, Value::tuple([sym!("call").into(), from, request]));
    Ok(())
}

#[inline]
pub(super) fn await_reply(to: Value, limit: Option<Duration>) -> Outcome {
    Err(Stop::poll(move |cx| {
        reply_or_fault(Stop::unless_ready(cx.turn.poll_reply(limit))?, &to, limit)
    }))
}

#[inline]
pub(super) fn reply_or_fault(
    outcome: Result<Value, CallError<Value>>,
    to: &Value,
    limit: Option<Duration>,
) -> Outcome {
    match outcome {
        Ok(reply) => Ok(reply),
        Err(CallError::Exited(reason)) => Err(exit_fault(&reason).into()),
        Err(CallError::Timeout) => {
            let message = format!(
                "no reply from {} in {} ms",
                print::brief(to),
                limit.unwrap_or_default().as_millis()
            );
            Err(Fault::new(FaultKind::Timeout, message).into())
        }
    }
}

pub(super) fn reply(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let value = arguments[1].take();
    let Some(Caller(actor, id)) = arguments[0].as_handle() else {
        let caller = arguments[0].handle_of::<FarCaller>("the `from` of a call")?;
        return remote::reply(cx, caller, &value);
    };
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
    let pool = cx.turn.pool();
    let timer = match arguments[0]
        .as_sym()
        .map(Place::Named)
        .or_else(|| place(cx.world(), &arguments[0]))
    {
        Some(Place::Named(name)) => pool
            .after(delay, move |pool| _ = pool.whereis(name.as_str()).map(|to| to.notify(message))),
        Some(Place::Far(address)) => remote::send_after(cx, address, message, delay)?,
        Some(Place::Ended) => pool.after(delay, |_| {}),
        None => pool.send_after(living(cx, &arguments[0])?.into_owned(), message, delay),
    };
    crate::timer_watch::TimerWatch::notice(cx.state, &timer);
    cx.charge(32);
    Ok(Value::handle(Timer(timer)))
}

pub(super) fn cancel(_: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let Timer(timer) = arguments[0].handle_of("a timer")?;
    Ok(timer.cancel().into())
}
