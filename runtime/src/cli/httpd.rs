//! The command `kc3_httpd`.
//!
//! To go to the background it starts itself again, with a pipe as standard input. The copy loads the
//! app on the first one's terminal, and writes a byte to that pipe once it listens.

use clap::{CommandFactory, Parser};
use kc3_lang::{Fault, FaultKind, Source, Value, sym};
use kc3_library::signals::{self, SIGINT, SIGTERM};
use kc3_scheduler::Pool;
use kc3_vm::output::{Output, Standard, Stream};
use kc3_vm::{Evaluation, Scoping, Session, Settings};
use rustix::process::{Pid, Signal, kill_process};
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::PathBuf;

const COPY_FLAG: &str = "--in-background";

/// Serves a KC3 web app
#[derive(Parser)]
#[command(name = "kc3_httpd", version, args_override_self = true)]
struct Options {
    /// Stay in the foreground, and log to standard output
    #[arg(short = 'd')]
    foreground: bool,
    /// The app's folder [default: the working one]
    #[arg(short = 'C', value_name = "DIR")]
    folder: Option<PathBuf>,
    /// Name each file as it loads
    #[arg(long)]
    trace: bool,
    /// Threads that run requests [default: one a core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    #[command(flatten)]
    rules: super::options::Rules,
    /// Print a completion script for a shell
    #[arg(long, value_name = "SHELL")]
    completions: Option<clap_complete::Shell>,
    /// Ignored
    #[arg(long)]
    copy: bool,
    /// Ignored
    #[arg(long, value_name = "FILE")]
    dump: Option<PathBuf>,
    /// Ignored
    #[arg(long, value_name = "FILE")]
    restore: Option<PathBuf>,
    #[arg(long, hide = true)]
    in_background: bool,
    /// [default: $KC3_HTTPD_HOST, or localhost]
    #[arg(requires = "port")]
    host: Option<String>,
    /// [default: $KC3_HTTPD_PORT, or 15080]
    port: Option<u16>,
}

pub fn main() -> ! {
    super::Allocator::start_small();
    let options = Options::parse();
    if let Some(shell) = options.completions {
        super::options::print_completions(shell, &mut Options::command());
    }
    let status =
        if options.foreground || options.in_background { serve(&options) } else { start_copy() };
    kc3_library::exit(status.unwrap_or_else(|fault| {
        let colour = io::stderr().is_terminal() && super::wants_colour();
        // There is nowhere else to say that this cannot be written.
        let _ = Standard.write(Stream::Error, (fault.render(colour) + "\n").as_bytes());
        1
    }))
}

/// Gives 0 once the copy listens, or else the status that it ends with.
fn start_copy() -> Result<i32, Fault> {
    let (mut ready, notice) = io::pipe()?;
    let mut copy = std::process::Command::new(std::env::current_exe()?)
        .arg(COPY_FLAG)
        .args(std::env::args_os().skip(1))
        .stdin(notice)
        .spawn()?;
    let pid = Pid::from_child(&copy);
    let _passing_on =
        signals::listen(&[SIGINT, SIGTERM], move || _ = kill_process(pid, Signal::TERM))?;
    if ready.read(&mut [0])? == 0 {
        return Ok(copy.wait()?.code().unwrap_or(1));
    }
    Ok(0)
}

/// The two log files, whose names start alike.
fn open_logs() -> Result<[File; 2], Fault> {
    let stem = jiff::Timestamp::now().strftime("log/kc3_httpd_%Y-%m-%d_%H:%M:%S");
    let open = |ending: &str| {
        let path = format!("{stem}{ending}");
        let file = std::fs::create_dir_all("log")
            .and_then(|()| File::options().create(true).append(true).open(&path));
        file.map_err(|error| Fault::new(FaultKind::Io, format!("cannot write {path}: {error}")))
    };
    Ok([open(".log")?, open(".error.log")?])
}

fn detach([log, error_log]: [File; 2]) -> io::Result<()> {
    let text = format!(
        "KC3 HTTPd: in the background as process {}, logging to log/\n",
        std::process::id()
    );
    Standard.write(Stream::Out, text.as_bytes())?;
    rustix::process::setsid()?;
    rustix::stdio::dup2_stdout(log)?;
    rustix::stdio::dup2_stderr(error_log)?;
    rustix::io::write(rustix::stdio::stdin(), b"\n")?;
    Ok(rustix::stdio::dup2_stdin(File::open("/dev/null")?)?)
}

fn serve(options: &Options) -> Result<i32, Fault> {
    if let Some(folder) = &options.folder {
        std::env::set_current_dir(folder).map_err(|error| {
            Fault::from(error).within(format!("cannot enter {}", folder.display()))
        })?;
    }
    options.rules.set_limits()?;
    kc3_native::install()?;
    let world = kc3_library::new_world(Settings {
        scoping: Scoping::Dynamic,
        warnings: options.rules.warnings(),
        traces_loading: options.trace,
    });
    let arguments = std::env::args_os().filter(|argument| argument != COPY_FLAG);
    *world.arguments.lock() = arguments.map(|it| it.to_string_lossy().into_owned()).collect();
    world.define(sym!("KC3"), sym!("daemonize"), Some(options.in_background.into()));
    // The pool lasts until the process ends, which is quicker than taking it apart.
    let pool = Box::leak(Box::new(Pool::new(super::options::threads(options.threads)))).handle();
    let session = Session::new(world, pool.clone(), None);
    // As the library's own code, it is left out of errors. Its variable is hidden from the app's files.
    let run = |code: &str, it: Value| {
        let source = Source::new(format!("{}kc3_httpd", kc3_vm::LIBRARY_SOURCE), code);
        let variables = [(sym!("it"), it)].into_iter().filter(|(_, it)| !it.is_void()).collect();
        session.run(Evaluation::of_source(source).with_variables(variables)).into_result()
    };
    run("HTTPd.load_app()", Value::VOID)?;
    let goes_away = options.in_background && run("KC3.daemonize", Value::VOID)?.is_true();
    let logs = goes_away.then(open_logs).transpose()?;
    let address = match options.host.as_deref().zip(options.port) {
        Some((host, port)) => Value::list([host.into(), u32::from(port).into()]),
        None => run("HTTPd.default_address()", Value::VOID)?,
    };
    let listening = run("HTTPd.listen(it)", address)?;
    logs.map(detach).transpose()?;
    run("HTTPd.serve(it)", listening).map(|_| 0)
}
