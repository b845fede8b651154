//! What one workload did, in total and over time.

use hdrhistogram::Histogram;
use std::fmt;
use std::time::Duration;

/// Counts for a stretch of a run.
#[derive(Clone)]
pub struct Tally {
    pub committed: u64,
    pub aborted: u64,
    pub conflicts: u64,
    pub elapsed: Duration,
    microseconds: Histogram<u64>,
}

impl Default for Tally {
    fn default() -> Self {
        let microseconds = Histogram::new(2).expect("two significant digits are allowed");
        Self { committed: 0, aborted: 0, conflicts: 0, elapsed: Duration::ZERO, microseconds }
    }
}

impl Tally {
    pub fn record(&mut self, committed: bool, latency: Duration) {
        *if committed { &mut self.committed } else { &mut self.aborted } += 1;
        self.microseconds += latency.as_micros() as u64;
    }

    pub fn per_second(&self, count: u64) -> f64 {
        count as f64 / self.elapsed.as_secs_f64().max(1e-9)
    }

    /// In microseconds.
    pub fn percentile(&self, percent: f64) -> u64 {
        self.microseconds.value_at_percentile(percent)
    }
}

/// One point of the plots.
#[derive(Clone)]
pub struct Sample {
    pub at_seconds: f64,
    pub rate: f64,
    pub conflict_rate: f64,
    /// The 50th and 99th percentiles, in microseconds.
    pub latency: [u64; 2],
}

#[derive(Clone, Default)]
pub struct Summary {
    pub name: String,
    pub total: Tally,
    pub samples: Vec<Sample>,
    pub violations: Vec<String>,
}

impl Summary {
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    /// A run in which nothing was committed has shown nothing.
    pub fn judged(mut self) -> Self {
        if self.total.committed == 0 && self.violations.is_empty() {
            self.violations
                .push(format!("{}: nothing was committed, so nothing was checked", self.name));
        }
        self
    }

    /// Adds the next stretch of the run.
    pub fn add(&mut self, stretch: &Tally) {
        self.total.committed += stretch.committed;
        self.total.aborted += stretch.aborted;
        self.total.conflicts += stretch.conflicts;
        self.total.elapsed += stretch.elapsed;
        self.total.microseconds += &stretch.microseconds;
        self.samples.push(Sample {
            at_seconds: self.total.elapsed.as_secs_f64(),
            rate: stretch.per_second(stretch.committed),
            conflict_rate: stretch.per_second(stretch.conflicts),
            latency: [50.0, 99.0].map(|percent| stretch.percentile(percent)),
        });
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Tally { committed, aborted, conflicts, .. } = self.total;
        let rate = self.total.per_second(committed);
        let [median, high, higher, worst] =
            [50.0, 99.0, 99.9, 100.0].map(|percent| self.total.percentile(percent));
        write!(
            out,
            "{}: {committed} committed ({rate:.0}/s), {aborted} aborted or killed, {conflicts} conflicts; ",
            self.name
        )?;
        write!(out, "latency in µs: p50 {median}, p99 {high}, p99.9 {higher}, max {worst}")
    }
}
