//! The process in which `kc3 test` runs one file. Each test has a session in it.

use super::say;
use crate::analysis::project;
use kc3_lang::{Fault, FaultKind, Source, Value, print, sym};
use kc3_library::{TimerWatch, UnfinishedTests, read_source, set_test_runner};
use kc3_net::socket::within;
use kc3_scheduler::{Pool, block_on};
use kc3_vm::output::{Output, Standard, Stream};
use kc3_vm::{Actor, Evaluation, LIBRARY_SOURCE, Scoping, Session, Settings, Warnings, World};
use parking_lot::Mutex;
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::RecvTimeoutError;
use std::time::{Duration, Instant};

/// How long the actors of a test get for their clean-ups.
const GRACE: Duration = Duration::from_secs(5);

/// The process appends one of these to a file at each event, so that an early end loses no count.
const PASSED: u8 = b'.';
const FAILED: u8 = b'F';
const ENDED: u8 = b'\n';

pub(super) struct Counts {
    pub passed: usize,
    pub failed: usize,
    pub has_ended: bool,
}

impl Counts {
    pub fn read(log: &Path) -> io::Result<Self> {
        let events = std::fs::read(log)?;
        let count = |event: u8| events.iter().filter(|it| **it == event).count();
        Ok(Self { passed: count(PASSED), failed: count(FAILED), has_ended: count(ENDED) > 0 })
    }
}

/// Actors inherit their output, so this also tells which of them a test has started.
struct OfTest(Arc<dyn Output>);

impl Output for OfTest {
    fn write(&self, stream: Stream, bytes: &[u8]) -> io::Result<()> {
        self.0.write(stream, bytes)
    }

    fn try_write(&self, stream: Stream, bytes: &[u8]) -> Option<io::Result<()>> {
        self.0.try_write(stream, bytes)
    }
}

struct Runner {
    world: &'static World,
    /// For the runner's own calls, since the file's session may be waiting in `Test.run`.
    session: Session,
    only: Option<String>,
    timeout: Duration,
    log: File,
    /// The time that tests have taken. It is locked while they run.
    spent: Mutex<Duration>,
}

fn own(code: &str) -> Evaluation {
    Evaluation::of_source(Source::new(format!("{LIBRARY_SOURCE}test"), code))
}

/// Leaves its [`Counts`] in `log`.
pub(super) fn run_file(
    file: &Path,
    log: &Path,
    only: Option<String>,
    timeout: Duration,
    threads: usize,
) -> Result<(), Fault> {
    let _unfinished = UnfinishedTests::begin();
    kc3_native::install()?;
    let scoping = if project::is_app(Path::new(".")) { Scoping::Dynamic } else { Scoping::Lexical };
    let world = kc3_library::new_world(Settings {
        scoping,
        warnings: Warnings::Errors,
        traces_loading: false,
    });
    *world.arguments.lock() = vec!["kc3".into(), file.to_string_lossy().into_owned()];
    // The pool lasts until the process ends, which is quicker than taking it apart.
    let pool = Box::leak(Box::new(Pool::new(threads))).handle();
    let [loader, session] = [(); 2].map(|()| Session::new(world, pool.clone(), None));
    let (log, spent) = (File::create(log)?, Mutex::default());
    let runner: &Runner = Box::leak(Box::new(Runner { world, session, only, timeout, log, spent }));
    // A file that is also a script calls `Test.run`. A test that does so keeps what it runs to itself.
    set_test_runner(Box::new(|tests, ms, may_be_test| {
        let spent = if may_be_test { runner.spent.try_lock() } else { Some(runner.spent.lock()) };
        spent.map(|mut spent| runner.run_all(tests, ms, &mut spent)).transpose()
    }));
    let top_level = Evaluation::of_source(read_source(file)?).for_its_effects();
    let what = format!("the top level of {}", file.display());
    runner.run_in_time(&loader, top_level, &what, || *runner.spent.lock())?;
    let tests = loader.run(own("Test.take()")).into_result()?;
    runner.run_all(&tests, &sym!("infinity").into(), &mut runner.spent.lock())?;
    Ok((&runner.log).write_all(&[ENDED])?)
}

