//! The commands `ikc3` and `kc3s`. Nothing here is part of the public API.

mod console;
mod editor;
mod files;
pub(crate) mod highlight;
pub mod httpd;
mod local;
pub(crate) mod options;
mod piped;
pub(crate) mod remote;

pub use kc3_vm::Allocator;

use console::Console;
use kc3_lang::{Fault, Source, Value, sym};
use kc3_library::{UnfinishedTests, exit, read_source};
use kc3_scheduler::Pool;
use kc3_vm::output::{Output, Standard, Stream};
use kc3_vm::{Answer, Evaluation, Session};
use local::Local;
use options::Options;
use std::io::{self, IsTerminal, Read};
use std::path::Path;
use std::sync::Arc;

/// What a shell reports for a command that SIGPIPE ended.
pub(crate) const BROKEN_PIPE_STATUS: i32 = 141;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Command {
    /// Prints each value, and goes on after an error.
    Ikc3,
    /// Prints only what the program prints, and stops at an error.
    Kc3s,
}

/// How values and errors are to be shown.
#[derive(Clone, Copy, Default)]
pub(crate) struct Screen {
    is_terminal: bool,
    colour: bool,
    error_colour: bool,
}

/// Source for a top level.
struct Piece<'a> {
    name: &'a str,
    first_line: usize,
    text: &'a str,
    /// Otherwise a last expression that more lines may finish is left for later.
    is_whole: bool,
}

struct Progress {
    /// How many bytes of the text are done with.
    used: usize,
    succeeded: bool,
}

/// Evaluates expressions and prints their values, in this process or in another.
trait TopLevel: Send + Sync {
    fn evaluate(&self, piece: Piece<'_>) -> io::Result<Progress>;
    /// Stops the evaluation in progress, from another thread.
    fn interrupt(&self);
    /// The names that start so.
    fn complete(&self, prefix: &str) -> Vec<String>;
    /// Whether the text needs no more lines.
    fn is_whole(&self, text: &str) -> bool;
}

pub(crate) fn wants_colour() -> bool {
    let is_set =
        |name, unwanted: fn(&str) -> bool| std::env::var(name).is_ok_and(|value| unwanted(&value));
    !is_set("NO_COLOR", |value| !value.is_empty()) && !is_set("TERM", |value| value == "dumb")
}

fn report(fault: &Fault, screen: Screen) {
    kc3_vm::output::flush();
    // There is nowhere else to say that this cannot be written.
    let _ = Standard.write(Stream::Error, (fault.render(screen.error_colour) + "\n").as_bytes());
}

/// Makes a write past `ulimit -f` an error, where the system would end the process. A handler,
/// unlike an ignored signal, is not passed on to child processes.
pub fn outlive_file_size_limit() {
    let _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Arc::default());
}

pub fn main(command: Command) -> ! {
    Allocator::start_small();
    outlive_file_size_limit();
    run(command, &Options::read(command))
}

pub(crate) fn run(command: Command, options: &Options) -> ! {
    let is_typed = options.reads_input() && io::stdin().is_terminal();
    let is_terminal = is_typed && io::stdout().is_terminal();
    let error_colour = io::stderr().is_terminal() && wants_colour();
    let screen = Screen { is_terminal, colour: is_terminal && wants_colour(), error_colour };
    let status = match options.apply() {
        Ok(()) => Program::start(command, options, screen)
            .and_then(|program| program.run(options, is_typed)),
        Err(fault) => {
            report(&fault, screen);
            Ok(2)
        }
    };
    kc3_library::finish_closed_servers();
    exit(status.unwrap_or_else(|fault| {
        if Standard::reader_has_left() {
            return BROKEN_PIPE_STATUS;
        }
        report(&fault, screen);
        1
    }))
}

struct Program {
    top: Arc<dyn TopLevel>,
    /// `None` in a client.
    session: Option<Session>,
    is_quiet: bool,
    console: Arc<Console>,
    screen: Screen,
}

