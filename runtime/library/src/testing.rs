//! Assertions, and tests written in KC3.

use crate::difference::first_difference;
use crate::module::Module;
use kc3_lang::print::{self, Style};
use kc3_lang::{Fault, FaultKind, Value};
use kc3_vm::arguments::Argument;
use kc3_vm::{Builtin, Context, Next, Outcome, Owned, Routine, Stop};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

const SHOWN_BYTES: usize = 2000;

pub(crate) static KC3: Module = Module {
    name: "KC3",
    builtins: &[
        Builtin::pure(
            "assert(x[, message])",
            "Gives `x` if it is true, and else raises `:assertion`.",
            |a| check(a[0].is_true(), "a true", a),
        ),
        Builtin::pure(
            "refute(x[, message])",
            "Gives `x` if it is false, and else raises `:assertion`.",
            |a| check(!a[0].is_true(), "a false", a),
        ),
        Builtin::heavy(
            "assert_equal(left, right)",
            "Gives `true` if they are equal, and else raises `:assertion` and shows both, and where they differ.",
            |a| match a[0] == a[1] {
                true => Ok(true.into()),
                false => Err(failed(format!(
                    "the values differ\n left: {}\nright: {}{}",
                    shown(&a[0]),
                    shown(&a[1]),
                    first_difference(&a[0], &a[1]).map_or(String::new(), |it| format!("\n{it}"))
                ))),
            },
        ),
        Builtin::native(
            "assert_raise(data, f)",
            "Gives the message of the error with that data that `f()` raises, and else raises `:assertion`.",
            |_, a| {
                let expected = a[0].take();
                Err(Attempt::start(&a[1], move |fault| match fault {
                    Some(fault) if *fault.data() == expected => Ok(fault.message().into()),
                    Some(fault) => Err(failed(format!(
                        "expected {}, got {}: {}",
                        shown(&expected),
                        shown(fault.data()),
                        fault.message()
                    ))
                    .into()),
                    None => Err(failed(format!(
                        "expected {}, but nothing was raised",
                        shown(&expected)
                    ))
                    .into()),
                })?)
            },
        ),
    ],
    source: "",
};

pub(crate) static TEST: Module = Module {
    name: "Test",
    builtins: &[
        Builtin::effect(
            "add(name, f)",
            "Adds a test for `Test.run` or `kc3s --test`. Gives `void`.",
            |cx, a| {
                let test = (a[0].clone(), a[1].callable()?.clone());
                cx.state.owned::<Tests>().added.push(test);
                Ok(Value::VOID)
            },
        ),
        Builtin::effect(
            "setup(f)",
            "Has `f()` run before each test, in its actor. A test that takes an argument gets the value of the last setup. Gives `void`.",
            |cx, a| {
                let setup = a[0].callable()?.clone();
                cx.state.owned::<Tests>().setups.push(setup);
                Ok(Value::VOID)
            },
        ),
        Builtin::effect("begin()", "", |cx, _| {
            cx.state.owned::<Runs>().0.push(UnfinishedTests::begin());
            Ok(Value::VOID)
        }),
        Builtin::effect("finish()", "", |cx, _| {
            cx.state.owned::<Runs>().0.pop();
            Ok(Value::VOID)
        }),
        Builtin::effect("hand_over(tests, ms)", "", |cx, a| {
            let Some(runner) = RUNNER.get() else { return Ok(Value::VOID) };
            let (tests, ms) = (a[0].take(), a[1].take());
            let has_own_output = cx.state.extras().output.is_some();
            Err(Stop::offload(move || {
                Ok(runner(&tests, &ms, has_own_output)?.map(Value::from).into())
            }))
        }),
        Builtin::effect("take()", "", |cx, _| {
            let Tests { added, setups } = std::mem::take(cx.state.owned::<Tests>());
            let setups = Value::list(setups);
            Ok(added.into_iter().map(|(name, f)| Value::tuple([name, f, setups.clone()])).collect())
        }),
        Builtin::native("diagnose(f)", "", |_, a| {
            Err(Attempt::start(&a[0], |fault| Ok(fault.map(|it| it.render(false)).into()))?)
        }),
    ],
    source: r##"
## run([ms])
## Runs the tests that this actor has added, in order, each in a new actor and for 60,000 ms at
## most. Prints the failures and a count. Gives whether there were tests and all of them passed.
def run = fn {
  () { run(60000) }
  (ms) {
    tests = take()
    begin()
    passed = unwind_protect(run_somewhere(tests, ms), finish())
    tests != [] && passed
  }
}

def run_somewhere = fn (tests, ms) {
  passed = hand_over(tests, ms)
  if passed != void do return passed end
  failures = List.length(List.reject(tests, fn (test) { passes?(test, ms) }))
  puts("#{List.length(tests) - failures} passed, #{failures} failed")
  failures == 0
}

def passes? = fn ({name, f, setups}, ms) {
  task = Task.async(if setups == [] do f else fn () { after_setups(f, setups) } end)
  failure = diagnose(fn () { Task.await(task, ms) })
  Actor.kill(task)
  if failure do puts("FAILED #{name}\n#{failure}\n") end
  ! failure
}

def after_setups = fn (f, setups) {
  value = List.last(List.map(setups, fn (setup) { setup() }))
  if KC3.Primitive.takes_one?(f) do f(value) else f() end
}
"##,
};

