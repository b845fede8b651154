//! `transactions` and `run`: rounds of operations from many actors, with a check after each round.

use crate::history::{self, Operation, Outcome, Transaction};
use crate::summary::{Summary, Tally};
use crate::watchdog::watched;
use crate::{Result, Settings};
use clap::ValueEnum;
use kc3::{Runtime, Value};
use std::path::Path;
use std::time::{Duration, Instant};

const LONGEST_ROUND: Duration = Duration::from_millis(250);
/// How long a round of the workloads here may take.
const PATIENCE: Duration = Duration::from_secs(180);
const FEWEST_ROUNDS: u32 = 8;
/// How many of the operations that saw something wrong are shown.
const MOST_SHOWN: usize = 3;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Workload {
    Bank,
    WriteSkew,
    Phantom,
    ListAppend,
    Ranges,
    OverHttp,
    Sizes,
    Family,
    TwoDatabases,
}

impl Workload {
    fn source(self) -> &'static str {
        match self {
            Self::Bank => include_str!("bank.kc3"),
            Self::WriteSkew => include_str!("write_skew.kc3"),
            Self::Phantom => include_str!("phantom.kc3"),
            Self::ListAppend => include_str!("list_append.kc3"),
            Self::Ranges => include_str!("ranges.kc3"),
            Self::OverHttp => include_str!("over_http.kc3"),
            Self::Sizes => include_str!("sizes.kc3"),
            Self::Family => include_str!("family.kc3"),
            Self::TwoDatabases => include_str!("two_databases.kc3"),
        }
    }
}

fn runtime(settings: &Settings) -> Result<Runtime> {
    let runtime =
        settings.threads.map_or_else(Runtime::new, |threads| Runtime::with_threads(threads.into()));
    runtime.eval(include_str!("driver.kc3"))?;
    Ok(runtime)
}

pub fn run(chosen: &[Workload], settings: &Settings) -> Result<Vec<Summary>> {
    let workloads = if chosen.is_empty() { Workload::value_variants() } else { chosen };
    let share = Settings { seconds: settings.seconds / workloads.len() as f64, ..settings.clone() };
    let run_one = |&workload: &Workload| {
        let (folder, runtime) = (tempfile::tempdir()?, runtime(settings)?);
        runtime.define("Stress.folder", &*folder.path().to_string_lossy());
        runtime.eval(workload.source())?;
        let name = workload
            .to_possible_value()
            .map(|value| value.get_name().to_owned())
            .unwrap_or_default();
        drive(
            &runtime,
            &name,
            &share,
            PATIENCE,
            matches!(workload, Workload::ListAppend | Workload::OverHttp),
        )
    };
    workloads.iter().map(run_one).collect()
}

pub fn run_file(path: &Path, settings: &Settings, patience: Duration) -> Result<Summary> {
    let (runtime, name) = (runtime(settings)?, path.to_string_lossy());
    runtime.eval(&format!("load({})", Value::from(&*name)))?;
    for function in ["setup", "operation", "invariant"] {
        runtime.eval(function).map_err(|_| {
            format!("{name} does not define `{function}`: it needs setup(), operation(state, seed) and invariant(state)")
        })?;
    }
    drive(&runtime, &name, settings, patience, false)
}

/// One operation, as `Stress.round` records it.
struct Record {
    outcome: Value,
    span: (u64, u64),
    detail: Value,
    seed: Value,
}

fn items<const N: usize>(value: &Value) -> Result<[Value; N]> {
    value
        .items()
        .and_then(|items| items.try_into().ok())
        .ok_or_else(|| format!("the workload gave {value}").into())
}

fn number(value: &Value) -> Result<i64> {
    value.as_int().ok_or_else(|| format!("the workload gave {value} for a number").into())
}

impl Record {
    fn read(value: &Value) -> Result<Self> {
        let [outcome, start, end, detail, seed] = items(value)?;
        Ok(Self { outcome, span: (number(&start)? as u64, number(&end)? as u64), detail, seed })
    }

