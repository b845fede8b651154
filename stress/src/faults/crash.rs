//! `crash`: writers die, by `kill -9` and on a simulated disk, and the file must have all that they
//! were told was committed and no part of anything else.
//!
//! Transaction `n` of a writer sets its count to `n`, adds its entry `n`, removes its entry
//! `n - WINDOW`, and moves money to another writer.

use super::node::{Handler, Node, Reply};
use super::{Recorder, with_clients};
use crate::summary::Summary;
use crate::{Result, Settings};
use fastrand::Rng;
use kc3_facts::file::{self, DiskFault, Options, SimulatedDisk, Sync};
use kc3_facts::{Database, Fact, Transaction};
use kc3_lang::{Value, sym};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant};

const WINDOW: i64 = 8;
const MOST_WRITERS: u32 = 64;
/// One transaction in so many is followed by a compaction, beside those that start by themselves.
const COMPACTION_PERIOD: i64 = 61;
/// One entry in so many is large.
const LARGE_PERIOD: i64 = 211;

fn entry(writer: i64, n: i64) -> [Value; 3] {
    // Sizes vary from a few bytes to several sectors, and now and then to several chunks.
    let width = (n * 37 + writer).rem_euclid(40).pow(2) as usize;
    let repeats = if (n + 13 * writer) % LARGE_PERIOD == 0 { 400 } else { 1 };
    [writer.into(), n.into(), format!("{n:width$}").repeat(repeats).into()]
}

fn number(fact: Option<Fact>) -> i64 {
    fact.and_then(|fact| fact.object().as_int()).unwrap_or(0)
}

/// Commits a transaction, and gives the conflicts on the way.
fn write(database: &Database, writer: i64, n: i64, payee: i64) -> kc3_facts::Result<i64> {
    let mut runs = 0;
    database.transaction(|transaction: &mut Transaction| {
        runs += 1;
        transaction.replace([writer.into(), sym!("count").into(), n.into()])?;
        transaction.add(entry(writer, n))?;
        transaction.remove(entry(writer, n - WINDOW));
        for (account, change) in [(writer, -1), (payee, 1)] {
            let (account, balance) = (Value::from(account), Value::from(sym!("balance")));
            let had = number(transaction.first([Some(&account), Some(&balance), None])?);
            transaction.replace([account, balance, (had + change).into()])?;
        }
        Ok(())
    })?;
    if (n + writer) % COMPACTION_PERIOD == 0 {
        // A compaction that fails loses nothing, which the check will show.
        let _ = database.compact();
    }
    Ok(runs - 1)
}

/// Each writer's last acknowledged transaction.
struct Acknowledged(Vec<AtomicI64>);

impl Acknowledged {
    fn new(settings: &Settings) -> Self {
        Self((0..settings.actors.min(MOST_WRITERS)).map(|_| AtomicI64::new(0)).collect())
    }

    /// Has a writer make its next transaction through `commit`. False if that failed.
    fn step(
        &self,
        (writer, random): (i64, &mut Rng),
        recorder: &Recorder,
        commit: impl FnOnce([i64; 3]) -> Option<i64>,
    ) -> bool {
        let (last, began) = (&self.0[writer as usize], Instant::now());
        let conflicts = commit([writer, last.load(Relaxed) + 1, random.i64(0..1000)]);
        last.fetch_add(conflicts.is_some().into(), Relaxed);
        recorder.operation(conflicts.is_some(), conflicts.unwrap_or(0) as u64, began);
        conflicts.is_some()
    }

    /// Checks what was found after a crash, and takes it as the new start.
    fn check(&self, found: &Database, all_are_flushed: bool) -> Result<()> {
        for (writer, acknowledged) in (0i64..).zip(&self.0) {
            let subject = Value::from(writer);
            let count = number(found.first([Some(&subject), Some(&sym!("count").into()), None]));
            let told = acknowledged.swap(count, Relaxed);
            if count > told + 1 || (count < told && all_are_flushed) {
                return Err(format!(
                    "writer {writer} was told of transaction {told}, and the file has {count}"
                )
                .into());
            }
            let entries = found
                .matches([Some(&subject), None, None])
                .filter(|it| it.predicate().is_integer());
            let expected = (1.max(count - WINDOW + 1)..=count).map(|n| entry(writer, n));
            if !entries.map(|fact| fact.to_terms()).eq(expected) {
                return Err(format!(
                    "the file has a part of transaction {count} of writer {writer}"
                )
                .into());
            }
        }
        let balances = found.matches([None, Some(&sym!("balance").into()), None]);
        match balances.map(|fact| number(Some(fact))).sum::<i64>() {
            0 => Ok(()),
            total => Err(format!("the balances add up to {total}, not to 0").into()),
        }
    }
}

pub fn start_node(arguments: &[&str]) -> Result<Handler> {
    let [path, sync] = arguments else { return Err("expected a path and a mode".into()) };
    let (database, mut options) = (Database::new(), Options::default());
    options.sync = if *sync == "interval" { Sync::Interval } else { Sync::Commit };
    database.open(Path::new(path), &options)?;
    let is_stopping = AtomicBool::new(false);
    Ok(Box::new(move |request| {
        let &[writer, n, payee] = request else {
            // A graceful stop, beside which the other writers go on.
            is_stopping.store(true, Relaxed);
            file::close_all().into_iter().next().map_or(Ok(()), Err)?;
            std::thread::sleep(Duration::from_millis(2));
            std::process::exit(0)
        };
        match write(&database, writer, n, payee) {
            Err(_) if is_stopping.load(Relaxed) => Ok(Vec::new()),
            conflicts => Ok(vec![conflicts?]),
        }
    }))
}

