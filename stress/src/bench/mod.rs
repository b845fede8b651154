//! `kc3-stress bench`. Speed is given as a ratio to a peer measured in the same run.

mod chart;
mod cluster;
mod diagnostics;
mod etcd;
mod nodes;
mod queries;
mod race;
mod scaling;
mod services;
pub mod store;
mod web;

use crate::Result;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

#[derive(clap::Args)]
pub struct Options {
    /// Benchmarks or groups to run [default: all but those in the group `long`]
    names: Vec<String>,
    /// Of how many runs the best counts
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// Multiplies each benchmark's size
    #[arg(long, default_value_t = 1.0, value_parser = crate::seconds)]
    scale: f64,
    /// Draw the ratios
    #[arg(long, value_name = "FILE.svg")]
    chart: Option<PathBuf>,
    /// Only list the benchmarks and their groups
    #[arg(long)]
    list: bool,
}

/// A measurement that is no race between twin programs.
struct Benchmark {
    name: &'static str,
    group: &'static str,
    run: fn(&mut Bench) -> Result<()>,
}

static BENCHMARKS: &[Benchmark] = &[
    Benchmark { name: "start", group: "language", run: scaling::start },
    Benchmark { name: "diagnostics", group: "language", run: diagnostics::run },
    Benchmark { name: "cores", group: "actors", run: scaling::cores },
    Benchmark { name: "queries", group: "facts", run: queries::run },
    Benchmark { name: "durable", group: "facts", run: store::durable },
    Benchmark { name: "replication", group: "facts", run: store::replication },
    Benchmark { name: "capacity", group: "long", run: store::capacity },
    Benchmark { name: "cluster", group: "long", run: cluster::run },
    Benchmark { name: "idle", group: "services", run: services::idle },
    Benchmark { name: "ticker", group: "services", run: services::ticker },
    Benchmark { name: "unread", group: "services", run: services::unread },
    Benchmark { name: "churn", group: "long", run: services::churn },
    Benchmark { name: "one_way", group: "nodes", run: nodes::one_way },
    Benchmark { name: "callers", group: "nodes", run: nodes::callers },
    Benchmark { name: "round_trip", group: "nodes", run: nodes::round_trip },
    Benchmark { name: "json", group: "web", run: web::json },
    Benchmark { name: "static", group: "web", run: web::static_file },
    Benchmark { name: "client", group: "web", run: web::client },
    Benchmark { name: "lines", group: "library", run: services::lines },
    Benchmark { name: "connections", group: "web", run: web::connections },
    Benchmark { name: "transfers", group: "web", run: web::transfers },
    Benchmark { name: "growth", group: "long", run: scaling::growth },
];

/// How a figure stands to its target.
#[derive(Clone, Copy)]
enum Target {
    None,
    AtLeast(f64),
    AtMost(f64),
}

/// Our speed over a peer's.
struct Ratio {
    benchmark: &'static str,
    peer: &'static str,
    ratio: f64,
}

struct Bench {
    runs: u32,
    scale: f64,
    folder: tempfile::TempDir,
    ratios: Vec<Ratio>,
    missed: Vec<String>,
}

impl Bench {
    /// A scratch folder, removed at the end.
    fn folder(&self) -> &Path {
        self.folder.path()
    }

    fn scaled(&self, size: u64) -> u64 {
        ((size as f64 * self.scale) as u64).max(1)
    }

    /// Prints a figure, and notes a missed target.
    fn figure(&mut self, what: &str, value: f64, unit: &str, target: Target) {
        let (wanted, is_met) = match target {
            Target::None => (String::new(), true),
            Target::AtLeast(least) => (format!("  (target: at least {least})"), value >= least),
            Target::AtMost(most) => (format!("  (target: at most {most})"), value <= most),
        };
        println!("{what:<52} {value:>10.2} {unit}{wanted}");
        self.missed.extend((!is_met).then(|| what.to_owned()));
    }

    /// Prints our speed over a peer's, and keeps it for the chart.
    fn ratio(&mut self, benchmark: &'static str, peer: &'static str, ratio: f64, target: Target) {
        self.figure(&format!("{benchmark} against {peer}"), ratio, "x", target);
        self.ratios.push(Ratio { benchmark, peer, ratio });
    }

    /// `kc3s` with a script of that text, run in the scratch folder.
    fn kc3s(&self, name: &str, source: &str, flags: &[&str]) -> Result<Command> {
        let script = format!("{name}.kc3");
        std::fs::write(self.folder().join(&script), source)?;
        let mut command = crate::own_command("kc3s")?;
        command.args(flags).arg(script).current_dir(self.folder());
        Ok(command)
    }
}

/// What the command prints, if it succeeds.
fn output_of(command: &mut Command) -> Result<String> {
    let output = command.stdin(Stdio::null()).output()?;
    if !output.status.success() {
        let said = [output.stderr, output.stdout].concat();
        return Err(format!(
            "{:?} failed: {}",
            command.get_program(),
            String::from_utf8_lossy(&said).trim()
        )
        .into());
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

fn find_program(name: &str) -> Option<PathBuf> {
    std::env::split_paths(&std::env::var_os("PATH")?)
        .map(|folder| folder.join(name))
        .find(|path| path.is_file())
}

/// Tells whether every target was met.
pub fn run(options: &Options) -> Result<bool> {
    let races = race::RACES.iter().map(|race| (race.name, race.group));
    let known: Vec<(&str, &str)> =
        races.chain(BENCHMARKS.iter().map(|it| (it.name, it.group))).collect();
    if options.list {
        known.iter().for_each(|(name, group)| println!("{name:<14} {group}"));
        return Ok(true);
    } else if let Some(unknown) =
        options.names.iter().find(|it| !known.iter().any(|(name, group)| it == name || it == group))
    {
        return Err(format!("there is no benchmark or group `{unknown}`; --list shows them").into());
    } else if cfg!(debug_assertions) {
        println!("This is a debug build, so its figures mean little. Use --release.");
    }
    let is_chosen = |name: &str, group: &str| match &options.names[..] {
        [] => group != "long",
        names => names.iter().any(|chosen| chosen == name || chosen == group),
    };
    let mut bench = Bench {
        runs: options.runs,
        scale: options.scale,
        folder: tempfile::tempdir()?,
        ratios: Vec::new(),
        missed: Vec::new(),
    };
    race::run_all(
        &mut bench,
        &race::RACES.iter().filter(|race| is_chosen(race.name, race.group)).collect::<Vec<_>>(),
    )?;
    for benchmark in BENCHMARKS.iter().filter(|it| is_chosen(it.name, it.group)) {
        (benchmark.run)(&mut bench).map_err(|error| format!("{}: {error}", benchmark.name))?;
    }
    if let Some(path) = &options.chart {
        std::fs::write(path, chart::svg(&bench.ratios)?)
            .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    }
    println!(
        "{}",
        if bench.missed.is_empty() {
            "no target missed".to_owned()
        } else {
            format!("missed: {}", bench.missed.join("; "))
        }
    );
    Ok(bench.missed.is_empty())
}
