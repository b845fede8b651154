//! Pushes batches of rows through the steps of a plan.

use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashMap;
use kc3_lang::{Fault, Value, deep};
use parking_lot::Mutex;

use super::batch::{Batch, Collector, Flow, Halt};
use super::budget::Budget;
use super::crew::Crew;
use super::path::{Path, Search};
use super::plan::Plan;
use super::step::{Action, Step, filter};
use crate::base::limits::{BATCH_ROWS, SHARED_WORK};
use crate::index::View;

/// A batch of wide rows has fewer of them.
const BATCH_CELLS: usize = 8 * BATCH_ROWS;

static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

/// Rows, and the steps that are left for them.
type Task<'a, 'p> = (&'p [Step<'a>], Batch<'a>);

/// Takes the rows that have passed an inner list of steps. `None` is the collector.
type Then<'t, 'a, 'p, 'w, C> =
    Option<&'t mut dyn FnMut(&mut Worker<'a, 'p, 'w, C>, Batch<'a>) -> Flow>;

struct Worker<'a, 'p, 'w, C> {
    view: &'a View,
    budget: &'a Budget,
    crew: &'w Crew<Task<'a, 'p>>,
    /// Starts the other threads.
    hire: Option<&'w dyn Fn()>,
    collector: C,
    keeps_order: bool,
    /// How many rows a step gathers before it first passes them on.
    first_batch: usize,
    /// By the address of their path.
    searches: HashMap<usize, Search<'a>>,
}

/// The rows that one step is gathering. Each batch may be twice as large as the one before, so
/// that little is wasted when few rows are wanted.
struct Outlet<'a, 'p> {
    steps: &'p [Step<'a>],
    rows: Batch<'a>,
    due: usize,
}

/// Runs a plan, and gives what its threads have collected.
pub(super) fn all<'a, C: Collector<'a>>(
    plan: &Plan<'a>,
    view: &'a View,
    budget: &'a Budget,
    collector: impl Fn() -> C + Sync,
) -> Result<C, Fault> {
    let (crew, parts) = (Crew::new(), Mutex::new(Vec::new()));
    let work = |hire: Option<&dyn Fn()>| {
        let mut worker = Worker {
            view,
            budget,
            crew: &crew,
            hire: hire.filter(|_| plan.enough.is_none() && plan.sorted_keys == 0),
            collector: collector(),
            keeps_order: plan.sorted_keys > 0,
            first_batch: plan.enough.unwrap_or(usize::MAX).max(1),
            searches: HashMap::new(),
        };
        let first = hire.map(|_| ((&plan.steps[..], Batch::unit(plan.width)), crew.begin()));
        let mut tasks = first.into_iter().chain(std::iter::from_fn(|| crew.next()));
        match tasks.try_for_each(|((steps, rows), _shift)| worker.run(steps, rows, &mut None)) {
            Err(Halt::Fault(fault)) => {
                crew.fail();
                Err(fault)
            }
            _ => {
                worker.collector.settle();
                Ok(worker.collector)
            }
        }
    };
    let mut all = std::thread::scope(|scope| {
        work(Some(&|| {
            // A new thread is as nice as the one that starts it. Without it, this one does the work.
            let start = |_: &usize| {
                let help = || {
                    let part = work(None);
                    parts.lock().push(part);
                };
                std::thread::Builder::new()
                    .name("facts-query".into())
                    .spawn_scoped(scope, help)
                    .is_ok()
            };
            crew.make_room(4 * (1..*CORES).filter(start).count());
        }))
    })?;
    let parts: Vec<C> = parts.into_inner().into_iter().collect::<Result<_, Fault>>()?;
    parts.into_iter().try_for_each(|part| all.merge(part))?;
    Ok(all)
}

