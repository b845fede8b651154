//! What `supervisor.kc3` needs from the runtime.

use super::brood::{Brood, Role};
use super::service::{self, Root};
use super::{find, living};
use crate::module::{Module, option};
use kc3_lang::bytecode::Global;
use kc3_lang::value::Handle;
use kc3_lang::{Fault, Sym, Value, sym};
use kc3_scheduler::Promise;
use kc3_vm::arguments::{Argument, check_options};
use kc3_vm::{Builtin, Context, Outcome, Owned, Process, Stop, World, actor_value, exit_fault};
use std::collections::BTreeSet;
use std::task::Poll;
use std::time::Duration;

/// How often a supervisor looks whether a child that nests others has started them.
const START_POLL: Duration = Duration::from_millis(1);

pub(crate) static SUPERVISOR: Module = Module {
    name: "Supervisor",
    builtins: &[
        Builtin::native("settings(children, options)", "", |cx, a| {
            Ok(settings(cx.world(), &a[0], &a[1]).map_err(|it| it.within("Supervisor.start"))?)
        }),
        Builtin::native("checked_child(child)", "", |cx, a| {
            Ok(checked_child(cx.world(), &a[0]).map_err(|it| it.within("Supervisor.add"))?)
        }),
        Builtin::pure("content(cow)", "", |a| Ok(a[0].as_cow().map(|cow| cow.get()).into())),
        Builtin::native("next_number()", "", |cx, _| {
            let supervising = cx.state.owned::<Supervising>();
            supervising.numbers += 1;
            Ok(supervising.numbers.into())
        }),
        Builtin::native("follow(f)", "", |cx, a| {
            Ok(Value::handle(Redefinable::new(cx.world(), &a[0])?))
        }),
        Builtin::pure("current(followed)", "", |a| {
            Ok(a[0].as_handle().map(Redefinable::current).into())
        }),
        Builtin::native("new_brood()", "", |cx, _| {
            Ok(Value::handle(cx.state.owned::<Supervising>().brood.inner()))
        }),
        Builtin::native("adopt(child)", "", |cx, a| {
            let child = living(cx, &a[0])?;
            cx.state.owned::<Supervising>().brood.add(&child, Role::Child);
            Ok(Value::VOID)
        }),
        Builtin::pure("remaining(brood)", "", |a| {
            let member = |(actor, role)| {
                Value::tuple([actor_value(actor), (role == Role::Supervisor).into()])
            };
            Ok(a[0].handle_of::<Brood>("a brood")?.remaining().into_iter().map(member).collect())
        }),
        Builtin::native("become_child(brood)", "", |cx, a| {
            cx.state.owned::<Child>().brood = a[0].handle_of::<Brood>("a brood")?.clone();
            Ok(Value::VOID)
        }),
        Builtin::native("nested()", "", |cx, _| Ok(cx.state.owned::<Child>().nested.clone())),
        Builtin::native("become_supervisor(outer)", "", become_supervisor),
        Builtin::native("checked(supervisor, caller)", "", check_supervisor),
        Builtin::native("begin_nesting()", "", |cx, _| {
            let nest = |child: &mut Child| {
                child.is_nesting = true;
                Value::handle(child.brood.clone())
            };
            Ok(cx.state.existing_owned().map_or(false.into(), nest))
        }),
        Builtin::native("end_nesting(supervisor)", "", |cx, a| {
            if let Some(child) = cx.state.existing_owned::<Child>() {
                child.is_nesting = false;
                child.nested = Value::cons(a[0].take(), child.nested.take());
            }
            Ok(Value::VOID)
        }),
        Builtin::native("await_start(child)", "", await_start),
        Builtin::native("await_end(actor, ms)", "", await_end),
        Builtin::effect("shut_down(actor)", "", |cx, a| {
            Ok(find(cx, &a[0])?.map(|actor| actor.stop(sym!("normal").into())).into())
        }),
        Builtin::effect("post(line)", "", |cx, a| {
            cx.state.post(format!("{}\n", String::from_utf8_lossy(a[0].bytes()?)));
            Ok(Value::VOID)
        }),
        Builtin::effect("give_up(reason)", "", |cx, a| {
            let root = cx.state.peek_owned::<Supervising>().and_then(|it| it.root.as_ref());
            root.filter(|_| !cx.turn.me().is_watched()).inspect(|root| root.fail(a[0].clone()));
            Err(Stop::Exit(Box::new(a[0].take())))
        }),
        Builtin::pure("raise_failure(reason)", "", |a| {
            Err(exit_fault(&a[0]).within("a supervisor that nobody watches gave up"))
        }),
        Builtin::native("roots()", "", service::roots),
        Builtin::effect("watch_signals()", "", service::watch_signals),
        Builtin::effect("await_signal_or_failure(watch)", "", service::await_end),
        Builtin::blocking("close_databases()", "", |_| {
            crate::shutdown::close_databases()
                .into_iter()
                .next()
                .map_or(Ok(Value::VOID), |error| Err(error.into()))
        }),
    ],
    source: include_str!("supervisor.kc3"),
};

