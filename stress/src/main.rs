//! `kc3-stress`: workloads that try to break Facts, checkers that would notice, and benchmarks.
//!
//! Invariants:
//! - Workloads run the real code: as KC3 on the runtime, or on the store itself where files are at stake.
//! - The exit status is 0 for a clean run, 1 for a violation and 2 for a run that could not be made.
//! - It needs no other file: started under the name of a KC3 command, it is that command.

mod bench;
mod faults;
mod fuzz;
mod history;
mod report;
mod summary;
mod transactions;
mod watchdog;

use clap::{Args, Parser, Subcommand};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::time::Duration;
use summary::Summary;

#[global_allocator]
static ALLOCATOR: kc3::cli::Allocator = kc3::cli::Allocator;

type Result<T, E = Box<dyn std::error::Error + Send + Sync>> = std::result::Result<T, E>;

#[derive(Parser)]
#[command(name = "kc3-stress", version, about = "Stress tests and benchmarks for KC3 and Facts")]
struct Arguments {
    #[command(subcommand)]
    task: Task,
}

#[derive(Subcommand)]
enum Task {
    /// Run concurrent transactions, and check that they were serializable
    Transactions {
        /// Only these workloads [default: all, for a share of the time each]
        #[arg(long, value_enum)]
        workload: Vec<transactions::Workload>,
        #[command(flatten)]
        settings: Settings,
    },
    /// Kill writers and break their disks, and check that no acknowledged write is lost
    Crash {
        #[command(flatten)]
        settings: Settings,
    },
    /// Break the links, processes, files and clocks of five peers, and check that they converge
    Replication {
        /// Random schedules on which the merge code is simulated first
        #[arg(long, default_value_t = 200)]
        schedules: u64,
        #[command(flatten)]
        settings: Settings,
    },
    /// Break the members and links of a cluster, and check for strict serializability
    Cluster {
        /// Random schedules on which the whole cluster is simulated first
        #[arg(long, default_value_t = 200)]
        schedules: u64,
        /// Also simulate each kind of fault at each operation of each member's disk
        #[arg(long)]
        exhaustive: bool,
        #[command(flatten)]
        settings: Settings,
    },
    /// Kill and pause nodes and their NATS servers, and check the order of messages and each monitor
    Nodes {
        #[command(flatten)]
        settings: Settings,
    },
    /// Feed damaged files and messages to their decoders, and check for panics and for memory
    Fuzz {
        /// Only these decoders [default: all, for a share of the time each]
        #[arg(long, value_enum)]
        decoder: Vec<fuzz::Decoder>,
        #[command(flatten)]
        settings: Settings,
    },
    /// Run your own `setup()`, `operation(state, seed)` and `invariant(state)`
    Run {
        file: PathBuf,
        /// Seconds after which a call counts as hung [default: 20 times --seconds, from 5 to 120]
        #[arg(long, value_parser = seconds)]
        patience: Option<f64>,
        #[command(flatten)]
        settings: Settings,
    },
    /// Measure speed and memory beside the peers that are installed
    Bench(bench::Options),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

/// What every stress test takes.
#[derive(Args, Clone)]
struct Settings {
    /// How long to run
    #[arg(long, default_value_t = 10.0, value_parser = seconds)]
    seconds: f64,
    /// Chooses the operations and the faults [default: from the clock]
    #[arg(long, default_value_t = seed_from_clock(), hide_default_value = true)]
    seed: u64,
    /// How many clients work at once
    #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    actors: u32,
    /// Threads that run actors [default: one a core]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// Write a page with plots over time
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

fn seconds(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|time| (0.001..=1e8).contains(time))
        .ok_or_else(|| "expected a time above zero".to_owned())
}

fn seed_from_clock() -> u64 {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |time| u64::from(time.subsec_micros()))
}

/// This program, started as the command `name`.
fn own_command(name: &str) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.arg0(name);
    Ok(command)
}

/// Prints the violations and writes the report. Tells whether there were none.
fn conclude(title: &str, settings: &Settings, summaries: &[Summary]) -> Result<bool> {
    let summaries = &Vec::from_iter(summaries.iter().cloned().map(Summary::judged));
    let violations: Vec<&String> =
        summaries.iter().flat_map(|summary| &summary.violations).collect();
    violations.iter().for_each(|violation| println!("\nVIOLATION: {violation}"));
    let verdict = if violations.is_empty() { "no violation" } else { "FAILED" };
    println!("{verdict} (--seed {})", settings.seed);
    if let Some(path) = &settings.report {
        let page = report::page(title, settings, summaries)?;
        std::fs::write(path, page)
            .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    }
    Ok(violations.is_empty())
}

fn run(task: Task) -> Result<bool> {
    match task {
        Task::Transactions { workload, settings } => {
            conclude("transactions", &settings, &transactions::run(&workload, &settings)?)
        }
        Task::Run { file, patience, settings } => {
            let patience = patience.unwrap_or((20.0 * settings.seconds).clamp(5.0, 120.0));
            conclude(
                "run",
                &settings,
                &[transactions::run_file(&file, &settings, Duration::from_secs_f64(patience))?],
            )
        }
        Task::Crash { settings } => conclude("crash", &settings, &faults::crash::run(&settings)?),
        Task::Replication { schedules, settings } => {
            conclude("replication", &settings, &faults::replication::run(&settings, schedules)?)
        }
        Task::Cluster { schedules, exhaustive, settings } => {
            let mut summaries =
                Vec::from_iter(faults::simulated::cluster_schedules(schedules, settings.seed));
            summaries.extend(exhaustive.then(faults::simulated::cluster_disk_faults));
            summaries.extend(faults::cluster::run(&settings)?);
            conclude("cluster", &settings, &summaries)
        }
        Task::Nodes { settings } => conclude("nodes", &settings, &[faults::nodes::run(&settings)?]),
        Task::Fuzz { decoder, settings } => {
            conclude("fuzz", &settings, &fuzz::run(&decoder, &settings)?)
        }
        Task::Bench(options) => bench::run(&options),
        Task::Completions { shell } => {
            let mut parser = <Arguments as clap::CommandFactory>::command();
            clap_complete::generate(shell, &mut parser, "kc3-stress", &mut std::io::stdout());
            Ok(true)
        }
    }
}

fn is_closed_output(panic: &(dyn std::any::Any + Send)) -> bool {
    panic
        .downcast_ref::<String>()
        .is_some_and(|message| message.starts_with("failed printing to stdout"))
}

fn main() -> ExitCode {
    if std::env::args_os().next().is_some_and(|name| name == "kc3s") {
        kc3::cli::main(kc3::cli::Command::Kc3s);
    }
    if std::env::args_os().next().is_some_and(|name| name == "kc3_httpd") {
        kc3::cli::httpd::main();
    }
    if std::env::args_os().next().is_some_and(|name| name == faults::node::NAME) {
        faults::node::main();
    }
    // `println!` panics once the reader has left. Unwinding still ends the child processes.
    let usual_hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !is_closed_output(panic.payload()) {
            usual_hook(panic);
        }
    }));
    let outcome = match std::panic::catch_unwind(|| run(Arguments::parse().task)) {
        Ok(outcome) => outcome,
        Err(panic) => return ExitCode::from(if is_closed_output(&*panic) { 141 } else { 2 }),
    };
    match outcome {
        Ok(is_clean) => ExitCode::from(u8::from(!is_clean)),
        Err(error) => {
            eprintln!("error: {}", format!("{error:#}").trim_start_matches("error: "));
            ExitCode::from(2)
        }
    }
}