    fn transaction(&self) -> Result<Transaction> {
        let operation = |value: &Value| {
            let [verb, key, item] = items(value)?;
            Ok(match verb.as_symbol() {
                Some("append") => Operation::Append(number(&key)?, number(&item)?),
                Some("undone") => Operation::Undone(number(&key)?, number(&item)?),
                _ => Operation::Read(
                    number(&key)?,
                    item.items().unwrap_or_default().iter().map(number).collect::<Result<_>>()?,
                ),
            })
        };
        let outcome = match self.outcome.as_symbol() {
            Some("committed") => Outcome::Committed,
            Some("aborted") => Outcome::Aborted,
            _ => Outcome::Unknown,
        };
        let operations =
            self.detail.items().unwrap_or_default().iter().map(operation).collect::<Result<_>>()?;
        Ok(Transaction { outcome, span: self.span, operations })
    }
}

/// With `has_history`, each round starts afresh and its invariant gives the last reads.
fn drive(
    runtime: &Runtime,
    name: &str,
    settings: &Settings,
    patience: Duration,
    has_history: bool,
) -> Result<Summary> {
    let call = |what: &str, function: &Value, arguments: &[Value]| {
        watched(&format!("{name}: {what}"), patience, || runtime.call(function, arguments))
    };
    let [setup, operation, invariant, round] =
        ["setup", "operation", "invariant", "Stress.round"].map(|name| runtime.eval(name));
    let (setup, operation, invariant, round) = (setup?, operation?, invariant?, round?);
    let length = Duration::from_secs_f64(settings.seconds);
    let round_micros = LONGEST_ROUND.min(length / FEWEST_ROUNDS).as_micros() as u64;
    let (mut summary, mut state, started) =
        (Summary::new(name), call("setup", &setup, &[])?, Instant::now());
    for number_of_round in 0u64.. {
        let seed = settings.seed.wrapping_mul(1_000_003).wrapping_add(number_of_round) % (1 << 31);
        let arguments = [
            operation.clone(),
            state.clone(),
            seed.into(),
            u64::from(settings.actors).into(),
            round_micros.into(),
        ];
        let round_started = Instant::now();
        let [conflicts, records] = items(&call("an operation", &round, &arguments)?)?;
        let mut tally = Tally::default();
        (tally.elapsed, tally.conflicts) = (round_started.elapsed(), number(&conflicts)? as u64);
        let mut records: Vec<Record> =
            records.items().unwrap_or_default().iter().map(Record::read).collect::<Result<_>>()?;
        for Record { outcome, span, .. } in &records {
            tally.record(
                outcome.as_symbol() == Some("committed"),
                Duration::from_micros(span.1 - span.0),
            );
        }
        summary.add(&tally);
        let failed = records
            .iter()
            .filter(|record| record.outcome.as_symbol() == Some("failed"))
            .take(MOST_SHOWN);
        let describe = |record: &Record| {
            format!(
                "{name}: the operation with seed {} failed: {}",
                record.seed,
                record.detail.as_str().unwrap_or("")
            )
        };
        summary.violations.extend(failed.map(describe));
        match call("the invariant", &invariant, std::slice::from_ref(&state)) {
            Ok(detail) if has_history => {
                let end = records.iter().map(|record| record.span.1 + 1).max().unwrap_or(0);
                records.push(Record {
                    outcome: Value::symbol("committed"),
                    span: (end, end),
                    detail,
                    seed: Value::default(),
                });
                let history: Vec<Transaction> =
                    records.iter().map(Record::transaction).collect::<Result<_>>()?;
                summary.violations.extend(
                    history::check(&history, true)
                        .iter()
                        .map(|anomaly| format!("{name}: {anomaly}")),
                );
                state = call("setup", &setup, &[])?;
            }
            Ok(verdict) if verdict.is_true() => {}
            verdict => {
                let last = records
                    .iter()
                    .rev()
                    .take(MOST_SHOWN)
                    .map(|it| format!("\n  seed {} gave {}", it.seed, it.detail));
                let verdict = verdict.map_or_else(
                    |error| format!("failed: {error}"),
                    |value| format!("gave {value}"),
                );
                summary.violations.push(format!(
                    "{name}: the invariant {verdict}, after such operations:{}",
                    last.collect::<String>()
                ));
            }
        }
        if started.elapsed() >= length || !summary.violations.is_empty() {
            break;
        }
    }
    println!("{summary}");
    Ok(summary)
}
