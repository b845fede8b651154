//! Stress tests that break things: real processes that are killed, paused and cut off.

pub mod cluster;
pub mod crash;
mod flushes;
pub mod nats;
pub mod node;
pub mod nodes;
pub mod proxy;
pub mod replication;
pub mod simulated;

use crate::Result;
use crate::summary::{Summary, Tally};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

const SAMPLE: Duration = Duration::from_millis(250);
/// How long a system may take to recover once every fault is healed.
const RECOVERY: Duration = Duration::from_secs(90);
const MOST_VIOLATIONS: usize = 10;

/// Collects what clients do and which faults strike.
pub struct Recorder(Mutex<Record>);

struct Record {
    summary: Summary,
    stretch: Tally,
    stretch_began: Instant,
    faults: BTreeMap<&'static str, u64>,
}

impl Recorder {
    pub fn new(name: &str) -> Self {
        let (summary, stretch) = (Summary::new(name), Tally::default());
        Self(Mutex::new(Record {
            summary,
            stretch,
            stretch_began: Instant::now(),
            faults: BTreeMap::new(),
        }))
    }

    pub fn operation(&self, committed: bool, conflicts: u64, began: Instant) {
        let mut record = self.0.lock();
        record.stretch.record(committed, began.elapsed());
        record.stretch.conflicts += conflicts;
        if record.stretch_began.elapsed() >= SAMPLE {
            record.end_stretch();
        }
    }

    fn fault(&self, kind: &'static str) {
        self.faults(kind, 1);
    }

    fn faults(&self, kind: &'static str, count: u64) {
        *self.0.lock().faults.entry(kind).or_default() += count;
    }

    pub fn violation(&self, text: impl std::fmt::Display) {
        let summary = &mut self.0.lock().summary;
        if summary.violations.len() < MOST_VIOLATIONS {
            summary.violations.push(format!("{}: {text}", summary.name));
        }
    }

    pub fn is_clean(&self) -> bool {
        self.0.lock().summary.violations.is_empty()
    }

    /// Prints the totals.
    pub fn finish(self) -> Summary {
        let mut record = self.0.into_inner();
        record.end_stretch();
        println!("{}", record.summary);
        let kinds: Vec<String> =
            record.faults.iter().map(|(kind, count)| format!("{count} {kind}")).collect();
        if !kinds.is_empty() {
            println!("  {} faults: {}", record.faults.values().sum::<u64>(), kinds.join(", "));
        }
        record.summary
    }
}

impl Record {
    fn end_stretch(&mut self) {
        self.stretch.elapsed = std::mem::replace(&mut self.stretch_began, Instant::now()).elapsed();
        self.summary.add(&std::mem::take(&mut self.stretch));
    }
}

/// Runs `step(client, random)` over and over on a thread for each client, while `meanwhile` runs.
/// A client stops when its step gives false.
pub fn with_clients<T>(
    (clients, seed): (u32, u64),
    step: impl Fn(i64, &mut fastrand::Rng) -> bool + Sync,
    meanwhile: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let (stop, mut seeds) = (AtomicBool::new(false), fastrand::Rng::with_seed(seed));
    std::thread::scope(|scope| {
        let start = |client: u32| {
            let (mut random, step, stop) = (seeds.fork(), &step, &stop);
            let work = move || while !stop.load(Relaxed) && step(client.into(), &mut random) {};
            std::thread::Builder::new().spawn_scoped(scope, work).map(drop)
        };
        let outcome =
            (0..clients).try_for_each(start).map_err(Into::into).and_then(|()| meanwhile());
        stop.store(true, Relaxed);
        outcome
    })
}

/// Asks until there is an answer, for as long as a recovery may take.
pub fn eventually<T>(mut ask: impl FnMut() -> Option<T>) -> Option<T> {
    let deadline = Instant::now() + RECOVERY;
    loop {
        match ask() {
            None if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(30)),
            answer => return answer,
        }
    }
}
