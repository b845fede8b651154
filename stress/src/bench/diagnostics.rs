//! What the language server does after each key, against only reading the same file.

use super::{Bench, Target};
use crate::Result;
use kc3_lang::Source;
use kc3_lang::read::Reader;
use std::time::Instant;

const LINES: u64 = 5000;
const ROUNDS: u32 = 10;
const PROGRAMS: [&str; 3] = [
    include_str!("programs/mixed.kc3"),
    include_str!("programs/programs.kc3"),
    include_str!("programs/services.kc3"),
];

/// Real programs, each in a module of its own, and one misspelt name.
fn source(lines: u64) -> String {
    let mut text = format!("{}List.lenght([])\n", include_str!("programs/language.kc3"));
    for (number, program) in PROGRAMS.iter().cycle().enumerate() {
        if text.lines().count() as u64 >= lines {
            break;
        }
        text += &format!("defmodule Part{number} do\n{program}end\n");
    }
    text
}

fn best_seconds(rounds: u32, mut work: impl FnMut() -> Result<()>) -> Result<f64> {
    (0..rounds).try_fold(f64::INFINITY, |best, _| {
        let start = Instant::now();
        work().map(|()| best.min(start.elapsed().as_secs_f64()))
    })
}

pub fn run(bench: &mut Bench) -> Result<()> {
    let (text, rounds) = (source(bench.scaled(LINES)), ROUNDS * bench.runs);
    let folder = tempfile::tempdir()?;
    let mut count_findings = kc3::tools::findings_counter(folder.path().join("long.kc3"));
    let reading = best_seconds(rounds, || {
        let mut reader = Reader::new(Source::new("long.kc3", &text));
        while reader.statement()?.is_some() {}
        Ok(())
    })?;
    let checking = best_seconds(rounds, || match count_findings(&text) {
        1 => Ok(()),
        count => Err(format!("expected one finding, got {count}").into()),
    })?;
    let what = format!("diagnostics for {} lines", text.lines().count());
    bench.figure(&what, checking * 1000.0, "ms", Target::None);
    bench.figure(
        "their time over that of reading the file",
        checking / reading,
        "x",
        Target::AtMost(5.0),
    );
    Ok(())
}
