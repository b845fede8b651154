//! Twin programs. Each takes a name and a size, and prints its result and the microseconds of its
//! timed part. The results must agree.

use super::Target::{self, AtLeast};
use super::{Bench, find_program, output_of};
use crate::Result;
use Peer::*;
use std::process::Command;

#[derive(Clone, Copy, PartialEq)]
pub enum Peer {
    Lua,
    LuaJit,
    Erlang,
    Mnesia,
    Python,
    Sqlite,
    Oxigraph,
}

pub struct Race {
    pub name: &'static str,
    pub group: &'static str,
    pub size: u64,
    peers: &'static [(Peer, Target)],
}

const SHOWN: Target = Target::None;
const BOTH_LUAS: &[(Peer, Target)] = &[(Lua, SHOWN), (LuaJit, SHOWN)];
const NEAR_ERLANG: &[(Peer, Target)] = &[(Erlang, AtLeast(0.6))];

const fn race(
    name: &'static str,
    group: &'static str,
    size: u64,
    peers: &'static [(Peer, Target)],
) -> Race {
    Race { name, group, size, peers }
}

pub static RACES: &[Race] = &[
    race("calls", "language", 100, &[(Erlang, AtLeast(1.5)), (LuaJit, AtLeast(1.2)), (Lua, SHOWN)]),
    race(
        "loop",
        "language",
        20_000_000,
        &[(Erlang, AtLeast(1.5)), (LuaJit, AtLeast(0.8)), (Lua, SHOWN)],
    ),
    race("trees", "language", 100, &[(Erlang, AtLeast(1.0)), (LuaJit, AtLeast(2.0)), (Lua, SHOWN)]),
    race(
        "lists",
        "language",
        1_000_000,
        &[(Erlang, AtLeast(3.0)), (LuaJit, AtLeast(3.0)), (Lua, SHOWN)],
    ),
    race(
        "maps",
        "language",
        1_000_000,
        &[(Erlang, AtLeast(4.0)), (LuaJit, AtLeast(0.6)), (Lua, SHOWN)],
    ),
    race("bigint", "language", 30_000, &[(Erlang, AtLeast(2.0)), (Python, AtLeast(2.0))]),
    race("interpreter", "mixed", 100, NEAR_ERLANG),
    race("heap", "mixed", 200, NEAR_ERLANG),
    race("sorting", "mixed", 200, NEAR_ERLANG),
    race("search", "mixed", 50, NEAR_ERLANG),
    race("words", "mixed", 500, NEAR_ERLANG),
    race("distance", "mixed", 200, NEAR_ERLANG),
    race("life", "mixed", 500, NEAR_ERLANG),
    race("planets", "mixed", 50_000, NEAR_ERLANG),
    race("ledger", "mixed", 1_000_000, NEAR_ERLANG),
    race("render", "mixed", 1_000, NEAR_ERLANG),
    race("strings", "programs", 20_000, BOTH_LUAS),
    race("floats", "programs", 160_000, BOTH_LUAS),
    race("structs", "programs", 4_000, BOTH_LUAS),
    race("closures", "programs", 500_000, BOTH_LUAS),
    race("parser", "programs", 2_000, BOTH_LUAS),
    race("queens", "programs", 20, BOTH_LUAS),
    race("ping", "actors", 500_000, &[(Erlang, AtLeast(4.0))]),
    race("spawn", "actors", 1_000_000, &[(Erlang, AtLeast(8.0))]),
    race("fan_in", "actors", 2_000_000, &[(Erlang, AtLeast(3.0))]),
    race("load", "facts", 400_000, &[(Sqlite, AtLeast(3.0)), (Oxigraph, AtLeast(2.0))]),
    race("lookup", "facts", 400_000, &[(Sqlite, AtLeast(4.0)), (Oxigraph, AtLeast(2.0))]),
    race("join", "facts", 400_000, &[(Sqlite, AtLeast(4.0)), (Oxigraph, AtLeast(2.0))]),
    race("points", "facts", 1_000_000, &[(Erlang, AtLeast(2.0))]),
    race("json_out", "library", 100_000, &[(Python, AtLeast(2.0))]),
    race("json_in", "library", 100_000, &[(Python, AtLeast(2.0))]),
    race("csv_in", "library", 300_000, &[(Python, AtLeast(2.0))]),
    race("transfer", "facts", 40_000, &[(Sqlite, AtLeast(5.0)), (Mnesia, AtLeast(10.0))]),
];

const KC3_PROGRAMS: &str = concat!(
    include_str!("programs/language.kc3"),
    include_str!("programs/programs.kc3"),
    include_str!("programs/mixed.kc3"),
    include_str!("programs/actors.kc3"),
    include_str!("programs/facts.kc3"),
    include_str!("programs/library.kc3"),
    include_str!("programs/main.kc3"),
);

