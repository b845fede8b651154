//! How many rows a step will give. The indexes count any range in two descents, so the planner
//! keeps no statistics: it takes a few real rows through the steps that it has chosen.

use super::batch::{Batch, Flow, Halt};
use super::budget::Budget;
use super::path::Path;
use super::query::Clause;
use super::scan::Scan;
use super::scope::{Set, mentioned, possible};
use super::step::filter;
use crate::base::Fact;
use crate::index::{Span, View};
use kc3_lang::Value;

const SAMPLE_ROWS: usize = 12;
/// What share of the rows a condition is taken to keep, if it cannot be tried.
pub(super) const UNKNOWN_SHARE: f64 = 0.5;

/// What is known of the rows after some steps.
#[derive(Clone)]
pub(super) struct Estimate<'a> {
    pub bound: Set,
    pub rows: f64,
    /// In look-ups.
    pub cost: f64,
    sample: Batch<'a>,
    /// The variables that have real values in the sample.
    sampled: Set,
}

/// Positions among `total`, spread over all but in step with no period of the data.
fn spread(total: usize, count: usize) -> impl Iterator<Item = usize> {
    let count = count.min(total);
    (0..count).map(move |at| {
        let (start, end) = (at * total / count, (at + 1) * total / count);
        start + ((at as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize % (end - start)
    })
}

fn total(spans: &[Span]) -> usize {
    spans.iter().map(Span::len).sum()
}

fn pick<'a>(spans: &[Span<'a>], mut at: usize) -> Option<&'a Fact> {
    let span =
        spans.iter().find(|span| at.checked_sub(span.len()).map(|rest| at = rest).is_none())?;
    span.get(at)
}

/// A sample that finds nothing shows only that little is there.
fn share(found: usize, tried: usize) -> f64 {
    (found as f64).max(0.5) / tried.max(1) as f64
}

impl<'a> Estimate<'a> {
    pub fn new(width: usize) -> Estimate<'a> {
        let (bound, sampled) = Default::default();
        Estimate { bound, rows: 1.0, cost: 0.0, sample: Batch::unit(width), sampled }
    }

    fn can_try(&self, mut inputs: impl Iterator<Item = usize>) -> bool {
        !self.sample.is_empty() && inputs.all(|number| self.sampled.has(number))
    }

    /// The matches for each row.
    pub fn fan_out(&self, scan: &Scan<'a>, view: &'a View, budget: &Budget) -> Flow<f64> {
        let mut blank = Batch::unit(self.sample.width());
        if scan.inputs().next().is_none() {
            return Ok(share(total(&scan.spans(view, blank.row(0))), 1));
        }
        budget.spend(SAMPLE_ROWS * 8)?;
        if self.can_try(scan.inputs()) {
            let found = self.sample.rows().map(|row| total(&scan.spans(view, row))).sum();
            return Ok(share(found, self.sample.len()));
        }
        // The rows are taken to be like the pattern's own facts.
        let all: Vec<Span> = view.spans(&scan.constants(), &[]).collect();
        let (mut found, mut tried) = (0, 0);
        for fact in spread(total(&all), SAMPLE_ROWS).filter_map(|at| pick(&all, at)) {
            blank.retain(|_, row| {
                scan.joined().for_each(|(at, number)| row[number] = fact.term(at));
                found += view.spans(&scan.probe(row), &[]).map(|span| span.len()).sum::<usize>();
                true
            });
            tried += 1;
        }
        Ok(share(found, tried) * if scan.bounds.is_empty() { 1.0 } else { UNKNOWN_SHARE })
    }

    /// The ends that a path reaches from each row.
    pub fn reach(&self, path: &Path<'a>, view: &'a View, budget: &'a Budget) -> Flow<f64> {
        const FOLLOWED: usize = 32;
        let edges = view.spans(&path.hop.constants(), &[]).map(|span| span.len()).sum::<usize>();
        let inputs = [path.ends()[0], &path.terms[1]].into_iter().filter_map(|it| it.variable());
        let row = self.sample.rows().next().filter(|_| self.can_try(inputs));
        let (mut found, many) = (0, edges.max(1) as f64);
        match row {
            _ if path.starts.is_some() => return Ok(many * if path.has_goal { 2.0 } else { 8.0 }),
            _ if path.has_goal => return Ok(1.0),
            None => return Ok(many.sqrt()),
            Some(row) => {
                let count = |_, _| {
                    found += 1;
                    if found < FOLLOWED { Ok(()) } else { Err(Halt::Enough) }
                };
                match path.run((view, budget), row, &mut None, count) {
                    Err(Halt::Enough) => return Ok(many / 2.0),
                    outcome => outcome?,
                }
            }
        }
        Ok(share(found, 1))
    }

    /// Notes a step that gives so many rows for each, and binds what the sample cannot show.
    pub fn pass(&mut self, fan_out: f64, binds: impl Iterator<Item = usize>) {
        const ROWS_PER_LOOK_UP: f64 = 8.0;
        self.cost += self.rows * (1.0 + fan_out / ROWS_PER_LOOK_UP);
        self.rows = (self.rows * fan_out).clamp(1e-9, 1e100);
        self.bound.extend(binds);
    }

    /// Takes the sample through a scan.
    pub fn follow(&mut self, scan: &Scan<'a>, view: &'a View) {
        if !self.can_try(scan.inputs()) {
            return;
        }
        let spans: Vec<_> = self.sample.rows().map(|row| scan.spans(view, row)).collect();
        let mut next = Batch::new(self.sample.width(), SAMPLE_ROWS);
        let (mut at, mut passed) = (0, 0);
        for position in spread(spans.iter().map(|spans| total(spans)).sum(), SAMPLE_ROWS) {
            while position >= passed + total(&spans[at]) {
                (at, passed) = (at + 1, passed + total(&spans[at]));
            }
            let row = self.sample.row(at);
            if let Some(fact) =
                pick(&spans[at], position - passed).filter(|it| scan.accepts(row, it))
            {
                scan.bind(next.push(row, 0), fact);
            }
        }
        self.sample = next;
        let free = (0..3).filter(|at| !scan.known[*at]);
        self.sampled.extend(free.filter_map(|at| scan.terms[at].variable()));
    }

    /// Notes a step that gives a variable each of some values.
    pub fn each(&mut self, number: usize, values: &'a [Value]) {
        let mut next = Batch::new(self.sample.width(), SAMPLE_ROWS);
        for at in spread(self.sample.len() * values.len(), SAMPLE_ROWS) {
            next.push(self.sample.row(at / values.len()), 0)[number] = &values[at % values.len()];
        }
        self.sample = next;
        self.sampled.extend([number]);
        self.rows *= values.len() as f64;
        self.bound.extend([number]);
    }

    pub fn filter(&mut self, clause: &'a Clause) {
        let (tried, binds) = (self.sample.len(), possible(clause).without(&self.bound));
        if self.can_try(mentioned(clause).without(&binds).iter()) {
            filter(clause, &self.bound, &mut self.sample);
            self.rows *= share(self.sample.len(), tried);
            self.sampled.extend(binds.iter());
        } else {
            self.rows *= UNKNOWN_SHARE;
        }
        self.bound.extend(binds.iter());
    }
}
