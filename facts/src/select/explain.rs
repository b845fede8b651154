//! A plan in words.

use std::sync::atomic::Ordering::Relaxed;

use kc3_lang::print::brief;

use super::plan::Plan;
use super::query::{Clause, Operand, Query, Relation};
use super::scan::Scan;
use super::step::{Action, Step};
use crate::index::Edge;

/// One step of a plan that has run.
#[non_exhaustive]
pub struct Explained {
    /// Two spaces lead it for each step that it is inside.
    pub step: String,
    /// How many came out of it.
    pub rows: usize,
}

pub(super) fn steps(query: &Query, plan: &Plan, rows: usize) -> Vec<Explained> {
    let mut lines = Vec::new();
    describe(query, &plan.steps, 0, &mut lines);
    let mut last: Vec<String> = Vec::new();
    last.extend(query.is_grouped().then(|| "group".into()));
    last.extend(query.distinct.then(|| "drop repeats".into()));
    last.extend((plan.sorted_keys < query.order.len()).then(|| "sort".into()));
    last.extend((query.offset > 0).then(|| format!("skip {}", query.offset)));
    last.extend(query.limit.map(|limit| format!("take {limit}")));
    last.push(format!("find [{}]", query.header().join(", ")));
    lines.push(Explained { step: last.join(", "), rows });
    lines
}

fn describe(query: &Query, steps: &[Step], depth: usize, lines: &mut Vec<Explained>) {
    let indent = "  ".repeat(depth);
    for step in steps {
        let text = match &step.action {
            Action::Scan(scan) => of_scan(query, scan),
            Action::Each(number, values) => {
                format!("try {} values of {}", values.len(), query.name(*number))
            }
            Action::Filter(clause, _) => of_filter(query, clause),
            Action::Path(path) => {
                let way = if path.is_backward { " backward" } else { "" };
                format!("follow {}{way}", pattern(query, path.terms))
            }
            Action::Not(_) => "not".into(),
            Action::Optional(_) => "optional".into(),
            Action::Or(_) => "or".into(),
        };
        lines.push(Explained { step: format!("{indent}{text}"), rows: step.rows.load(Relaxed) });
        match &step.action {
            Action::Not(inner) | Action::Optional(inner) => {
                describe(query, inner, depth + 1, lines)
            }
            Action::Or(branches) => {
                for branch in branches {
                    let rows = branch.last().map_or(0, |last| last.rows.load(Relaxed));
                    lines.push(Explained { step: format!("{indent}  branch"), rows });
                    describe(query, branch, depth + 2, lines);
                }
            }
            _ => {}
        }
    }
}

fn shown(query: &Query, operand: &Operand) -> String {
    match operand {
        Operand::Value(value) => brief(value),
        Operand::Variable(number) => query.name(*number),
    }
}

fn pattern(query: &Query, terms: &[Operand; 3]) -> String {
    format!("[{}]", terms.each_ref().map(|term| shown(query, term)).join(", "))
}

fn of_scan(query: &Query, scan: &Scan) -> String {
    let verb = match scan.joined().next() {
        _ if scan.table.is_made() => "hash",
        Some(_) => "look up",
        None => "scan",
    };
    let mut text = format!("{verb} {}", pattern(query, &scan.terms));
    text.push_str(if scan.is_backward { " backward" } else { "" });
    for (edge, limit) in &scan.bounds {
        let sign = match edge {
            Edge::Below => "<",
            Edge::AtMost => "<=",
            Edge::Above => ">",
            Edge::AtLeast => ">=",
            Edge::Exactly => "==",
            Edge::Prefix => "prefix",
        };
        let own = shown(query, &scan.terms[scan.order.positions()[scan.keys]]);
        text.push_str(&format!(", {own} {sign} {}", shown(query, limit)));
    }
    text
}

fn of_filter(query: &Query, clause: &Clause) -> String {
    match clause {
        Clause::Compare(relation, a, b) => {
            let sign = Relation::NAMES[*relation as usize].0;
            format!("keep {} {sign} {}", shown(query, a), shown(query, b))
        }
        Clause::In(item, values) => match &values[..] {
            [value] => format!("keep {} == {}", shown(query, item), brief(value)),
            _ => format!("keep {} in {} values", shown(query, item), values.len()),
        },
        Clause::Test(test) => format!("keep {}", test.label),
        Clause::Unpack(whole, _) => format!("take {} apart", query.name(*whole)),
        _ => unreachable!("the planner makes other steps of the other clauses"),
    }
}
