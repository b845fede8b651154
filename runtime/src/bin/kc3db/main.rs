//! `kc3db`: looks into, mends and serves database files.

mod cluster;
mod exchange;
mod files;
mod http;
mod patterns;
mod query;
mod remote;
mod serve;

use clap::{CommandFactory, Parser, Subcommand};
use indicatif::{ProgressBar, ProgressStyle};
use kc3_cluster::{FolderContents, is_folder, read_folder, seeded_by};
use kc3_facts::Database;
use kc3_facts::file::{self, Contents, Options};
use kc3_lang::Fault;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

kc3_vm::use_allocator!();

/// Files from this size on get a progress bar in a terminal.
const LONG_WORK_BYTES: u64 = 4 << 20;

type Outcome<T = ()> = Result<T, Fault>;

/// Looks into, mends and serves Facts databases.
///
/// Commands that only read work beside a running writer, and change nothing. The commands dump,
/// query, import, export, stats and backup also take the URL of a server in place of a file.
#[derive(Parser)]
#[command(name = "kc3db", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Host a database over HTTP, for its peers, or as a member of a cluster
    Serve(serve::Serve),
    /// Print the facts in order, in the text format
    Dump {
        file: PathBuf,
        #[command(flatten)]
        access: remote::Access,
    },
    /// Print the answer to a query, in KC3 or in SPARQL
    Query(query::Query),
    /// Add the facts of a CSV, TSV, JSON, N-Triples, Turtle or facts file, all or none
    Import(exchange::Import),
    /// Print the facts in another format
    Export(exchange::Export),
    /// Read the whole file, and exit with 1 if it is damaged
    Check { file: PathBuf },
    /// Save all that is sound in a damaged file to a new one
    Repair {
        file: PathBuf,
        /// The new file [default: FILE.repaired]
        to: Option<PathBuf>,
    },
    /// Rewrite the file as small as its facts allow
    Compact { file: PathBuf },
    /// Print the numbers of facts, values and bytes
    Stats {
        file: PathBuf,
        #[command(flatten)]
        access: remote::Access,
    },
    /// Write a consistent copy to a new file
    Backup {
        file: PathBuf,
        to: PathBuf,
        #[command(flatten)]
        access: remote::Access,
    },
    /// Look at a running cluster, or change its members
    #[command(subcommand)]
    Cluster(cluster::Command),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

fn main() -> ExitCode {
    kc3::cli::Allocator::start_small();
    kc3::cli::outlive_file_size_limit();
    kc3_lang::limits::advise_no_flags();
    let outcome = match Arguments::parse().command {
        Command::Serve(serve) => serve.run(),
        Command::Dump { file, access } => {
            exchange::export(&file, kc3_host::format::Format::Facts, &access)
        }
        Command::Query(query) => query.run(),
        Command::Import(import) => import.run(),
        Command::Export(export) => export.run(),
        Command::Completions { shell } => print(|out| {
            clap_complete::generate(shell, &mut Arguments::command(), "kc3db", out);
            Ok(())
        }),
        Command::Check { file } => files::check(&file),
        Command::Repair { file, to } => files::repair(&file, to),
        Command::Compact { file } => files::compact(&file),
        Command::Stats { file, access } => files::stats(&file, &access),
        Command::Backup { file, to, access } => files::backup(&file, &to, &access),
        Command::Cluster(command) => command.run(),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(fault) => {
            let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
            tell(fault.render(colour));
            ExitCode::FAILURE
        }
    }
}

/// Prints a line on standard error, if anyone still reads it.
fn tell(line: impl std::fmt::Display) {
    let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
}

/// Standard output. When its reader has left, as `head` does, the process ends quietly.
struct Stdout(io::StdoutLock<'static>);

impl Stdout {
    fn unless_left<T>(outcome: io::Result<T>) -> io::Result<T> {
        match outcome {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => std::process::exit(0),
            outcome => outcome,
        }
    }
}

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Self::unless_left(self.0.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Self::unless_left(self.0.flush())
    }
}

