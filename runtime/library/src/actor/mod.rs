//! The `Actor` module, and what is built on it.

mod brood;
pub(crate) mod group;
pub(crate) mod guard;
mod message;
mod remote;
mod service;
pub(crate) mod shared;
pub(crate) mod supervisor;
pub(crate) mod task;

use crate::module::Module;
use crate::node::{Address, Place, break_link, place};
use kc3_lang::{Fault, FaultKind, Sym, Value, View, sym};
use kc3_scheduler::NameError;
use kc3_vm::arguments::{Argument, check_options};
use kc3_vm::{Actor, Builtin, Context, Outcome, Stop, actor_value, as_actor};
use std::borrow::Cow;
use std::time::Duration;

pub(crate) static ACTOR: Module = Module {
    name: "Actor",
    builtins: &[
        Builtin::effect(
            "spawn(f[, options])",
            "A new actor that runs `f()`. The options are `mailbox` (its capacity), `name`, `link` and `monitor`.",
            spawn,
        ),
        Builtin::effect("spawn_link(f)", "As `spawn`, with a link to the new actor.", |cx, a| {
            spawn(cx, &mut [a[0].take(), Value::map_of([("link", true.into())])])
        }),
        Builtin::native("self()", "The running actor.", |cx, _| Ok(cx.me())),
        Builtin::native(
            "alive?(actor)",
            "Whether it has neither ended nor been told to.",
            |cx, a| match locate(cx, &a[0])? {
                Found::Here(actor) => Ok(actor.is_alive().into()),
                Found::Nowhere => Ok(false.into()),
                Found::Far(address) => remote::is_alive(cx, address),
            },
        ),
        Builtin::native("sleep(ms)", "Waits that long, or for ever with `:infinity`.", |cx, a| {
            sleep(cx, a[0].time_limit()?)
        }),
        Builtin::effect(
            "send(to, message)",
            "Sends a message, and waits if the mailbox is full. Gives `false` if the actor has ended.",
            message::send,
        ),
        Builtin::effect(
            "call(to, request[, ms])",
            "Sends `{:call, from, request}` and gives the reply. Raises `:timeout` after 5,000 ms, and `:exit` if the actor ends.",
            message::call,
        ),
        Builtin::effect("reply(from, value)", "Answers a call. Gives `true`.", message::reply),
        Builtin::effect(
            "send_after(to, message, ms)",
            "Sends a message later. Gives a timer.",
            message::send_after,
        ),
        Builtin::effect(
            "cancel(timer)",
            "Stops a timer; `false` if it is too late.",
            message::cancel,
        ),
        Builtin::effect(
            "register(name, actor)",
            "Lets a symbol stand for the actor until it ends. Gives `true`.",
            |cx, a| {
                let actor = living(cx, &a[1])?;
                register(cx, a[0].sym()?, &actor)
            },
        ),
        Builtin::native("whereis(name)", "The actor of that name, or `void`.", |cx, a| {
            Ok(cx.turn.pool().whereis(a[0].sym()?.as_str()).map(actor_value).into())
        }),
        Builtin::effect(
            "monitor(actor)",
            "Asks for `{:down, actor, reason}` when it ends, with `actor` as it was given. Gives `true`.",
            |cx, a| {
                match locate(cx, &a[0])? {
                    Found::Far(address) => remote::monitor(cx, address, a[0].take()),
                    Found::Here(actor) => {
                        cx.turn.monitor_as(&actor, as_actor(&a[0]).is_none().then(|| a[0].clone()))
                    }
                    Found::Nowhere => {
                        _ = cx.turn.me().notify(Value::tuple([
                            sym!("down").into(),
                            a[0].clone(),
                            sym!("gone").into(),
                        ]))
                    }
                }
                Ok(true.into())
            },
        ),
        Builtin::effect("demonitor(actor)", "Undoes `monitor`. Gives `true`.", |cx, a| {
            match locate(cx, &a[0])? {
                Found::Here(actor) => cx.turn.demonitor(&actor),
                Found::Nowhere => {}
                Found::Far(address) => remote::demonitor(cx, address),
            }
            // The name may have passed to another actor.
            let is_name = matches!(a[0].view(), View::Sym(_) | View::Tuple(_));
            let named = is_name.then(|| cx.turn.monitored_as(|label| *label == a[0]));
            named.iter().flatten().for_each(|actor| cx.turn.demonitor(actor));
            Ok(true.into())
        }),
        Builtin::effect(
            "link(actor)",
            "From now on, if either of the two ends abnormally, so does the other. Gives `true`.",
            |cx, a| {
                match locate(cx, &a[0])? {
                    Found::Here(actor) => cx.turn.link(&actor),
                    Found::Nowhere if a[0].type_name() == sym!("Actor") => {
                        break_link(cx.turn.me(), a[0].clone(), sym!("gone").into())
                    }
                    Found::Nowhere => return Err(unnamed(&a[0]).into()),
                    Found::Far(address) => return remote::link(cx, a[0].take(), address),
                }
                then_heed_signals(cx, true.into())
            },
        ),
        Builtin::effect("unlink(actor)", "Undoes `link`. Gives `true`.", |cx, a| {
            match locate(cx, &a[0])? {
                Found::Here(actor) => cx.turn.unlink(&actor),
                Found::Nowhere => {}
                Found::Far(address) => return remote::unlink(cx, &a[0], address),
            }
            Ok(true.into())
        }),
        Builtin::effect(
            "trap_exits(on)",
            "Whether the abnormal end of a linked actor comes as `{:exit, actor, reason}`. Gives the old setting.",
            |cx, a| Ok(cx.turn.trap_exits(a[0].is_true()).into()),
        ),
        Builtin::native("exit(reason)", "Ends the running actor, after its clean-ups.", |_, a| {
            Err(Stop::Exit(Box::new(a[0].take())))
        }),
        Builtin::effect(
            "kill(actor)",
            "Ends the actor after its clean-ups, or at once the second time. Gives `false` if it had ended.",
            |cx, a| {
                let killed = match locate(cx, &a[0])? {
                    Found::Here(actor) => actor.kill(sym!("killed").into()),
                    Found::Nowhere => false,
                    Found::Far(address) => return remote::kill(cx, address),
                };
                then_heed_signals(cx, killed.into())
            },
        ),
        Builtin::native("list()", "The living actors.", |cx, _| {
            let pool = cx.turn.pool().clone();
            Err(Stop::offload(move || {
                Ok(pool
                    .actors()
                    .into_iter()
                    .filter(|actor| actor.is_alive())
                    .map(actor_value)
                    .collect())
            }))
        }),
        Builtin::native(
            "info(actor)",
            "A map of its `name`, `state`, current `function`, call `stack`, `mailbox` length, `links`, `monitors`, `monitored_by`, `work` in turns and \
             `time` on a core in milliseconds; `void` if it has ended.",
            info,
        ),
    ],
    source: "
## wait()
## Waits for SIGINT or SIGTERM, then lets HTTP requests finish, stops the supervisors and closes
## the databases. It does so
## too when a supervisor that nobody watches gives up, and then raises an `:exit` error.
def wait = fn () {
  failure = Supervisor.await_signal_or_failure(Supervisor.watch_signals())
  HTTP.stop_servers()
  List.each(Supervisor.roots(), Supervisor.stop)
  Supervisor.close_databases()
  List.do(failure, reason, Supervisor.raise_failure(reason))
}
",
};

