//! What actors promise besides speed: little memory, no idle work and short delays.
//! They read Linux's `/proc`.

use super::{Bench, Target, output_of};
use crate::Result;

const PROGRAM: &str = include_str!("programs/services.kc3");
/// Growth below this is the allocator's noise.
pub(super) const FLAT_MEGABYTES: Target = Target::AtMost(8.0);

fn measure<const N: usize>(
    bench: &Bench,
    function: &str,
    size: u64,
    flags: &[&str],
) -> Result<[f64; N]> {
    let source = format!("{PROGRAM}\n{function}({})", bench.scaled(size));
    let printed = output_of(&mut bench.kc3s(function, &source, flags)?)?;
    let figures = printed.split_whitespace().map(str::parse).collect::<Result<Vec<f64>, _>>()?;
    figures.try_into().map_err(|_| format!("unexpected output: {printed}").into())
}

pub fn idle(bench: &mut Bench) -> Result<()> {
    let [bytes, processor] = measure(bench, "idle", 1_000_000, &[])?;
    bench.figure("memory of each of a million idle actors", bytes, "bytes", Target::AtMost(400.0));
    bench.figure("processor use while they are idle", processor, "%", Target::AtMost(0.1));
    Ok(())
}

/// Milliseconds for which the host has paused this machine's cores, if it is a virtual one.
fn stolen_time() -> Result<f64> {
    const TICK_MILLISECONDS: f64 = 10.0;
    let totals = std::fs::read_to_string("/proc/stat")?;
    Ok(totals.split_whitespace().nth(8).unwrap_or("0").parse::<f64>()? * TICK_MILLISECONDS)
}

pub fn ticker(bench: &mut Bench) -> Result<()> {
    let stolen_before = stolen_time()?;
    let [gap] = measure(bench, "ticker", 2_000_000, &["--threads", "1"])?;
    bench.figure("worst gap of a 1 ms ticker on one busy thread", gap, "ms", Target::AtMost(10.0));
    bench.figure(
        "pauses by the host meanwhile, which add to gaps",
        stolen_time()? - stolen_before,
        "ms",
        Target::None,
    );
    Ok(())
}

pub fn churn(bench: &mut Bench) -> Result<()> {
    let growths: [f64; 4] = measure(bench, "churn", 10_000_000, &[])?;
    for (what, growth) in
        ["actors", "timers", "monitors", "messages to a slow actor"].iter().zip(growths)
    {
        bench.figure(&format!("growth over ten million {what}"), growth, "MB", FLAT_MEGABYTES);
    }
    Ok(())
}

pub fn unread(bench: &mut Bench) -> Result<()> {
    let [nanoseconds, ratio] = measure(bench, "unread", 300_000, &[])?;
    bench.figure("one Actor.call", nanoseconds, "ns", Target::None);
    bench.figure(
        "its time with 100,000 unread messages, over that",
        ratio,
        "x",
        Target::AtMost(1.25),
    );
    Ok(())
}

pub fn lines(bench: &mut Bench) -> Result<()> {
    let [growth, seconds] = measure(bench, "lines", 1000, &[])?;
    bench.figure("a file of 1 GB by lines", seconds, "s", Target::None);
    bench.figure("growth of memory after its first tenth", growth, "MB", FLAT_MEGABYTES);
    Ok(())
}