/// Runs `print` on buffered standard output.
fn print(print: impl FnOnce(&mut dyn Write) -> Outcome) -> Outcome {
    let mut out = BufWriter::with_capacity(64 << 10, Stdout(io::stdout().lock()));
    print(&mut out)?;
    Ok(out.flush()?)
}

/// Runs work on a file, with a bar that follows the reading and spins through the rest.
fn with_progress<T>(path: &Path, work: impl FnOnce(&mut Options) -> T) -> T {
    let (mut options, size) = (Options::default(), path.metadata().map_or(0, |found| found.len()));
    if size < LONG_WORK_BYTES || !io::stderr().is_terminal() {
        return work(&mut options);
    }
    let style =
        ProgressStyle::with_template("{spinner} {msg} {wide_bar} {bytes}/{total_bytes} {elapsed}");
    let bar = ProgressBar::new(size).with_message(path.display().to_string());
    style.into_iter().for_each(|style| bar.set_style(style));
    bar.enable_steady_tick(Duration::from_millis(100));
    let shown = bar.clone();
    options.progress = Some(Arc::new(move |done, _| shown.set_position(done)));
    let outcome = work(&mut options);
    bar.finish_and_clear();
    outcome
}

/// Reads a file without changing it.
fn read_contents(path: &Path) -> Outcome<Contents> {
    let found = with_progress(path, |options| file::read(path, options))
        .map_err(|error| with_advice(error, path))?;
    found.notice.iter().for_each(|notice| tell(format_args!("notice: {notice}")));
    Ok(found)
}

/// The member's folder that a path stands for: itself, or that of the cluster that it has seeded.
fn member_folder(path: &Path) -> Option<PathBuf> {
    if is_folder(path) { Some(path.into()) } else { seeded_by(path) }
}

fn read_member(folder: &Path, named: &Path) -> Outcome<FolderContents> {
    if folder != named {
        let (named, folder) = (named.display(), folder.display());
        tell(format_args!(
            "notice: {named} has seeded a cluster, so the facts are read from {folder}"
        ));
    }
    Ok(read_folder(folder, &Options::default())?)
}

/// The facts of a file, or of a cluster member's folder.
fn read(path: &Path) -> Outcome<Database> {
    let Some(folder) = member_folder(path) else { return Ok(read_contents(path)?.database) };
    let found = read_member(&folder, path)?;
    if let Some(loss) = found.loss {
        tell(format_args!("warning: {loss}, so commits may be missing"));
    }
    if found.unsettled_rounds > 0 {
        let rounds = files::counted(found.unsettled_rounds, "round");
        tell(format_args!(
            "notice: left out the last {rounds} of commits, not yet known here to be agreed"
        ));
    }
    Ok(found.database)
}

/// Opens a file for writing, creating it if need be.
fn open(path: &Path, sync: file::Sync) -> Outcome<Database> {
    if let Some(folder) = seeded_by(path) {
        let (path, folder) = (path.display(), folder.display());
        tell(format_args!(
            "warning: {path} has seeded the cluster in {folder}, which does not see changes to it"
        ));
    }
    let database = Database::new();
    let notices = with_progress(path, |options| {
        options.sync = sync;
        database.open(path, options)
    });
    let notices = notices.map_err(|error| with_advice(error, path))?;
    notices.iter().for_each(|notice| tell(format_args!("notice: {notice}")));
    Ok(database)
}

fn with_advice(error: kc3_facts::Error, path: &Path) -> Fault {
    match error {
        // Damage at the very start mostly means a file of another kind or release, and a line of
        // text is better mended by hand.
        kc3_facts::Error::Damaged { offset: 9.., ref cause, .. } if !cause.starts_with("line ") => {
            let advice =
                format!("`kc3db repair {}` saves what it can to a new file", path.display());
            Fault::from(error).with_hint(advice)
        }
        error => error.into(),
    }
}