impl<'a, 'p, 'w, C: Collector<'a>> Worker<'a, 'p, 'w, C> {
    fn run(
        &mut self,
        steps: &'p [Step<'a>],
        mut rows: Batch<'a>,
        then: &mut Then<'_, 'a, 'p, 'w, C>,
    ) -> Flow {
        self.budget.spend(rows.len())?;
        if self.crew.has_failed() {
            return Err(Halt::Enough);
        }
        let Some(step) = steps.first() else {
            return match then {
                Some(then) => then(self, rows),
                None => self.collector.take(&rows),
            };
        };
        let due = self.first_batch.min(most_rows(&rows));
        let mut out = Outlet { steps, rows: Batch::new(rows.width(), 0), due };
        match &step.action {
            Action::Scan(scan) => {
                out.rows = Batch::new(rows.width(), rows.len().max(16).min(due));
                scan.run(self.view, self.budget, &rows, |at, fact| {
                    scan.bind(out.rows.push(rows.row(at), rows.origins[at]), fact);
                    self.pass_if_due(&mut out, then)
                })?
            }
            Action::Each(number, values) => {
                for (row, origin) in rows.rows().zip(&rows.origins) {
                    for value in *values {
                        out.rows.push(row, *origin)[*number] = value;
                        self.pass_if_due(&mut out, then)?;
                    }
                }
            }
            Action::Filter(clause, bound) => {
                filter(clause, bound, &mut rows);
                out.rows = rows;
            }
            Action::Path(path) => self.paths(path, &rows, &mut out, then)?,
            Action::Not(inner) => {
                let is_solved = self.solved(inner, &rows)?;
                rows.retain(|at, _| !is_solved[at]);
                out.rows = rows;
            }
            Action::Optional(_) | Action::Or(_) if self.keeps_order && rows.len() > 1 => {
                (0..rows.len()).try_for_each(|at| self.run(steps, rows.only(at), then))?
            }
            Action::Optional(inner) => {
                let (mut numbered, mut is_solved) = (rows.clone(), vec![false; rows.len()]);
                numbered.origins = (0..rows.len() as u32).collect();
                let mut solution = |worker: &mut Self, mut found: Batch<'a>| {
                    for origin in &mut found.origins {
                        is_solved[*origin as usize] = true;
                        *origin = rows.origins[*origin as usize];
                    }
                    worker.pass(steps, found, then)
                };
                deep(|| self.run(inner, numbered, &mut Some(&mut solution)))?;
                rows.retain(|at, _| !is_solved[at]);
                out.rows = rows;
            }
            Action::Or(branches) => {
                let mut solution = |worker: &mut Self, found| worker.pass(steps, found, then);
                for branch in branches {
                    deep(|| self.run(branch, rows.clone(), &mut Some(&mut solution)))?;
                }
            }
        }
        self.pass(steps, out.rows, then)
    }

    #[inline]
    fn pass_if_due(
        &mut self,
        out: &mut Outlet<'a, 'p>,
        then: &mut Then<'_, 'a, 'p, 'w, C>,
    ) -> Flow {
        if out.rows.len() < out.due {
            return Ok(());
        }
        out.due = most_rows(&out.rows).min(out.due * 2);
        let next = Batch::new(out.rows.width(), out.due);
        self.pass(out.steps, std::mem::replace(&mut out.rows, next), then)
    }

    /// Sends what the first of `steps` gives through the others, here or on another thread.
    fn pass(
        &mut self,
        steps: &'p [Step<'a>],
        rows: Batch<'a>,
        then: &mut Then<'_, 'a, 'p, 'w, C>,
    ) -> Flow {
        if rows.is_empty() {
            return Ok(());
        }
        steps[0].rows.fetch_add(rows.len(), Relaxed);
        let mut task = Some((&steps[1..], rows));
        if then.is_none() {
            self.hire.take_if(|_| self.budget.work() > SHARED_WORK).inspect(|hire| hire());
            task = task.and_then(|task| self.crew.offer(task));
        }
        task.map_or(Ok(()), |(steps, rows)| deep(|| self.run(steps, rows, then)))
    }

    fn paths(
        &mut self,
        path: &'p Path<'a>,
        rows: &Batch<'a>,
        out: &mut Outlet<'a, 'p>,
        then: &mut Then<'_, 'a, 'p, 'w, C>,
    ) -> Flow {
        let address = std::ptr::from_ref(path).addr();
        let (mut search, [start, end]) = (self.searches.remove(&address), path.ends());
        let binds = [start.variable().filter(|_| path.starts.is_some()), end.variable()];
        let flow = rows.rows().zip(&rows.origins).try_for_each(|(row, origin)| {
            path.run(
                (self.view, self.budget),
                row,
                &mut search,
                |from: &'a Value, to: &'a Value| {
                    let new = out.rows.push(row, *origin);
                    binds[0].inspect(|number| new[*number] = from);
                    binds[1].inspect(|number| new[*number] = to);
                    self.pass_if_due(out, then)
                },
            )
        });
        self.searches.extend(search.map(|search| (address, search)));
        flow
    }

    /// For each row, whether the steps have a solution.
    fn solved(&mut self, steps: &'p [Step<'a>], rows: &Batch<'a>) -> Flow<Vec<bool>> {
        let mut is_solved = vec![false; rows.len()];
        if let [step @ Step { action: Action::Scan(scan), .. }] = steps {
            scan.run(self.view, self.budget, rows, |at, _| {
                is_solved[at] = true;
                Ok(())
            })?;
            step.rows.fetch_add(is_solved.iter().filter(|is| **is).count(), Relaxed);
            return Ok(is_solved);
        }
        let first_batch = std::mem::replace(&mut self.first_batch, 1);
        for (at, is_solved) in is_solved.iter_mut().enumerate() {
            match deep(|| self.run(steps, rows.only(at), &mut Some(&mut |_, _| Err(Halt::Enough))))
            {
                Err(Halt::Enough) => *is_solved = true,
                flow => flow?,
            }
        }
        self.first_batch = first_batch;
        Ok(is_solved)
    }
}

fn most_rows(batch: &Batch) -> usize {
    (BATCH_CELLS / batch.width()).clamp(1, BATCH_ROWS)
}
