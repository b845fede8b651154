//! From the arguments of a query to its patterns.

use kc3_facts::{Pattern, Term};
use kc3_lang::value::Var;
use kc3_lang::{Fault, Value};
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
}

impl Patterns {
    #[inline]
    pub fn read(state: &State, arguments: &[Value], spelling: Spelling) -> Result<Self, Fault> {
        let mut patterns = Self::default();
        match (spelling, arguments) {
            (Spelling::Tags, [s, p, o, ..]) => patterns.add(state, [s, p, o], true),
            (Spelling::Tuple, [tuple, ..]) => match tuple.as_tuple() {
                Some([s, p, o]) => patterns.add(state, [s, p, o], false),
                _ => return Err(Fault::expected("a pattern `{s, p, o}`", tuple)),
            },
            (Spelling::Join, [list, ..]) => {
                for pattern in list.listed()?.items() {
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
                    items[1..]
                        .chunks(2)
                        .for_each(|pair| patterns.add(state, [items[0], pair[0], pair[1]], false));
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
    fn add(&mut self, state: &State, values: [&Value; 3], are_arguments: bool) {
        let terms = values.map(|value| match (value.as_var(), state.binding(value)) {
            (None, _) => Term::Value(value.clone()),
            (_, Some(bound)) => Term::Value(bound.clone()),
            _ if are_arguments && is_wildcard(value) => Term::Any,
            (Some(variable), _) => {
                let number = self
                    .variables
                    .iter()
                    .position(|other| other.words() == value.words())
                    .unwrap_or_else(|| {
                        self.variables.push(value.clone());
                        self.variables.len() - 1
                    });
                Term::Variable(number as u32, variable.type_name())
            }
        });
        self.terms.push(terms);
    }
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
    let term = |at: usize| Some(&tags[at]).filter(|tag| tag.as_var().is_none());
    Some([term(0), term(1), term(2)])
}
