//! The steps of a plan.

use std::sync::atomic::AtomicUsize;

use kc3_lang::cast::has_type;
use kc3_lang::{Value, deep};

use super::batch::Batch;
use super::path::Path;
use super::query::Clause;
use super::scan::Scan;
use super::scope::Set;
use crate::query::{Part, Term};

pub(super) struct Step<'a> {
    pub action: Action<'a>,
    /// Those that have come out of it.
    pub rows: AtomicUsize,
}

pub(super) enum Action<'a> {
    Scan(Box<Scan<'a>>),
    /// Gives a variable each of some values, for the next scan to look up.
    Each(usize, &'a [Value]),
    /// Keeps the rows for which a clause holds, given what is bound before it.
    Filter(&'a Clause, Set),
    Path(Box<Path<'a>>),
    Not(Vec<Step<'a>>),
    Optional(Vec<Step<'a>>),
    Or(Vec<Vec<Step<'a>>>),
}

impl<'a> From<Action<'a>> for Step<'a> {
    fn from(action: Action<'a>) -> Step<'a> {
        Step { action, rows: AtomicUsize::new(0) }
    }
}

/// Applies a clause that reads no facts.
pub(super) fn filter<'a>(clause: &'a Clause, bound: &Set, rows: &mut Batch<'a>) {
    match clause {
        Clause::Compare(relation, a, b) => {
            rows.retain(|_, row| relation.holds(a.of(row), b.of(row)))
        }
        Clause::In(item, values) => {
            rows.retain(|_, row| values.binary_search(item.of(row)).is_ok())
        }
        Clause::Test(test) => rows.retain(|_, row| (test.holds)(row)),
        Clause::Unpack(whole, part) => {
            rows.retain(|_, row| unpack(part, row[*whole], row, &mut bound.clone()))
        }
        _ => unreachable!("the planner makes other steps of the other clauses"),
    }
}

fn unpack<'a>(part: &Part, value: &'a Value, row: &mut [&'a Value], bound: &mut Set) -> bool {
    let mut inner = |part: &Part, value: &'a Value| deep(|| unpack(part, value, row, bound));
    match part {
        Part::Term(Term::Any) => true,
        Part::Term(Term::Value(wanted)) => wanted == value,
        Part::Term(Term::Variable(_, Some(of_type))) if !has_type(value, *of_type) => false,
        Part::Term(Term::Variable(number, _)) => {
            let number = *number as usize;
            if !bound.has(number) {
                bound.extend([number]);
                row[number] = value;
            }
            row[number] == value
        }
        Part::Tuple(parts) => value.as_tuple().is_some_and(|items| {
            items.len() == parts.len() && parts.iter().zip(items).all(|(part, it)| inner(part, it))
        }),
        Part::List(parts) => parts.split_last().is_some_and(|(rest, firsts)| {
            let mut items = value.items();
            firsts.iter().all(|part| items.next().is_some_and(|item| inner(part, item)))
                && inner(rest, items.rest())
        }),
    }
}
