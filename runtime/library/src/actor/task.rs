//! Tasks: actors whose result is awaited.

use crate::facts;
use crate::module::{Module, option, options};
use kc3_lang::value::Handle;
use kc3_lang::{Fault, FaultKind, Sym, Value, sym};
use kc3_scheduler::{Promise, promise};
use kc3_vm::arguments::Argument;
use kc3_vm::output::Unheard;
use kc3_vm::{Actor, Builtin, Context, Outcome, Owned, Report, Stop, exit_fault};
use std::sync::Arc;
use std::task::Poll;

/// `parallel_map` gives each item a task up to this many, and past that shares the items out.
const PARALLEL_TASKS: usize = 4096;

pub(crate) static TASK: Module = Module {
    name: "Task",
    builtins: &[
        Builtin::effect(
            "async(f)",
            "Starts `f()` in a new actor. Inside a transaction it is a child of that.",
            start,
        ),
        Builtin::native(
            "await(task[, ms])",
            "The value of the task's function, or its error raised again.",
            finish,
        ),
        Builtin::heavy("shares(list)", "", |a| {
            let items = a[0].take().into_vec()?;
            let shares = items.chunks(items.len().div_ceil(PARALLEL_TASKS).max(1));
            Ok(shares.map(|share| Value::list(share.iter().cloned())).collect())
        }),
        Builtin::pure("bounds(caller, list, f, options)", "", |a| {
            bounds(&a[1], &a[2], &a[3])
                .map_err(|fault| fault.within(a[0].as_str().unwrap_or_default()))
        }),
        Builtin::effect("dependent(f)", "", |cx, a| {
            let task = start(cx, a)?;
            cx.state.owned::<Dependents>().add(&task.handle_of::<Task>("a task")?.actor);
            Ok(task)
        }),
    ],
    source: include_str!("task.kc3"),
};

pub(crate) static THREAD: Module = Module {
    name: "Thread",
    builtins: &[
        Builtin::effect("new(f)", "As `Task.async`.", start),
        Builtin::native("delete(thread)", "As `Task.await`.", finish),
    ],
    source: "",
};

pub(crate) static LIST: Module = Module {
    name: "List",
    builtins: &[],
    source: "
## parallel_map(list, f)
## As `List.map`, on all cores. It raises the error of the first item that fails, once the work on the later ones is stopped.
def parallel_map = fn (list, f) {
  tasks = []
  unwind_protect(do
    List.do(Task.shares(list), share, tasks = [Task.async(fn () { map(share, f) }) | tasks])
    mapped = flat_map(reverse(tasks), Task.await)
    tasks = []
    mapped
  end, do
    each(tasks, Actor.kill)
    List.do(tasks, task, try(Task.await(task)))
  end)
}
",
};

pub(super) struct Task {
    pub actor: Actor,
    outcome: Promise<Result<Value, Fault>>,
    unheard: Arc<Unheard>,
}

impl Handle for Task {
    fn type_name(&self) -> Sym {
        sym!("Task")
    }
}

/// `{limit, timeout}`.
fn bounds(list: &Value, function: &Value, given: &Value) -> Result<Value, Fault> {
    list.all_items().and(function.callable())?;
    let options = options(Some(given), &["limit", "timeout"])?;
    let limit = option(options, "limit", |limit| match limit.count()? {
        0 => Err(Fault::expected("at least 1", limit)),
        count => Ok(count),
    })?;
    let cores = || std::thread::available_parallelism().map_or(1, usize::from);
    let timeout = option(options, "timeout", |time| time.time_limit().map(|_| time.clone()))?;
    Ok(Value::tuple([
        limit.unwrap_or_else(cores).into(),
        timeout.unwrap_or(sym!("infinity").into()),
    ]))
}

/// The tasks that end with an actor, even if that runs no clean-ups.
#[derive(Default)]
struct Dependents(Vec<Actor>);

impl Dependents {
    fn add(&mut self, task: &Actor) {
        if self.0.len() == self.0.capacity() {
            self.0.retain(|task| !task.has_ended());
            self.0.reserve(self.0.len());
        }
        self.0.push(task.clone());
    }
}

impl Owned for Dependents {}

impl Drop for Dependents {
    fn drop(&mut self) {
        self.0.iter().for_each(|task| task.stop(sym!("killed").into()));
    }
}

fn start(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let mut process = facts::child_process(cx, arguments[0].callable()?)?;
    let (report, outcome) = promise();
    let unheard: Arc<Unheard> = Arc::default();
    process.state.extras().report = Some(Report { outcome: report, unheard: unheard.clone() });
    cx.charge(32);
    Ok(Value::handle(Task { actor: cx.turn.spawn(process), outcome, unheard }))
}

fn finish(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let task: &Task = arguments[0].handle_of("a task")?;
    let limit = arguments.get(1).map_or(Ok(None), Argument::time_limit)?;
    match task.outcome.poll_cloned(&cx.turn.inside_waker()) {
        Poll::Ready(outcome) => {
            cx.turn.abandon_wait();
            task.unheard.hear();
            Ok(outcome.unwrap_or_else(|| Err(exit_fault(&sym!("killed").into())))?)
        }
        Poll::Pending if limit.is_some_and(|limit| cx.turn.timed_out(limit)) => {
            let message =
                format!("the task did not end in {} ms", limit.unwrap_or_default().as_millis());
            Err(Fault::new(FaultKind::Timeout, message).into())
        }
        Poll::Pending => Err(Stop::Wait),
    }
}
