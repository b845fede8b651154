//! What `supervisor.kc3` and `Actor.wait` need from the runtime.

use super::{find, living};
use crate::module::Module;
use crate::signals::{self, SIGINT, SIGTERM};
use kc3_lang::bytecode::Global;
use kc3_lang::value::Handle;
use kc3_lang::{Fault, Sym, Value, sym};
use kc3_scheduler::{Promise, promise};
use kc3_vm::arguments::{Argument, check_options};
use kc3_vm::{Actor, Builtin, Context, Outcome, Owned, Process, Stop, World, actor_value};
use parking_lot::Mutex;
use std::collections::{BTreeMap, BTreeSet};
use std::task::Poll;
use std::time::Duration;

/// How often a supervisor looks whether a child that nests others has started them.
const START_POLL: Duration = Duration::from_millis(1);

pub(crate) static SUPERVISOR: Module = Module {
    name: "Supervisor",
    builtins: &[
        Builtin::pure("settings(children, options)", "", settings),
        Builtin::native("follow(f)", "", |cx, a| {
            Ok(Value::handle(Redefinable::new(cx.world(), &a[0])?))
        }),
        Builtin::pure("current(followed)", "", |a| {
            Ok(a[0].as_handle().map(Redefinable::current).into())
        }),
        Builtin::native("become_child()", "", |cx, _| Ok(cx.state.owned::<Child>().nested.clone())),
        Builtin::native("become_supervisor(is_root)", "", become_supervisor),
        Builtin::native("checked(supervisor)", "", check_supervisor),
        Builtin::native("begin_nesting()", "", |cx, _| {
            Ok(cx
                .state
                .existing_owned::<Child>()
                .map(|child| child.is_nesting = true)
                .is_some()
                .into())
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
        Builtin::native("roots()", "", |cx, _| {
            let world = std::ptr::from_ref(cx.world()).addr();
            Ok(ROOTS
                .lock()
                .values()
                .rev()
                .filter(|root| root.0 == world)
                .map(|root| actor_value(root.1.clone()))
                .collect())
        }),
        Builtin::effect("await_signal()", "", await_signal),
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
}

impl Owned for Child {}

impl Default for Child {
    fn default() -> Self {
        Self { nested: Value::NIL, is_nesting: false }
    }
}

/// Marks a supervisor, with its key in `ROOTS` if no other supervises it.
#[derive(Default)]
struct Supervising(Option<u64>);

impl Owned for Supervising {}

/// Supervisors in the order of their starting, each with the address of its world.
static ROOTS: Mutex<BTreeMap<u64, (usize, Actor)>> = Mutex::new(BTreeMap::new());

impl Drop for Supervising {
    fn drop(&mut self) {
        self.0.inspect(|key| drop(ROOTS.lock().remove(key)));
    }
}

fn become_supervisor(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let root = (std::ptr::from_ref(cx.world()).addr(), cx.turn.me().clone());
    cx.state.owned::<Supervising>().0 = arguments[0].is_true().then(|| {
        let mut roots = ROOTS.lock();
        let key = roots.last_key_value().map_or(0, |(last, _)| last + 1);
        roots.insert(key, root);
        key
    });
    Ok(Value::VOID)
}

/// The supervisor that a handle or a name stands for, or `void` if it has ended.
fn check_supervisor(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let given = arguments[0].take();
    let Some(actor) = find(cx, &given)?.map(|actor| actor.into_owned()) else {
        return Ok(Value::VOID);
    };
    let is_supervisor =
        actor.inspect(|process, _| process.state.peek_owned::<Supervising>().is_some());
    Err(Stop::poll(move |cx| {
        match Stop::unless_ready(is_supervisor.poll_cloned(&cx.turn.inside_waker()))? {
            Some(false) if actor.is_alive() => {
                Err(Fault::expected("a supervisor", &given).within("Supervisor.stop").into())
            }
            _ => Ok(actor_value(actor.clone())),
        }
    }))
}

/// Checks what `Supervisor.start` was given, and gives its options with their defaults.
fn settings(arguments: &mut [Value]) -> Result<Value, Fault> {
    let check = || {
        let mut names = BTreeSet::new();
        for child in arguments[0].clone().into_vec()? {
            let fields = check_options(&child, &["name", "start"])?;
            let start = fields
                .field("start")
                .ok_or_else(|| Fault::expected("a child with a `start` function", &child))?;
            start.callable()?;
            if !fields
                .field("name")
                .map(Argument::sym)
                .transpose()?
                .is_none_or(|name| names.insert(name))
            {
                return Err(Fault::expected("a child with a name of its own", &child));
            }
        }
        let options =
            check_options(&arguments[1], &["strategy", "max_restarts", "period", "shutdown"])?;
        let option = |name: &str, default: Value| options.field(name).cloned().unwrap_or(default);
        let strategy = option("strategy", sym!("one_for_one").into());
        if !matches!(strategy.sym()?.as_str(), "one_for_one" | "one_for_all" | "rest_for_one") {
            return Err(Fault::expected(":one_for_one, :one_for_all or :rest_for_one", &strategy));
        }
        let (period, shutdown) = (option("period", 5000.into()), option("shutdown", 5000.into()));
        period.milliseconds().and(shutdown.time_limit())?;
        let max_restarts = option("max_restarts", 3.into()).count()?.into();
        Ok(Value::map_of([
            ("strategy", strategy),
            ("max_restarts", max_restarts),
            ("period", period),
            ("shutdown", shutdown),
        ]))
    };
    check().map_err(|fault| fault.within("Supervisor.start"))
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

/// Once this has returned, a second signal has its usual effect.
fn await_signal(_: &mut Context<'_, '_>, _: &mut [Value]) -> Outcome {
    let (resolver, arrival) = promise::<()>();
    let resolver = Mutex::new(Some(resolver));
    let listening = signals::listen(&[SIGINT, SIGTERM], move || drop(resolver.lock().take()))?;
    Err(Stop::future(async move {
        arrival.await;
        drop(listening);
        Ok::<_, Fault>(Value::VOID)
    }))
}
