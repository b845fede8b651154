//! Actors and tasks.

use super::arguments::Argument;
use super::{Builtin, Module, facts};
use crate::vm::{Actor, Context, Outcome, Stop, exit_fault};
use kc3_lang::value::Handle;
use kc3_lang::{Fault, FaultKind, Sym, Value, sym};
use kc3_scheduler::{CallError, CallId, Promise, Sent, promise};
use std::task::Poll;
use std::time::Duration;

const CALL_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) static ACTOR: Module = Module {
    name: "Actor",
    builtins: &[
        Builtin::effect("spawn(f)", "A new actor that runs `f()`.", |cx, a| {
            a[0].callable()?;
            let process = cx.new_process(a[0].take());
            Ok(to_value(cx.turn.spawn(process)))
        }),
        Builtin::native("self()", "The running actor.", |cx, _| Ok(cx.me())),
        Builtin::effect(
            "send(to, message)",
            "Sends a message; `false` if the actor has ended.",
            send,
        ),
        Builtin::effect(
            "call(to, request[, ms])",
            "Sends `{:call, from, request}` and gives the reply.",
            call,
        ),
        Builtin::effect("reply(from, value)", "Answers a call.", |cx, a| {
            let Caller(actor, id) =
                a[0].as_handle().ok_or_else(|| Fault::expected("the `from` of a call", &a[0]))?;
            cx.turn.reply(actor, *id, a[1].clone());
            Ok(true.into())
        }),
        Builtin::native("sleep(ms)", "Waits that long.", |cx, a| {
            if a[0].time_limit()?.is_some_and(|limit| cx.turn.timed_out(limit)) {
                Ok(Value::VOID)
            } else {
                Err(Stop::Wait)
            }
        }),
        Builtin::effect("kill(actor)", "Ends the actor, after its clean-ups.", |_, a| {
            Ok(actor(&a[0])?.kill(sym!("killed").into()).into())
        }),
    ],
    source: "",
};

pub(super) static TASK: Module = Module {
    name: "Task",
    builtins: &[
        Builtin::effect(
            "async(f)",
            "Starts `f()` in a new actor. Inside a transaction it is a child of that.",
            start_task,
        ),
        Builtin::native(
            "await(task[, ms])",
            "The value of the task's function, or its error raised again.",
            await_task,
        ),
    ],
    source: "",
};

pub(super) static LIST: Module = Module {
    name: "List",
    builtins: &[],
    source: "
## parallel_map(list, f)
## As `List.map`, on all cores.
def parallel_map = fn (list, f) { map(map(list, fn (x) { Task.async(fn () { f(x) }) }), Task.await) }
",
};

struct ActorHandle(Actor);

impl Handle for ActorHandle {
    fn type_name(&self) -> Sym {
        sym!("Actor")
    }

    fn identity(&self) -> u64 {
        self.0.id()
    }
}

pub(crate) fn to_value(actor: Actor) -> Value {
    Value::handle(ActorHandle(actor))
}

fn actor(value: &Value) -> Result<&Actor, Fault> {
    value
        .as_handle::<ActorHandle>()
        .map(|handle| &handle.0)
        .ok_or_else(|| Fault::expected("an actor", value))
}

fn send(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let message = arguments[1].take();
    match cx.turn.send(actor(&arguments[0])?, message) {
        Sent::Delivered => Ok(true.into()),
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

fn call(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (callee, limit) = (
        actor(&arguments[0])?,
        arguments.get(2).map_or(Ok(Some(CALL_TIMEOUT)), Argument::time_limit)?,
    );
    let from = Value::handle(Caller(cx.turn.me().clone(), cx.turn.begin_call(callee)));
    let _ = cx.turn.send(callee, Value::tuple([sym!("call").into(), from, arguments[1].clone()]));
    Err(Stop::poll(move |cx| match Stop::unless_ready(cx.turn.poll_reply(limit))? {
        Ok(reply) => Ok(reply),
        Err(CallError::Timeout) => Err(Fault::new(FaultKind::Timeout, "no reply in time").into()),
        Err(CallError::Exited(reason)) => Err(exit_fault(&reason).into()),
    }))
}

struct Task(Promise<Result<Value, Fault>>);

impl Handle for Task {
    fn type_name(&self) -> Sym {
        sym!("Task")
    }
}

fn start_task(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let mut process = facts::child_process(cx, arguments[0].callable()?)?;
    let (report, outcome) = promise();
    process.state.extras().report = Some(report);
    cx.turn.spawn(process);
    Ok(Value::handle(Task(outcome)))
}

fn await_task(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let Task(outcome) =
        arguments[0].as_handle().ok_or_else(|| Fault::expected("a task", &arguments[0]))?;
    let limit = arguments.get(1).map_or(Ok(None), Argument::time_limit)?;
    match outcome.poll_cloned(&cx.turn.inside_waker()) {
        Poll::Ready(outcome) => {
            cx.turn.abandon_wait();
            Ok(outcome.unwrap_or_else(|| Err(exit_fault(&sym!("killed").into())))?)
        }
        Poll::Pending if limit.is_some_and(|limit| cx.turn.timed_out(limit)) => {
            Err(Fault::new(FaultKind::Timeout, "the task did not end in time").into())
        }
        Poll::Pending => Err(Stop::Wait),
    }
}
