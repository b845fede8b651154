//! `Facts.query` and `Facts.explain`.

use super::database;
use super::query::read;
use kc3_facts::select::{Budget, Query};
use kc3_facts::{Transaction, View};
use kc3_lang::limits::{BYTES, LIST_CELL_BYTES};
use kc3_lang::{Fault, FaultKind, Value};
use kc3_vm::{Context, Outcome, Stop};
use std::sync::Arc;

/// Facts and rows that a query may look at in its actor's turn. A longer one starts again elsewhere.
const WORK_IN_TURN: usize = 4000;

type Form = fn(&Query, &View, &Budget) -> Result<Value, Fault>;

/// Stops the query when its actor no longer waits for it.
struct Running(Arc<Budget>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

pub(super) fn query(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    run(cx, arguments, |query, view, budget| {
        let answer = query.run(view, budget)?;
        budget.hold(answer.len() * (query.find.len() + 1) * LIST_CELL_BYTES)?;
        Ok(answer.into_list())
    })
}

pub(super) fn explain(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    run(cx, arguments, |query, view, budget| {
        let steps = query.explain(view, budget)?.into_iter();
        Ok(Value::list(
            steps.map(|it| Value::map_of([("step", it.step.into()), ("rows", it.rows.into())])),
        ))
    })
}

/// The arguments are the database, the query and, in a call by name, the caller's variables.
fn run(cx: &mut Context<'_, '_>, arguments: &[Value], form: Form) -> Outcome {
    let database = database(&arguments[0])?;
    let name = |variable: &Value| {
        let mut found = None;
        arguments.get(2)?.as_map()?.for_each(|name, value| {
            found = found.or(name.as_sym().filter(|_| value.words() == variable.words()));
        });
        found
    };
    let query = Query::from_value(&arguments[1], &|it| cx.state.binding(it).cloned(), &name)?;
    let query = Arc::new(query);
    let own = || {
        let query = query.clone();
        move |it: &mut Transaction| it.view(&query.patterns())
    };
    let committed = || database.snapshot().into();
    let view = read(cx, database, committed, |it| it.view(&query.patterns()), own)?;
    let brief = Budget::new(None, BYTES.get()).for_work(WORK_IN_TURN);
    let outcome = form(&query, &view, &brief);
    cx.charge(200 + 4 * brief.work());
    if !outcome.as_ref().is_err_and(|fault| fault.is(FaultKind::Interrupt)) {
        return Ok(outcome?);
    }
    let running = Running(Arc::new(Budget::new(None, BYTES.get())));
    let budget = running.0.clone();
    let job = kc3_scheduler::compute(move || form(&query, &view, &budget));
    Err(Stop::future(async move {
        let _running = running;
        job.await
    }))
}