pub(crate) static KC3: Module = Module {
    name: "KC3",
    builtins: &[Builtin::native("sleep(seconds)", "Waits that long. Gives `void`.", |cx, a| {
        sleep(cx, Some(a[0].milliseconds()?.saturating_mul(1000)))
    })],
    source: "",
};

enum Found<'a> {
    Here(Cow<'a, Actor>),
    /// A name that nobody has, or an actor that came back from another node after its end.
    Nowhere,
    Far(Address),
}

/// The actor that a handle, a task, a name or `{name, node}` stands for.
#[inline(always)]
fn locate<'a>(cx: &Context<'_, '_>, value: &'a Value) -> Result<Found<'a>, Fault> {
    match as_actor(value) {
        Some(actor) => Ok(Found::Here(Cow::Borrowed(actor))),
        None => look_up(cx, value),
    }
}

/// The same for all but an actor of this node.
fn look_up<'a>(cx: &Context<'_, '_>, value: &'a Value) -> Result<Found<'a>, Fault> {
    Ok(match value.as_sym().map(Place::Named).or_else(|| place(cx.world(), value)) {
        Some(Place::Named(name)) => {
            let actor = cx.turn.pool().whereis(name.as_str());
            actor.map_or(Found::Nowhere, |actor| Found::Here(Cow::Owned(actor)))
        }
        Some(Place::Ended) => Found::Nowhere,
        Some(Place::Far(address)) => Found::Far(address),
        None => {
            let task = value.handle_of::<task::Task>("an actor or its name")?;
            Found::Here(Cow::Borrowed(&task.actor))
        }
    })
}

/// The same where it must be on this node.
fn find<'a>(cx: &Context<'_, '_>, value: &'a Value) -> Result<Option<Cow<'a, Actor>>, Fault> {
    match locate(cx, value)? {
        Found::Here(actor) => Ok(Some(actor)),
        Found::Nowhere => Ok(None),
        Found::Far(_) => Err(Fault::expected("an actor of this node", value)),
    }
}