#[derive(Default)]
struct Tests {
    added: Vec<(Value, Value)>,
    setups: Vec<Value>,
}

impl Owned for Tests {}

#[derive(Default)]
struct Runs(Vec<UnfinishedTests>);

impl Owned for Runs {}

/// Gets the tests of a `Test.run` and its `ms`, and whether its caller has an output of its own. Gives
/// whether those that it ran passed, or `None` to leave them to `Test.run`.
type Runner = Box<dyn Fn(&Value, &Value, bool) -> Result<Option<bool>, Fault> + Send + Sync>;

static RUNNER: OnceLock<Runner> = OnceLock::new();

/// The first one counts, for the whole process.
pub fn set_test_runner(runner: Runner) {
    RUNNER.get_or_init(|| runner);
}

static UNFINISHED_RUNS: AtomicUsize = AtomicUsize::new(0);

/// While one exists, the process cannot end with success.
pub struct UnfinishedTests(());

impl UnfinishedTests {
    pub fn begin() -> Self {
        UNFINISHED_RUNS.fetch_add(1, SeqCst);
        Self(())
    }

    pub(crate) fn exist() -> bool {
        UNFINISHED_RUNS.load(SeqCst) > 0
    }
}

impl Drop for UnfinishedTests {
    fn drop(&mut self) {
        UNFINISHED_RUNS.fetch_sub(1, SeqCst);
    }
}

fn failed(message: String) -> Fault {
    Fault::new(FaultKind::Assertion, message)
}

fn shown(value: &Value) -> String {
    let (text, whole) =
        print::inspect_up_to(value, Style { one_line: true, ..Style::default() }, SHOWN_BYTES);
    if whole { text } else { text + "…" }
}

fn check(holds: bool, wanted: &str, arguments: &mut [Value]) -> Result<Value, Fault> {
    match arguments.get(1) {
        _ if holds => Ok(arguments[0].take()),
        Some(message) => Err(failed(message.as_str().map_or_else(|| shown(message), String::from))),
        None => Err(failed(format!("expected {wanted} value, got {}", shown(&arguments[0])))),
    }
}

/// Calls a function, and then `judge` with its error, place included, if it had one.
struct Attempt<F> {
    function: Option<Value>,
    fault: Option<Fault>,
    judge: Option<F>,
}

impl<F: FnOnce(Option<Fault>) -> Outcome + Send + 'static> Attempt<F> {
    fn start(function: &Value, judge: F) -> Result<Stop, Fault> {
        Ok(Stop::Routine(Box::new(Self {
            function: Some(function.callable()?.clone()),
            fault: None,
            judge: Some(judge),
        })))
    }
}

impl<F: FnOnce(Option<Fault>) -> Outcome + Send> Routine for Attempt<F> {
    fn resume(&mut self, _: &mut Context<'_, '_>, _: Value) -> Result<Next, Stop> {
        match self.function.take() {
            Some(function) => Ok(Next::Call(function, Default::default())),
            None => self
                .judge
                .take()
                .map_or(Ok(Value::VOID), |judge| judge(self.fault.take()))
                .map(Next::Done),
        }
    }

    fn catch(&mut self, fault: &Fault) -> bool {
        self.fault = Some(fault.clone());
        self.judge.is_some() && !fault.is(FaultKind::Interrupt)
    }
}
