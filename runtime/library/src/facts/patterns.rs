//! From the arguments of a query to its patterns.

use kc3_facts::{Nested, Part, Pattern, Term};
use kc3_lang::value::{Kind, Var};
use kc3_lang::{Fault, Value, deep};
use kc3_vm::State;
use kc3_vm::arguments::Argument;
use smallvec::SmallVec;

/// How the patterns are written among the arguments.
#[derive(Clone, Copy)]
pub(super) enum Spelling {
    Tags,
    Tuple,
    Join,
}

#[derive(Default)]
pub(super) struct Patterns {
    pub terms: SmallVec<[[Term; 3]; 1]>,
    /// By their numbers.
    pub variables: SmallVec<[Value; 3]>,
    pub nested: Nested,
}

impl Patterns {
    #[inline]
    pub fn read(state: &State, arguments: &[Value], spelling: Spelling) -> Result<Self, Fault> {
        let mut patterns = Self::default();
        match (spelling, arguments) {
            (Spelling::Tags, [s, p, o, ..]) => patterns.add(state, [s, p, o], true)?,
            (Spelling::Tuple, [tuple, ..]) => match tuple.as_tuple() {
                Some([s, p, o]) => patterns.add(state, [s, p, o], false)?,
                _ => return Err(Fault::expected("a pattern `{s, p, o}`", tuple)),
            },
            (Spelling::Join, [list, ..]) => {
                for pattern in list.all_items()? {
                    let items: SmallVec<[&Value; 5]> = pattern
                        .as_tuple()
                        .unwrap_or_default()
                        .iter()
                        .chain(pattern.items())
                        .collect();
                    if items.len() < 3 || items.len().is_multiple_of(2) {
                        return Err(Fault::expected(
                            "a pattern `[s, p, o]`, or `[s, p, o, p2, o2]`",
                            pattern,
                        ));
                    }
                    items[1..].chunks(2).try_for_each(|pair| {
                        patterns.add(state, [items[0], pair[0], pair[1]], false)
                    })?;
                }
                if patterns.terms.is_empty() {
                    return Err(Fault::expected("at least one pattern", list));
                }
                kc3_lang::limits::NESTING.check(patterns.terms.len())?;
            }
            _ => {
                return Err(Fault::new(
                    kc3_lang::FaultKind::NoClause,
                    "a pattern has a subject, a predicate and an object",
                ));
            }
        }
        Ok(patterns)
    }

    #[inline]
    fn add(
        &mut self,
        state: &State,
        values: [&Value; 3],
        are_arguments: bool,
    ) -> Result<(), Fault> {
        let mut terms = [const { Term::Any }; 3];
        for (term, value) in terms.iter_mut().zip(values) {
            match value.as_var() {
                Some(_) if are_arguments && is_wildcard(value) => {}
                None if holds_variable(value) => {
                    check_depth(value, 0)?;
                    let part =
                        Part::read(value, &mut |leaf| Ok::<_, Fault>(self.term(state, leaf)))?;
                    *term = self.nested.term(part);
                }
                _ => *term = self.term(state, value),
            }
        }
        self.terms.push(terms);
        Ok(())
    }

    #[inline]
    fn term(&mut self, state: &State, value: &Value) -> Term {
        match (value.as_var(), state.binding(value)) {
            (None, _) => Term::Value(value.clone()),
            (_, Some(bound)) => Term::Value(bound.clone()),
            (Some(variable), _) => {
                let known = self.variables.iter().position(|other| other.words() == value.words());
                let number = known.unwrap_or_else(|| {
                    self.variables.push(value.clone());
                    self.variables.len() - 1
                });
                Term::Variable(number as u32, variable.type_name())
            }
        }
    }
}

fn any_part(value: &Value, mut test: impl FnMut(&Value) -> bool) -> bool {
    if let Some(items) = value.as_tuple() {
        return items.iter().any(test);
    }
    let mut items = value.items();
    value.as_cons().is_some() && (items.any(&mut test) || test(items.rest()))
}

/// Whether it is a variable, or has one in its tuples and lists.
#[inline]
pub(super) fn holds_variable(value: &Value) -> bool {
    holds(value, &|_| true)
}

/// The same, for a variable that has no value.
#[inline(always)]
pub(super) fn holds_unset(state: &State, value: &Value) -> bool {
    value.is_heap() && holds(value, &|variable| state.binding(variable).is_none())
}

#[inline]
fn holds(value: &Value, is_wanted: &dyn Fn(&Value) -> bool) -> bool {
    /// A value whose parts are shared can be far larger than the memory, and is no pattern.
    const MOST_PARTS: usize = 100_000;
    fn search(value: &Value, is_wanted: &dyn Fn(&Value) -> bool, left: &mut usize) -> bool {
        *left = left.saturating_sub(1);
        *left == 0
            || match value.kind() {
                Kind::Var => is_wanted(value),
                Kind::Tuple | Kind::Cons => {
                    deep(|| any_part(value, |part| search(part, is_wanted, left)))
                }
                _ => false,
            }
    }
    let mut left = MOST_PARTS;
    value.is_heap() && search(value, is_wanted, &mut left) && left > 0
}

/// Bounds the recursion in dropping the parts of a pattern.
fn check_depth(value: &Value, depth: usize) -> Result<(), Fault> {
    let mut outcome = kc3_lang::limits::NESTING.check(depth);
    if outcome.is_ok() {
        any_part(value, |part| {
            outcome = deep(|| check_depth(part, depth + 1));
            outcome.is_err()
        });
    }
    outcome
}

/// Whether an argument is a `?` that nothing else holds, and so can never be read.
#[inline]
fn is_wildcard(argument: &Value) -> bool {
    let is_free = |variable: &Var| variable.type_name().is_none() && variable.get().is_none();
    argument.as_var().is_some_and(is_free) && argument.is_unique()
}

/// The pattern of a subject, a predicate and an object, if an index answers it with no further checks.
#[inline]
pub(super) fn plain<'a>(state: &State, tags: &'a mut [Value]) -> Option<Pattern<'a>> {
    let tags: &mut [Value; 3] = tags.try_into().ok()?;
    for tag in tags.iter_mut().filter(|tag| tag.as_var().is_some() && !is_wildcard(tag)) {
        *tag = state.binding(tag).filter(|bound| bound.as_var().is_none())?.clone();
    }
    if tags.iter().any(|tag| tag.as_var().is_none() && holds_variable(tag)) {
        return None;
    }
    let term = |at: usize| Some(&tags[at]).filter(|tag| tag.as_var().is_none());
    Some([term(0), term(1), term(2)])
}