impl Program {
    fn start(command: Command, options: &Options, screen: Screen) -> Result<Self, Fault> {
        let console = Arc::new(Console::default());
        let output: Arc<dyn Output> =
            if screen.is_terminal { console.clone() } else { Standard::shared() };
        if let Some((host, port)) = options.client()? {
            let top = Arc::new(remote::Client::connect(host, port, screen, output)?);
            return Ok(Self { top, session: None, is_quiet: false, console, screen });
        }
        kc3_native::install()?;
        // The pool lasts until the process ends, which is quicker than taking it apart.
        let (world, pool) = (
            kc3_library::new_world(options.settings()),
            Box::leak(Box::new(Pool::sized_later(options.threads()))).handle(),
        );
        *world.arguments.lock() = options.program_arguments();
        world.set_output(output.clone());
        if let Some((host, port)) = options.server()? {
            let address = remote::serve(world, pool.clone(), host, port)?;
            output.write(
                Stream::Error,
                format!("remote REPL: listening on {address}\n").as_bytes(),
            )?;
        }
        if let Some(address) = &options.metrics {
            let address = crate::observe::serve_metrics(world, pool.clone(), address)?;
            let notice = format!("metrics at http://{address}/metrics\n");
            output.write(Stream::Error, notice.as_bytes())?;
        }
        let session = Session::new(world, pool.clone(), None).starting_here();
        let top = Arc::new(Local::new(session.clone(), output, screen));
        Ok(Self {
            top,
            session: Some(session),
            is_quiet: command == Command::Kc3s,
            console,
            screen,
        })
    }

    /// Gives the exit status.
    fn run(&self, options: &Options, is_typed: bool) -> Result<i32, Fault> {
        if let Some([name, options]) = options.node() {
            // An error does not show this source, since a URL may have a password.
            self.run_quietly(Source::new("--node", &format!("Node.start({name}, {options})")))
                .map_err(|fault| Fault::raised(fault.data().clone(), fault.message()))?;
        }
        let mut succeeded = true;
        for path in &options.load {
            succeeded &= match read_source(path) {
                Err(fault) if !self.is_quiet => {
                    report(&fault, self.screen);
                    false
                }
                source => self.run_source(source?)?,
            };
        }
        for text in &options.expression {
            succeeded &= self.run_source(Source::new("-e", text))?;
        }
        if !options.test.is_empty() {
            succeeded &= self.run_tests(&options.test)?;
        } else if let Some(script) = options.script.first() {
            succeeded &= self.run_source(read_source(script.as_ref())?)?;
        } else if is_typed {
            let prompt = options
                .client()?
                .map_or("ikc3> ".into(), |(host, port)| format!("{host}:{port}> "));
            return Ok(
                editor::edit(self.top.clone(), &self.console, self.screen, &prompt).map(|()| 0)?
            );
        } else if options.reads_input() {
            succeeded &= self.run_input()?;
            if options.server()?.is_some() {
                self.run_quietly(Source::new("--server", "Actor.wait()"))?;
            }
        }
        Ok((!succeeded).into())
    }

    fn run_input(&self) -> Result<bool, Fault> {
        if !self.is_quiet {
            return piped::run(&*self.top);
        }
        let mut bytes: Vec<u8> = Vec::new();
        io::stdin().read_to_end(&mut bytes)?;
        self.run_source(Source::decode("stdin", &bytes)?)
    }

    fn run_source(&self, source: Arc<Source>) -> Result<bool, Fault> {
        if self.is_quiet {
            return self
                .run_evaluation(Evaluation::of_source(source).for_its_effects())
                .map(|_| true);
        }
        let piece =
            Piece { name: source.name(), first_line: 1, text: source.text(), is_whole: true };
        Ok(self.top.evaluate(piece)?.succeeded)
    }

    fn run_quietly(&self, source: Arc<Source>) -> Result<Value, Fault> {
        self.run_evaluation(Evaluation::of_source(source))
    }

    fn run_evaluation(&self, evaluation: Evaluation) -> Result<Value, Fault> {
        let session = self.session.as_ref().expect("the flags that lead here exclude --client");
        match session.run(evaluation.ending_at_errors()) {
            Answer::Ended(reason) if reason == sym!("normal").into() => exit(0),
            answer => answer.into_result(),
        }
    }

    fn run_tests(&self, paths: &[String]) -> Result<bool, Fault> {
        let _unfinished = UnfinishedTests::begin();
        for path in paths {
            let load_folder = || {
                Source::new("--test", &format!("load_directory({})", Value::from(path.as_str())))
            };
            self.run_quietly(if Path::new(path).is_dir() {
                load_folder()
            } else {
                read_source(path.as_ref())?
            })?;
        }
        Ok(self.run_quietly(Source::new("--test", "Test.run()"))?.is_true())
    }
}
