//! `kc3 test`. Each file has a process of its own, and each test a session in it.

use super::sources::{counted, files};
use super::{complain, say};
use crate::analysis::project;
use crate::cli::options::{Limits, threads};
use kc3_lang::{Fault, FaultKind, Source, Value, print, sym};
use kc3_library::{TimerWatch, UnfinishedTests, read_source};
use kc3_net::socket::within;
use kc3_scheduler::{Pool, block_on};
use kc3_vm::output::{Output, Standard, Stream};
use kc3_vm::{Actor, Evaluation, LIBRARY_SOURCE, Scoping, Session, Settings, Warnings};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How long the actors of a test get for their clean-ups.
const GRACE: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Options {
    /// Only the tests whose name has this text
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    only: Option<String>,
    /// How long one test, or the top level of a file, may take
    #[arg(long, value_name = "MS", default_value_t = 60_000)]
    timeout: u32,
    /// Threads that run actors [default: one a core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    #[command(flatten)]
    limits: Limits,
    /// Run one file in this process, and write its counts there.
    #[arg(long, hide = true)]
    counts: Option<PathBuf>,
    /// Files and folders [default: the project's test/]
    paths: Vec<PathBuf>,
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

impl Options {
    pub fn run(&self, root: Option<PathBuf>) -> Result<bool, Fault> {
        self.limits.set()?;
        if let (Some(counts), [file]) = (&self.counts, &self.paths[..]) {
            let [passed, failed] = self.run_file(file)?;
            std::fs::write(counts, format!("{passed} {failed}"))?;
            return Ok(true);
        }
        let usual = [root.as_deref().unwrap_or(Path::new("")).join("test")];
        if self.paths.is_empty() && !usual[0].is_dir() {
            let fault =
                Fault::new(FaultKind::Io, format!("there is no folder {}", usual[0].display()));
            return Err(
                fault.with_hint("name the files to test, or start a project with `kc3 new`")
            );
        }
        let (mut passed, mut failed, mut broken): (usize, usize, usize) = (0, 0, 0);
        for file in files(if self.paths.is_empty() { &usual } else { &self.paths })? {
            let (counts, has_ended_well) = self.run_apart(&file)?;
            (passed, failed) = (passed + counts[0], failed + counts[1]);
            broken += usize::from(!has_ended_well);
        }
        let also = if broken > 0 {
            format!(", {} did not finish", counted(broken, "file"))
        } else {
            String::new()
        };
        say(&format!("{passed} passed, {failed} failed{also}\n"))?;
        if passed + failed + broken == 0 {
            let cause = self.only.as_ref().map_or("these files add no test".to_owned(), |text| {
                format!("no test has {text:?} in its name")
            });
            complain(&Fault::new(FaultKind::Assertion, cause));
        }
        Ok(passed > 0 && failed + broken == 0)
    }

    /// In the folder of the file's project. Gives its counts, and whether it came to its end.
    fn run_apart(&self, file: &Path) -> Result<([usize; 2], bool), Fault> {
        let (counts, whole) = (tempfile::NamedTempFile::new()?, std::path::absolute(file)?);
        let mut command = std::process::Command::new(std::env::current_exe()?);
        command
            .args(["test", "--timeout", &self.timeout.to_string(), "--counts"])
            .arg(counts.path());
        command.args(self.limits.flags()).args(self.threads.map(|it| format!("--threads={it}")));
        command.args(self.only.iter().flat_map(|text| ["--only", text])).arg("--");
        let root = whole.parent().and_then(|folder| project::root(&project::identity(folder)));
        let name = root.as_ref().map_or(file, |root| whole.strip_prefix(root).unwrap_or(&whole));
        let status =
            command.arg(name).current_dir(root.as_deref().unwrap_or(Path::new("."))).status()?;
        let text = std::fs::read_to_string(counts.path())?;
        let counts =
            text.split_once(' ').and_then(|(a, b)| Some([a.parse().ok()?, b.parse().ok()?]));
        let has_ended_well = status.success() && counts.is_some();
        if !has_ended_well {
            say(&format!("FAILED {}: it ended with {status}\n\n", name.display()))?;
        }
        Ok((counts.unwrap_or_default(), has_ended_well))
    }

    /// Gives how many tests passed and how many failed.
    fn run_file(&self, file: &Path) -> Result<[usize; 2], Fault> {
        let _unfinished = UnfinishedTests::begin();
        kc3_native::install()?;
        let scoping =
            if project::is_app(Path::new(".")) { Scoping::Dynamic } else { Scoping::Lexical };
        let world = kc3_library::new_world(Settings {
            scoping,
            warnings: Warnings::Errors,
            traces_loading: false,
        });
        *world.arguments.lock() = vec!["kc3".into(), file.to_string_lossy().into_owned()];
        // The pool lasts until the process ends, which is quicker than taking it apart.
        let pool = Box::leak(Box::new(Pool::new(threads(self.threads)))).handle();
        let own =
            |code: &str| Evaluation::of_source(Source::new(format!("{LIBRARY_SOURCE}test"), code));
        let loader = Session::new(world, pool.clone(), None);
        let top_level = Evaluation::of_source(read_source(file)?).for_its_effects();
        self.run_in_time(&loader, top_level, &format!("the top level of {}", file.display()))?;
        // A file that is also a script runs its tests itself.
        let mut counts = [0, 0];
        for passed in loader.run(own("Test.outcomes()")).into_result()?.items() {
            counts[usize::from(!passed.is_true())] += 1;
        }
        let node = || match world.library.has_module(sym!("Node")) {
            true => loader.run(own("Node.self()")).into_result(),
            false => Ok(Value::VOID),
        };
        for test in loader.run(own("Test.take()")).into_result()?.items() {
            let name = test.as_tuple().and_then(<[Value]>::first).map(print::text).transpose()?;
            let name = String::from_utf8_lossy(name.as_deref().unwrap_or_default());
            if self.only.as_ref().is_some_and(|text| !name.contains(text)) {
                continue;
            }
            let output: Arc<dyn Output> = Arc::new(OfTest(Standard::shared()));
            let session = Session::new(world, pool.clone(), Some(output.clone()));
            let variables = [(sym!("test"), test.clone())].into_iter().collect();
            let evaluation = own("Test.passes?(test, :infinity)").with_variables(variables);
            let (timers, node_before) = (TimerWatch::begin(&output), node()?);
            let outcome = self.run_in_time(&session, evaluation, "the test");
            if let Err(fault) = &outcome {
                say(&format!("FAILED {name}\n{}\n\n", fault.render(false)))?;
            }
            counts[usize::from(!outcome.is_ok_and(|passed| passed.is_true()))] += 1;
            stop_descendants(&session, &output)?;
            timers.cancel_all();
            if node()? != node_before {
                self.run_in_time(&loader, own("Node.stop()"), "stopping the test's node")?;
            }
        }
        Ok(counts)
    }

    fn run_in_time(&self, session: &Session, code: Evaluation, what: &str) -> Result<Value, Fault> {
        let ((sender, answer), runner) = (std::sync::mpsc::channel(), session.clone());
        std::thread::Builder::new()
            .spawn(move || _ = sender.send(runner.run(code).into_result()))?;
        answer.recv_timeout(Duration::from_millis(self.timeout.into())).unwrap_or_else(|_| {
            session.interrupt();
            let interrupted = answer.recv_timeout(GRACE).ok().and_then(Result::err);
            let place = interrupted.as_ref().and_then(Fault::place);
            let message = format!("{what} passed its --timeout of {} ms", self.timeout);
            Err(Fault::new(FaultKind::Timeout, message)
                .at(place.filter(|it| !it.source().name().starts_with(LIBRARY_SOURCE))))
        })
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
