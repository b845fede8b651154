//! Queries: single patterns and joins, as cursors that hold no lock.

mod join;
mod nested;
mod small;

use kc3_lang::cast::has_type;
use kc3_lang::{Sym, Value};
use smallvec::SmallVec;

pub(crate) use join::Join;
pub use nested::{Nested, Part};
pub(crate) use small::Solved;

use crate::base::Fact;
use crate::base::limits::STEP_BUDGET;
use crate::index::{Matches, Pattern};

/// One position of a pattern.
#[derive(Clone, Debug)]
pub enum Term {
    Value(Value),
    /// Matches anything.
    Any,
    /// Matches any value of the type, if one is given. All uses of one number match equal values.
    Variable(u32, Option<Sym>),
}

/// The values of a pattern, with everything else left free.
pub(crate) fn constants(terms: &[Term; 3]) -> Pattern<'_> {
    terms.each_ref().map(|term| match term {
        Term::Value(value) => Some(value),
        _ => None,
    })
}

/// Where a query's variables first occur, and what else a match must satisfy.
#[derive(Default)]
pub(crate) struct Variables {
    /// For each variable: its number, pattern and position.
    first_uses: SmallVec<[(u32, u32, u8); 3]>,
    /// The conditions within a pattern that no index checks, by pattern.
    checks: Vec<(usize, Check)>,
}

enum Check {
    HasType(usize, Sym),
    Equal(usize, usize),
}

impl Variables {
    #[inline]
    pub fn of(patterns: &[[Term; 3]]) -> Variables {
        let mut variables = Variables::default();
        for (at, terms) in patterns.iter().enumerate() {
            for (position, term) in terms.iter().enumerate() {
                let Term::Variable(number, of_type) = term else {
                    continue;
                };
                if variables.first_use(*number).is_none() {
                    (variables.first_uses).push((*number, at as u32, position as u8));
                }
                let is_same = |term: &Term| matches!(term, Term::Variable(n, _) if n == number);
                if let Some(earlier) = terms[..position].iter().position(is_same) {
                    variables.checks.push((at, Check::Equal(earlier, position)));
                }
                if let Some(name) = of_type {
                    variables.checks.push((at, Check::HasType(position, *name)));
                }
            }
        }
        variables
    }

    #[inline]
    fn first_use(&self, number: u32) -> Option<(usize, usize)> {
        let (_, at, position) = self.first_uses.iter().find(|first| first.0 == number)?;
        Some((*at as usize, usize::from(*position)))
    }

    #[inline]
    fn accept(&self, pattern: usize, fact: &Fact) -> bool {
        let terms = fact.terms();
        self.checks.iter().all(|(at, check)| {
            *at != pattern
                || match *check {
                    Check::HasType(position, name) => has_type(terms[position], name),
                    Check::Equal(a, b) => terms[a] == terms[b],
                }
        })
    }
}

/// What one bounded step of a cursor came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// The cursor stands on a solution.
    Found,
    /// Much was looked at and nothing found yet: let others run, then step again.
    Paused,
    Done,
}

/// The solutions of a query in one state of the database, whatever is written meanwhile.
pub struct Cursor {
    variables: Variables,
    source: Source,
}

enum Source {
    Single(Matches, Option<Fact>),
    Solved(Solved),
    Join(Box<Join>),
}

impl Cursor {
    #[inline]
    pub(crate) fn single(variables: Variables, matches: Matches) -> Cursor {
        let source = Source::Single(matches, None);
        Cursor { variables, source }
    }

    pub(crate) fn solved(variables: Variables, solved: Solved) -> Cursor {
        Cursor { variables, source: Source::Solved(solved) }
    }

    pub(crate) fn join(variables: Variables, join: Join) -> Cursor {
        let source = Source::Join(Box::new(join));
        Cursor { variables, source }
    }

    #[inline]
    pub fn step(&mut self) -> Step {
        match &mut self.source {
            Source::Join(join) => join.step(&self.variables),
            Source::Solved(solved) => {
                if solved.advance() {
                    Step::Found
                } else {
                    Step::Done
                }
            }
            Source::Single(matches, current) => {
                for _ in 0..STEP_BUDGET {
                    *current = matches.next();
                    match current {
                        None => return Step::Done,
                        Some(fact) if self.variables.accept(0, fact) => return Step::Found,
                        Some(_) => {}
                    }
                }
                Step::Paused
            }
        }
    }

    /// Steps until the next solution, however long that takes. False at the end.
    pub fn advance(&mut self) -> bool {
        loop {
            match self.step() {
                Step::Paused => {}
                step => return step == Step::Found,
            }
        }
    }

    #[inline]
    fn facts(&self) -> &[Option<Fact>] {
        match &self.source {
            Source::Single(_, current) => std::slice::from_ref(current),
            Source::Solved(solved) => solved.solution(),
            Source::Join(join) => join.solution(),
        }
    }

    /// The fact that the last pattern matches in the current solution.
    #[inline]
    pub fn fact(&self) -> Option<&Fact> {
        self.facts().last()?.as_ref()
    }

    /// Each variable with its value in the current solution.
    #[inline]
    pub fn bindings(&self) -> impl Iterator<Item = (u32, &Value)> {
        let facts = self.facts();
        self.variables.first_uses.iter().filter_map(|&(variable, at, position)| {
            Some((variable, facts.get(at as usize)?.as_ref()?.term(usize::from(position))))
        })
    }

    /// The value of a variable in the current solution.
    #[inline]
    pub fn binding(&self, variable: u32) -> Option<&Value> {
        self.bindings().find(|(number, _)| *number == variable).map(|(_, value)| value)
    }
}
