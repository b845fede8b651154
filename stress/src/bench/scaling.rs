//! Start-up, and how the work scales with cores and with size.

use super::race::{RACES, best_times, lap, our_command};
use super::{Bench, Target, find_program, median, output_of};
use crate::Result;
use std::process::Command;
use std::time::Instant;

pub fn start(bench: &mut Bench) -> Result<()> {
    const STARTS: u32 = 100;
    let beside = std::env::current_exe()?.with_file_name("kc3s");
    let (Some(kc3s), Some(lua)) = (
        beside.is_file().then_some(beside).or_else(|| find_program("kc3s")),
        find_program("lua5.4"),
    ) else {
        println!("start: skipped, since it needs both kc3s and lua5.4 installed");
        return Ok(());
    };
    let mut times: [Vec<f64>; 2] = Default::default();
    for _ in 0..STARTS * bench.runs {
        for ((program, source), times) in [(&kc3s, "1"), (&lua, "")].into_iter().zip(&mut times) {
            let started = Instant::now();
            output_of(Command::new(program).args(["-e", source]))?;
            times.push(started.elapsed().as_secs_f64());
        }
    }
    let [ours, theirs] = times.map(median);
    bench.figure("start", ours * 1e3, "ms", Target::None);
    bench.figure("start, in starts of Lua 5.4", ours / theirs, "x", Target::AtMost(2.2));
    Ok(())
}

/// The work of two processes that share nothing, over that of one: what the machine allows.
fn two_processes(bench: &Bench, runs: u32) -> Result<f64> {
    let command = || our_command(bench, "independent", bench.scaled(400), &["--threads", "1"]);
    let (mut first, mut second) = (command()?, command()?);
    let seconds = |command: &mut Command| lap(command).map(|lap| lap.seconds);
    let mut gains = Vec::new();
    for _ in 0..runs {
        let alone = seconds(&mut first)?;
        let (one, other) = std::thread::scope(|scope| {
            let other = scope.spawn(|| seconds(&mut second).map_err(|error| error.to_string()));
            (seconds(&mut first), other.join().expect("`lap` does not panic"))
        });
        let (one, other) = (one?, other?);
        // The slower one did the rest of its work alone.
        gains.push((2.0 * alone - (one - other).abs()) / one.min(other));
    }
    Ok(median(gains))
}

pub fn cores(bench: &mut Bench) -> Result<()> {
    // On a shared host, both cores are seldom undisturbed at once.
    let runs = bench.runs.saturating_mul(4);
    bench.figure("two processes, for comparison", two_processes(bench, runs)?, "x", Target::None);
    for (name, what, size, target) in [
        ("independent", "independent actors", 400, 1.8),
        ("disjoint", "transactions on different subjects", 400_000, 1.5),
    ] {
        let command =
            |threads: &str| our_command(bench, name, bench.scaled(size), &["--threads", threads]);
        let best = best_times(runs, &mut [command("1")?, command("2")?])?;
        bench.figure(
            &format!("two threads on {what}"),
            best[0] / best[1],
            "x",
            Target::AtLeast(target),
        );
    }
    Ok(())
}

/// The bounds leave room for n log n and for leaving the caches; a quadratic cost would show as 100.
pub fn growth(bench: &mut Bench) -> Result<()> {
    for race in RACES {
        let [small, large] = [1, 10].map(|times| {
            lap(&mut our_command(bench, race.name, bench.scaled(race.size) * times, &[])?)
        });
        let (small, large) = (small?, large?);
        // A product of n factors has n log n digits, and each factor passes over all of them.
        let most = if race.name == "bigint" { 160.0 } else { 25.0 };
        bench.figure(
            &format!("{}: time at ten times the size", race.name),
            large.seconds / small.seconds,
            "x",
            Target::AtMost(most),
        );
        if let Some((small, large)) = small.peak_kilobytes.zip(large.peak_kilobytes) {
            bench.figure(
                &format!("{}: memory at ten times the size", race.name),
                large / small,
                "x",
                Target::AtMost(12.0),
            );
        }
    }
    Ok(())
}