impl Peer {
    pub fn name(self) -> &'static str {
        ["Lua 5.4", "LuaJIT", "Erlang", "Mnesia", "Python", "SQLite", "Oxigraph"][self as usize]
    }

    /// The command before its arguments, or `None` if the peer is not installed.
    pub fn command(self, bench: &Bench, group: &str) -> Result<Option<Command>> {
        let (program, probe, file, text): (&str, &[&str], &str, &str) = match self {
            Lua => ("lua5.4", &["-v"], "twins.lua", include_str!("programs/twins.lua")),
            LuaJit => ("luajit", &["-v"], "twins.lua", include_str!("programs/twins.lua")),
            Erlang if group == "mixed" => {
                ("escript", &[], "mixed.erl", include_str!("programs/mixed.erl"))
            }
            Erlang => ("escript", &[], "twins.erl", include_str!("programs/twins.erl")),
            Mnesia => (
                "escript",
                &["twins.erl", "has_mnesia"],
                "twins.erl",
                include_str!("programs/twins.erl"),
            ),
            Python => ("python3", &["-V"], "twins.py", include_str!("programs/twins.py")),
            Sqlite => return compiled_sqlite(bench),
            Oxigraph => (
                "python3",
                &["-c", "import pyoxigraph"],
                "twins.py",
                include_str!("programs/twins.py"),
            ),
        };
        std::fs::write(bench.folder().join(file), text)?;
        let command = || {
            let mut command = Command::new(program);
            command.current_dir(bench.folder());
            command
        };
        if find_program(program).is_none()
            || (!probe.is_empty() && output_of(command().args(probe)).is_err())
        {
            return Ok(None);
        }
        let mut command = command();
        command.arg(file).args((program == "python3").then(|| self.name()));
        Ok(Some(command))
    }
}

/// It needs a C compiler and SQLite's header.
fn compiled_sqlite(bench: &Bench) -> Result<Option<Command>> {
    let program = bench.folder().join("sqlite");
    std::fs::write(program.with_extension("c"), include_str!("programs/sqlite.c"))?;
    let mut compile = Command::new("cc");
    compile.current_dir(bench.folder()).args(["-O2", "-o", "sqlite", "sqlite.c", "-lsqlite3"]);
    Ok((program.exists() || output_of(&mut compile).is_ok()).then(|| Command::new(program)))
}

/// What one run printed.
pub struct Lap {
    pub result: String,
    pub seconds: f64,
    /// Our programs also print the peak of their memory, where the system tells it.
    pub peak_kilobytes: Option<f64>,
}

pub fn lap(command: &mut Command) -> Result<Lap> {
    let output = output_of(command)?;
    let words: Vec<&str> = output.split_whitespace().collect();
    let number = |at: usize| words.get(at).and_then(|word| word.parse::<f64>().ok());
    let microseconds =
        number(1).ok_or_else(|| format!("expected a result and a time, got {output:?}"))?;
    Ok(Lap {
        result: words[0].to_owned(),
        seconds: microseconds.max(1.0) / 1e6,
        peak_kilobytes: number(2),
    })
}

pub fn our_command(bench: &Bench, name: &str, size: u64, flags: &[&str]) -> Result<Command> {
    let mut command = bench.kc3s("programs", KC3_PROGRAMS, flags)?;
    command.args([name, &size.to_string()]);
    Ok(command)
}

/// The best time of each command. Their runs take turns, so that a busy moment hurts all alike.
pub fn best_times(runs: u32, commands: &mut [Command]) -> Result<Vec<f64>> {
    let mut best = vec![f64::INFINITY; commands.len()];
    for _ in 0..runs {
        let laps: Vec<Lap> = commands.iter_mut().map(lap).collect::<Result<_>>()?;
        if laps.iter().any(|lap| lap.result != laps[0].result) {
            return Err(format!(
                "the results differ: {:?}",
                laps.iter().map(|lap| &lap.result).collect::<Vec<_>>()
            )
            .into());
        }
        best.iter_mut().zip(laps).for_each(|(best, lap)| *best = best.min(lap.seconds));
    }
    Ok(best)
}

pub fn run_all(bench: &mut Bench, races: &[&'static Race]) -> Result<()> {
    for race in races {
        run(bench, race).map_err(|error| format!("{}: {error}", race.name))?;
    }
    show_mean(bench, "programs", LuaJit, SHOWN);
    show_mean(bench, "mixed", Erlang, AtLeast(1.2));
    Ok(())
}

fn show_mean(bench: &mut Bench, group: &str, peer: Peer, target: Target) {
    let is_in_group = |name| RACES.iter().any(|race| race.name == name && race.group == group);
    let ratios =
        bench.ratios.iter().filter(|it| it.peer == peer.name() && is_in_group(it.benchmark));
    let logarithms: Vec<f64> = ratios.map(|it| it.ratio.ln()).collect();
    if logarithms.len() > 1 {
        let mean = (logarithms.iter().sum::<f64>() / logarithms.len() as f64).exp();
        bench.figure(
            &format!("geometric mean of `{group}` against {}", peer.name()),
            mean,
            "x",
            target,
        );
    }
}

fn run(bench: &mut Bench, race: &'static Race) -> Result<()> {
    let size = bench.scaled(race.size);
    let mut commands = vec![our_command(bench, race.name, size, &[])?];
    let mut present: Vec<(Peer, Target)> = Vec::new();
    for &(peer, target) in race.peers {
        let Some(mut command) = peer.command(bench, race.group)? else {
            println!("{}: skipping {}, which is not installed", race.name, peer.name());
            continue;
        };
        command.args([race.name, &size.to_string()]);
        commands.push(command);
        present.push((peer, target));
    }
    let best = best_times(bench.runs, &mut commands)?;
    bench.figure(race.name, best[0] * 1e3, "ms", SHOWN);
    present.into_iter().zip(&best[1..]).for_each(|((peer, target), time)| {
        bench.ratio(race.name, peer.name(), time / best[0], target)
    });
    Ok(())
}