fn living<'a>(cx: &Context<'_, '_>, value: &'a Value) -> Result<Cow<'a, Actor>, Fault> {
    find(cx, value)?.ok_or_else(|| unnamed(value))
}

fn unnamed(value: &Value) -> Fault {
    if value.type_name() == sym!("Actor") {
        return kc3_vm::exit_fault(&sym!("gone").into());
    }
    Fault::new(FaultKind::Exit, format!("no actor is named {value}"))
}

/// Signals are taken between turns, so an actor that has just ended itself must end its turn.
fn then_heed_signals(cx: &mut Context<'_, '_>, result: Value) -> Outcome {
    let mut must_yield = !cx.turn.me().is_alive();
    if !must_yield {
        return Ok(result);
    }
    Err(Stop::poll(move |_| {
        if std::mem::take(&mut must_yield) { Err(Stop::Yield) } else { Ok(result.clone()) }
    }))
}

fn sleep(cx: &mut Context<'_, '_>, limit: Option<Duration>) -> Outcome {
    if cx.turn.timed_out(limit.unwrap_or(Duration::MAX)) {
        Ok(Value::VOID)
    } else {
        Err(Stop::Wait)
    }
}

fn spawn(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    arguments[0].callable()?;
    cx.charge(16);
    let process = cx.new_process(arguments[0].take());
    let Some(options) = arguments.get(1) else { return Ok(actor_value(cx.turn.spawn(process))) };
    let options = check_options(options, &["mailbox", "name", "link", "monitor"])?;
    let name = options.field("name").map(Argument::sym).transpose()?;
    let capacity = options.field("mailbox").map(|capacity| {
        let fitting = capacity
            .as_int()
            .and_then(|count| u32::try_from(count).ok())
            .filter(|count| *count > 0);
        fitting.ok_or_else(|| {
            Fault::expected(&format!("a mailbox of 1 to {} messages", u32::MAX), capacity)
        })
    });
    let capacity = capacity.transpose()?;
    let unstarted = cx.turn.prepare(process);
    let actor = unstarted.actor();
    if let Some(name) = name {
        register(cx, name, actor).inspect_err(|_| actor.stop(sym!("normal").into()))?;
    }
    capacity.inspect(|capacity| unstarted.set_mailbox_capacity(*capacity));
    if options.field("link").is_some_and(Value::is_true) {
        cx.turn.link(actor);
    }
    if options.field("monitor").is_some_and(Value::is_true) {
        cx.turn.monitor(actor);
    }
    Ok(actor_value(cx.turn.start(unstarted)))
}

fn register(cx: &Context<'_, '_>, name: Sym, actor: &Actor) -> Outcome {
    let (kind, message) = match cx.turn.pool().register(name.as_str(), actor) {
        Ok(()) => return Ok(true.into()),
        Err(NameError::Taken) => {
            (FaultKind::Type, format!("another actor is named {}", Value::from(name)))
        }
        Err(NameError::AlreadyNamed(other)) => {
            (FaultKind::Type, format!("the actor is already named :{other}"))
        }
        Err(NameError::Gone) => (FaultKind::Exit, "the actor has ended".to_owned()),
    };
    Err(Fault::new(kind, message).into())
}

fn info(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let Some(actor) = find(cx, &arguments[0])?.filter(|actor| actor.is_alive()) else {
        return Ok(Value::VOID);
    };
    let Some(info) = actor.info() else { return Ok(Value::VOID) };
    let actor = Actor::clone(&actor);
    let inside =
        actor.inspect(|process, turns| (process.current_function(), process.trace(), turns));
    Err(Stop::poll(move |cx| {
        let inside = Stop::unless_ready(inside.poll_cloned(&cx.turn.inside_waker()))?;
        let Some((function, stack, turns)) = inside else { return Ok(Value::VOID) };
        // The turn that was running has ended, so the messages that it took no longer count.
        let mailbox = actor.info().map_or(info.mailbox_len, |now| now.mailbox_len);
        let [links, monitors, monitored_by] = actor.tied().map(|mut actors| {
            actors.sort_unstable_by_key(|actor| actor.id());
            actors.into_iter().map(actor_value).collect()
        });
        Ok(Value::map_of([
            ("name", info.name.as_deref().map(Sym::new).into()),
            ("state", if info.waiting { sym!("waiting") } else { sym!("running") }.into()),
            ("function", function.into()),
            ("mailbox", mailbox.into()),
            ("work", turns.into()),
            ("time", (actor.time_on_core().as_micros() as f64 / 1e3).into()),
            ("stack", stack.into_iter().map(Value::from).collect()),
            ("links", links),
            ("monitors", monitors),
            ("monitored_by", monitored_by),
        ]))
    }))
}