fn kill_writers(settings: &Settings, until: Instant) -> Result<Summary> {
    let (folder, recorder) = (tempfile::tempdir()?, Recorder::new("kill -9"));
    let (path, node) = (folder.path().join("crash.facts"), Node::default());
    let (acknowledged, mut random) = (Acknowledged::new(settings), Rng::with_seed(settings.seed));
    let writers = acknowledged.0.len() as u32;
    loop {
        let sync = if random.u8(0..4) == 0 { "interval" } else { "commit" };
        node.start(writers + 1, &["writer", &path.to_string_lossy(), sync].map(String::from))?;
        let commit = |request: [i64; 3]| match node.call(&request) {
            Reply::Done(conflicts) => conflicts.first().copied(),
            Reply::Failed(error) => {
                recorder.violation(error);
                None
            }
            Reply::NotSent | Reply::Lost => None,
        };
        let step =
            |writer, random: &mut Rng| acknowledged.step((writer, random), &recorder, commit);
        let is_graceful = random.u8(0..4) == 0;
        with_clients((writers, random.u64(..)), step, || {
            std::thread::sleep(Duration::from_micros(random.u64(0..30_000)));
            if is_graceful && let Reply::Failed(error) = node.call(&[]) {
                recorder.violation(error);
            }
            node.kill();
            Ok(())
        })?;
        let was_compacting = file::draft_path(&path).exists();
        let kind = if is_graceful { "graceful stops" } else { "kills" };
        recorder.fault(if was_compacting { "kills during a compaction" } else { kind });
        let found = file::read(&path, &Options::default()).map_err(Into::into);
        if let Err(error) = found.and_then(|found| acknowledged.check(&found.database, true)) {
            recorder.violation(error);
        }
        if Instant::now() >= until || !recorder.is_clean() {
            return Ok(recorder.finish());
        }
    }
}

fn break_disks(settings: &Settings, until: Instant) -> Result<Summary> {
    let (path, recorder) = (Path::new("crash.facts"), Recorder::new("simulated disk"));
    let (acknowledged, mut random) = (Acknowledged::new(settings), Rng::with_seed(settings.seed));
    let mut disk = SimulatedDisk::default();
    loop {
        let (database, mut options) = (Database::new(), Options::default());
        // It would tell of each fault that is made here.
        database.on_warning(|_| {});
        options.sync = if random.u8(0..6) == 0 { Sync::Interval } else { Sync::Commit };
        options.disk = Arc::new(disk.clone());
        let (fault, kind) = match random.u8(0..6) {
            4 => (DiskFault::OneError, "single errors"),
            5 => (DiskFault::LastingError, "lasting errors"),
            0 => (DiskFault::FailedFlush, "failed flushes"),
            1 => (DiskFault::Full, "full disks"),
            _ => (DiskFault::PowerLoss, "losses of power with torn writes"),
        };
        let reach = if random.u8(0..8) == 0 { 16 } else { 120 };
        disk.plan(fault, random.u64(0..reach));
        if database.open(path, &options).is_ok() {
            let commit = |[writer, n, payee]: [i64; 3]| write(&database, writer, n, payee).ok();
            let step =
                |writer, random: &mut Rng| acknowledged.step((writer, random), &recorder, commit);
            with_clients((acknowledged.0.len() as u32, random.u64(..)), step, || {
                while !disk.has_struck() {
                    std::thread::sleep(Duration::from_micros(300));
                }
                // Writers go on for a moment, in which a store that ignored the fault would lie.
                std::thread::sleep(Duration::from_micros(random.u64(0..2000)));
                Ok(())
            })?;
        }
        let was_compacting = disk.contents(&file::draft_path(path)).is_some();
        recorder.fault(if was_compacting { "faults during a compaction" } else { kind });
        disk = disk.reboot(random.u64(..));
        let (found, all_are_flushed) = (Database::new(), options.sync == Sync::Commit);
        // A copy, so that the next writer meets the file as the crash left it.
        let copy = SimulatedDisk::default();
        copy.put(path, &disk.contents(path).unwrap_or_default());
        options.disk = Arc::new(copy);
        let opened = found.open(path, &options).map_err(Into::into);
        if let Err(error) = opened.and_then(|_| acknowledged.check(&found, all_are_flushed)) {
            recorder.violation(format_args!("after one of the {kind}: {error}"));
        }
        if Instant::now() >= until || !recorder.is_clean() {
            return Ok(recorder.finish());
        }
    }
}

pub fn run(settings: &Settings) -> Result<Vec<Summary>> {
    let half = || Instant::now() + Duration::from_secs_f64(settings.seconds / 2.0);
    let mut summaries = Vec::from_iter(super::flushes::run()?);
    summaries.extend([kill_writers(settings, half())?, break_disks(settings, half())?]);
    Ok(summaries)
}