impl Runner {
    /// Gives whether none has failed.
    fn run_all(&self, tests: &Value, ms: &Value, spent: &mut Duration) -> Result<bool, Fault> {
        let mut have_passed = true;
        for test in tests.items() {
            let name = test.as_tuple().and_then(<[Value]>::first).map(print::text).transpose()?;
            let name = String::from_utf8_lossy(name.as_deref().unwrap_or_default());
            if self.only.as_ref().is_none_or(|text| name.contains(text)) {
                let start = Instant::now();
                have_passed &= self.run_one(test, &name, ms)?;
                *spent += start.elapsed();
            }
        }
        Ok(have_passed)
    }

    fn run_one(&self, test: &Value, name: &str, ms: &Value) -> Result<bool, Fault> {
        let node = || match self.world.library.has_module(sym!("Node")) {
            true => self.session.run(own("Node.self()")).into_result(),
            false => Ok(Value::VOID),
        };
        let output: Arc<dyn Output> = Arc::new(OfTest(Standard::shared()));
        let session = Session::new(self.world, self.session.pool().clone(), Some(output.clone()));
        let variables = [(sym!("test"), test.clone()), (sym!("ms"), ms.clone())];
        let evaluation =
            own("Test.passes?(test, ms)").with_variables(variables.into_iter().collect());
        let (timers, node_before) = (TimerWatch::begin(&output), node()?);
        let outcome = self.run_in_time(&session, evaluation, "the test", Duration::default);
        if let Err(fault) = &outcome {
            say(&format!("FAILED {name}\n{}\n\n", fault.render(false)))?;
        }
        let has_passed = outcome.is_ok_and(|passed| passed.is_true());
        (&self.log).write_all(&[if has_passed { PASSED } else { FAILED }])?;
        stop_descendants(&session, &output)?;
        timers.cancel_all();
        if node()? != node_before {
            let what = "stopping the test's node";
            self.run_in_time(&self.session, own("Node.stop()"), what, Duration::default)?;
        }
        Ok(has_passed)
    }

    /// `excused` gives the time so far that does not count.
    fn run_in_time(
        &self,
        session: &Session,
        code: Evaluation,
        what: &str,
        excused: impl Fn() -> Duration,
    ) -> Result<Value, Fault> {
        let ((sender, answer), runner) = (std::sync::mpsc::channel(), session.clone());
        std::thread::Builder::new()
            .spawn(move || _ = sender.send(runner.run(code).into_result()))?;
        let (start, mut left) = (Instant::now(), self.timeout);
        while !left.is_zero() {
            match answer.recv_timeout(left) {
                Ok(answer) => return answer,
                Err(RecvTimeoutError::Disconnected) => break,
                Err(RecvTimeoutError::Timeout) => {
                    left = (self.timeout + excused()).saturating_sub(start.elapsed());
                }
            }
        }
        session.interrupt();
        let interrupted = answer.recv_timeout(GRACE).ok().and_then(Result::err);
        let place = interrupted.as_ref().and_then(Fault::place);
        let message = format!("{what} passed its --timeout of {} ms", self.timeout.as_millis());
        Err(Fault::new(FaultKind::Timeout, message)
            .at(place.filter(|it| !it.source().name().starts_with(LIBRARY_SOURCE))))
    }
}

/// Goes on until none is left, since a supervisor may restart a child before it ends itself.
fn stop_descendants(session: &Session, output: &Arc<dyn Output>) -> Result<(), Fault> {
    let (start, mark) = (Instant::now(), Arc::as_ptr(output).addr());
    let is_descendant = |actor: &Actor| {
        let asked =
            actor.inspect(move |process, _| Arc::as_ptr(&process.state.output()).addr() == mark);
        block_on(within(GRACE, asked)).flatten() == Some(true)
    };
    loop {
        let mut actors = session.pool().actors();
        actors.retain(is_descendant);
        if actors.is_empty() {
            return Ok(());
        } else if start.elapsed() > 3 * GRACE {
            return Err(Fault::new(
                FaultKind::Timeout,
                "a test has left actors that cannot be stopped",
            ));
        }
        // As a normal end, which takes no linked actor with it. A second kill cuts clean-ups short.
        let is_late = start.elapsed() > GRACE;
        for actor in &actors {
            if is_late {
                actor.kill(sym!("normal").into());
            }
            actor.stop(sym!("normal").into());
        }
        let ends = async {
            for actor in &actors {
                actor.join().await;
            }
        };
        block_on(within(if is_late { GRACE / 10 } else { GRACE }, ends));
    }
}