/// A function that a service keeps. If it was given by the name of a `def`, it follows that name.
#[derive(Clone)]
pub(crate) struct Redefinable(Value, Option<&'static Global>);

impl Redefinable {
    pub fn new(world: &World, function: &Value) -> Result<Self, Fault> {
        Ok(Self(function.callable()?.clone(), world.cell_of(function)))
    }

    pub fn current(&self) -> Value {
        self.1.and_then(Global::get).unwrap_or_else(|| self.0.clone())
    }
}

impl Handle for Redefinable {
    fn type_name(&self) -> Sym {
        sym!("Redefinable")
    }
}

/// Marks a supervised actor.
struct Child {
    /// The supervisors that it has started, newest first.
    nested: Value,
    is_nesting: bool,
    brood: Brood,
}

impl Owned for Child {}

impl Default for Child {
    fn default() -> Self {
        Self { nested: Value::NIL, is_nesting: false, brood: Brood::default() }
    }
}

/// Marks a supervisor.
#[derive(Default)]
struct Supervising {
    brood: Brood,
    /// If no other supervises it.
    root: Option<Root>,
    /// How many it has given out, to tell children and their restarts apart.
    numbers: u64,
}

impl Owned for Supervising {}

impl Drop for Supervising {
    /// Any are left only if it was killed twice, which ends it at once, and so them too.
    fn drop(&mut self) {
        for (actor, _) in self.brood.remaining() {
            (0..2).for_each(|_| _ = actor.kill(sym!("killed").into()));
        }
    }
}

/// The argument is the brood of the child that starts it, or `false`.
fn become_supervisor(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (world, me) = (cx.world(), cx.turn.me());
    let supervising = cx.state.owned::<Supervising>();
    match arguments[0].as_handle::<Brood>() {
        Some(outer) => {
            outer.add(me, Role::Supervisor);
            supervising.brood = outer.inner();
        }
        None => supervising.root = Some(Root::new(world, me.clone())),
    }
    Ok(Value::VOID)
}

/// The supervisor that a handle or a name stands for, or `void` if it has ended.
fn check_supervisor(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (given, caller) = (arguments[0].take(), arguments[1].text()?.to_owned());
    let Some(actor) = find(cx, &given)?.map(|actor| actor.into_owned()) else {
        return Ok(Value::VOID);
    };
    let is_supervisor =
        actor.inspect(|process, _| process.state.peek_owned::<Supervising>().is_some());
    Err(Stop::poll(move |cx| {
        match Stop::unless_ready(is_supervisor.poll_cloned(&cx.turn.inside_waker()))? {
            Some(false) if actor.is_alive() => {
                Err(Fault::expected("a supervisor", &given).within(&caller).into())
            }
            _ => Ok(actor_value(actor.clone())),
        }
    }))
}

/// `{shortest, longest}`, from the first alone or from `%{min:, max:}`.
fn backoff(given: &Value) -> Result<Value, Fault> {
    const LONGEST_MILLISECONDS: usize = 30_000;
    let (shortest, longest) = match given.as_map() {
        Some(_) => {
            let bounds = check_options(given, &["min", "max"])?;
            let shortest =
                bounds.field("min").ok_or_else(|| Fault::expected("a map with `min`", given))?;
            (shortest.count()?, option(bounds, "max", Argument::count)?)
        }
        None => (given.count()?, None),
    };
    match longest.unwrap_or(shortest.max(LONGEST_MILLISECONDS)) {
        longest if longest < shortest => {
            Err(Fault::expected("a `max` that is not below `min`", given))
        }
        longest => Ok(Value::tuple([shortest.into(), longest.into()])),
    }
}

/// The child with its defaults.
fn checked_child(world: &World, child: &Value) -> Result<Value, Fault> {
    let fields = check_options(child, &["name", "start", "restart", "backoff"])?;
    let start = fields
        .field("start")
        .ok_or_else(|| Fault::expected("a child with a `start` function", child))?;
    let restart = option(fields, "restart", |given| match given.sym()? {
        restart if matches!(restart.as_str(), "permanent" | "transient" | "temporary") => {
            Ok(restart)
        }
        _ => Err(Fault::expected(":permanent, :transient or :temporary", given)),
    })?;
    Ok(Value::map_of([
        ("name", fields.field("name").map(Argument::sym).transpose()?.into()),
        ("start", Value::handle(Redefinable::new(world, start)?)),
        ("restart", restart.unwrap_or(sym!("transient")).into()),
        (
            "backoff",
            option(fields, "backoff", backoff)?.unwrap_or(Value::tuple([0.into(), 0.into()])),
        ),
    ]))
}

/// Checks what `Supervisor.start` was given, and gives `{children, options}` with their defaults.
fn settings(world: &World, children: &Value, options: &Value) -> Result<Value, Fault> {
    let (mut names, mut checked): (BTreeSet<Sym>, Vec<Value>) = Default::default();
    for child in children.clone().into_vec()? {
        checked.push(checked_child(world, &child)?);
        if !child.keyed()?.field("name").and_then(Value::as_sym).is_none_or(|it| names.insert(it)) {
            return Err(Fault::expected("a child with a name of its own", &child));
        }
    }
    let options = check_options(options, &["strategy", "max_restarts", "period", "shutdown"])?;
    let option = |name: &str, default: Value| options.field(name).cloned().unwrap_or(default);
    let strategy = option("strategy", sym!("one_for_one").into());
    if !matches!(strategy.sym()?.as_str(), "one_for_one" | "one_for_all" | "rest_for_one") {
        return Err(Fault::expected(":one_for_one, :one_for_all or :rest_for_one", &strategy));
    }
    let (period, shutdown) = (option("period", 5000.into()), option("shutdown", 5000.into()));
    period.milliseconds().and(shutdown.time_limit())?;
    let max_restarts = option("max_restarts", 3.into()).count()?.into();
    let options = Value::map_of([
        ("strategy", strategy),
        ("max_restarts", max_restarts),
        ("period", period),
        ("shutdown", shutdown),
    ]);
    Ok(Value::tuple([Value::list(checked), options]))
}

/// Waits until a child has had a turn and is not in the middle of starting a supervisor.
fn await_start(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let child = living(cx, &arguments[0])?.into_owned();
    let has_started =
        |process: &Process, _| process.state.peek_owned::<Child>().map(|child| !child.is_nesting);
    let (mut look, mut has_yielded): (Option<Promise<Option<bool>>>, bool) = (None, false);
    Err(Stop::poll(move |cx| {
        // Most children have started by the time that this actor's next turn comes.
        if !std::mem::replace(&mut has_yielded, true) {
            return Err(Stop::Yield);
        }
        let seen = look
            .get_or_insert_with(|| child.inspect(has_started))
            .poll_cloned(&cx.turn.inside_waker());
        match Stop::unless_ready(seen)? {
            None | Some(Some(true)) => Ok(Value::VOID),
            _ if cx.turn.timed_out(START_POLL) => {
                look = None;
                Err(Stop::Yield)
            }
            _ => Err(Stop::Wait),
        }
    }))
}

/// Whether the actor ends within the time.
fn await_end(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (end, limit) = (living(cx, &arguments[0])?.join(), arguments[1].time_limit()?);
    Err(Stop::poll(move |cx| match cx.turn.poll_join(&end) {
        Poll::Ready(_) => {
            cx.turn.abandon_wait();
            Ok(true.into())
        }
        Poll::Pending if limit.is_some_and(|limit| cx.turn.timed_out(limit)) => Ok(false.into()),
        Poll::Pending => Err(Stop::Wait),
    }))
}
