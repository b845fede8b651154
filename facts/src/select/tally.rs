//! Counts that the index knows: its trees are counted, so a group costs two descents.

use std::sync::atomic::Ordering::Relaxed;

use kc3_lang::{Fault, Value};

use super::batch::VOID;
use super::budget::Budget;
use super::plan::Plan;
use super::query::{Aggregate, Column, Query};
use super::step::Action;
use crate::index::{Edge, Order, View};

/// Groups that are smaller, on average, are counted faster fact by fact.
const FEWEST_PER_GROUP: usize = 48;

/// The cells of the groups, if the query counts one range, as a whole or by its leading variable.
pub(super) fn by_index<'a>(
    query: &Query,
    columns: &[Column],
    plan: &Plan<'a>,
    view: &'a View,
    budget: &Budget,
) -> Result<Option<Vec<Value>>, Fault> {
    let [step] = &plan.steps[..] else { return Ok(None) };
    let Action::Scan(scan) = &step.action else { return Ok(None) };
    let leading = scan.sorted_by().next().flatten();
    let is_never_void = |number: usize| {
        let mut pattern = scan.terms.each_ref().map(|term| term.constant());
        let at = scan.terms.iter().position(|term| term.variable() == Some(number));
        at.inspect(|at| pattern[*at] = Some(&VOID));
        view.matches(pattern).next().is_none()
    };
    let is_known = |column: &Column| match *column {
        Column::Variable(number) => Some(number) == leading,
        Column::Aggregate(aggregate, number) => {
            aggregate == Aggregate::Count && is_never_void(number)
        }
        Column::Solutions => true,
    };
    let is_one_run = view.is_plain() && (scan.order != Order::Spo || scan.keys > 0);
    if !is_one_run || !scan.is_whole_range() || !columns.iter().all(is_known) {
        return Ok(None);
    }
    let Some(mut rest) = scan.spans(view, &[]).pop() else { return Ok(None) };
    let (all, mut cells) = (rest.len(), Vec::new());
    if columns.iter().all(|column| column.variable().is_none()) {
        cells.resize(columns.len(), all.into());
        rest.skip(all);
    }
    while let Some(first) = rest.get(0) {
        let key = first.term(scan.order.positions()[scan.keys]);
        let has_other_forms =
            query.exact_terms && key.as_sym().is_none() && key.as_bytes().is_none();
        if has_other_forms
            || cells.len() / columns.len() > (all - rest.len()) / FEWEST_PER_GROUP + 32
        {
            return Ok(None);
        }
        budget.spend(16)?;
        let bounds = [(Edge::AtLeast, key), (Edge::AtMost, key)];
        let count: usize = view.spans(&scan.probe(&[]), &bounds).map(|span| span.len()).sum();
        cells.extend(columns.iter().map(|it| it.variable().map_or(count.into(), |_| key.clone())));
        rest.skip(count);
    }
    budget.hold(cells.len() * size_of::<Value>())?;
    step.rows.store(all, Relaxed);
    Ok(Some(cells))
}
