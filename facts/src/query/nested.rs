//! Variables inside the tuples and lists of a pattern.
//!
//! No index knows them. Such a position is asked for as a variable of its own, and each solution is
//! then matched against the parts.

use kc3_lang::cast::has_type;
use kc3_lang::{Value, deep, sym};

use super::{Cursor, Step, Term};
use crate::base::limits::STEP_BUDGET;

/// One position of a pattern, or a piece of one.
pub enum Part {
    Term(Term),
    Tuple(Vec<Part>),
    /// The first items, and last the rest.
    List(Vec<Part>),
}

#[derive(Default)]
pub struct Nested {
    /// The one at index `n` is asked for as the variable `u32::MAX - n`.
    parts: Vec<Part>,
    /// The variables of the current solution that stand only inside parts.
    bound: Vec<(u32, Value)>,
}

impl Nested {
    /// What to ask the indexes for in place of `part`.
    #[inline]
    pub fn term(&mut self, part: Part) -> Term {
        let of_type = match part {
            Part::Term(term) => return term,
            Part::Tuple(_) => sym!("Tuple"),
            Part::List(_) => sym!("List"),
        };
        self.parts.push(part);
        Term::Variable(u32::MAX - (self.parts.len() as u32 - 1), Some(of_type))
    }

    /// [`Cursor::step`], past the solutions that the parts do not fit.
    #[inline]
    pub fn step(&mut self, cursor: &mut Cursor) -> Step {
        if self.parts.is_empty() {
            return cursor.step();
        }
        for _ in 0..STEP_BUDGET {
            match cursor.step() {
                Step::Found => self.bound.clear(),
                other => return other,
            }
            let fits_whole = |(n, part): (u32, &Part)| {
                cursor
                    .binding(u32::MAX - n)
                    .is_some_and(|it| fits(part, it, cursor, &mut self.bound))
            };
            if (0..).zip(&self.parts).all(fits_whole) {
                return Step::Found;
            }
        }
        Step::Paused
    }

    /// [`Cursor::bindings`], with the variables inside the parts.
    #[inline]
    pub fn bindings<'a>(&'a self, cursor: &'a Cursor) -> impl Iterator<Item = (u32, &'a Value)> {
        let highest = u32::MAX - self.parts.len() as u32;
        let outer = cursor.bindings().filter(move |(number, _)| *number <= highest);
        outer.chain(self.bound.iter().map(|(number, value)| (*number, value)))
    }
}

fn fits(part: &Part, value: &Value, cursor: &Cursor, bound: &mut Vec<(u32, Value)>) -> bool {
    let mut inner = |part: &Part, value: &Value| deep(|| fits(part, value, cursor, bound));
    match part {
        Part::Term(Term::Any) => true,
        Part::Term(Term::Value(wanted)) => wanted == value,
        Part::Term(Term::Variable(_, Some(of_type))) if !has_type(value, *of_type) => false,
        Part::Term(Term::Variable(number, _)) => {
            let inside = bound.iter().find(|(other, _)| other == number).map(|(_, value)| value);
            let is_same = cursor.binding(*number).or(inside).map(|earlier| earlier == value);
            is_same.unwrap_or_else(|| {
                bound.push((*number, value.clone()));
                true
            })
        }
        Part::Tuple(parts) => value.as_tuple().is_some_and(|items| {
            items.len() == parts.len()
                && parts.iter().zip(items).all(|(part, item)| inner(part, item))
        }),
        Part::List(parts) => parts.split_last().is_some_and(|(rest, firsts)| {
            let mut items = value.items();
            firsts.iter().all(|part| items.next().is_some_and(|item| inner(part, item)))
                && inner(rest, items.rest())
        }),
    }
}

impl Part {
    /// Takes a tuple or a list apart, if `leaf` finds a variable in it.
    pub fn read<E>(
        value: &Value,
        leaf: &mut impl FnMut(&Value) -> Result<Term, E>,
    ) -> Result<Part, E> {
        let mut read = |item: &Value| deep(|| Part::read(item, leaf));
        let (parts, is_tuple): (Vec<Part>, bool) = match value.as_tuple() {
            Some(items) => (items.iter().map(read).collect::<Result<_, E>>()?, true),
            None if value.as_cons().is_some() => {
                let mut items = value.items();
                let mut parts: Vec<Part> =
                    items.by_ref().map(&mut read).collect::<Result<_, E>>()?;
                parts.push(read(items.rest())?);
                (parts, false)
            }
            None => return leaf(value).map(Part::Term),
        };
        let constant = |part: &Part| match part {
            Part::Term(Term::Value(value)) => Some(value.clone()),
            _ => None,
        };
        Ok(match (parts.iter().map(constant).collect::<Option<Vec<Value>>>(), is_tuple) {
            (Some(values), true) => Part::Term(Term::Value(Value::tuple(values))),
            (Some(mut values), false) => {
                let rest = values.pop().unwrap_or_default();
                Part::Term(Term::Value(Value::list_with_tail(values, rest)))
            }
            (None, true) => Part::Tuple(parts),
            (None, false) => Part::List(parts),
        })
    }
}
