//! Joins that look at few facts, solved at once by single reads.
//!
//! They need no snapshot, which takes every stripe's lock. In a transaction they depend only on
//! the patterns that they came to read, so they conflict with less.

use super::{Term, Variables};
use crate::base::limits::SMALL_JOIN;
use crate::base::{Fact, Result};
use crate::index::{Matches, Pattern};

/// The solutions of a join, each a fact for each pattern.
pub(crate) struct Solved {
    facts: Vec<Option<Fact>>,
    width: usize,
    /// The end of the current solution.
    end: usize,
}

struct Solver<'a, R> {
    patterns: &'a [[Term; 3]],
    variables: &'a Variables,
    read: R,
    chosen: Vec<Fact>,
    found: Vec<Option<Fact>>,
    steps_left: usize,
}

impl<R: FnMut(Pattern) -> Result<Matches>> Solver<'_, R> {
    /// Tries the matches of the next pattern. False if the join is not small.
    fn extend(&mut self) -> Result<bool> {
        let at = self.chosen.len();
        let Some(terms) = self.patterns.get(at) else {
            self.found.extend(self.chosen.iter().cloned().map(Some));
            return Ok(true);
        };
        let pattern = terms.each_ref().map(|term| match term {
            Term::Value(value) => Some(value),
            Term::Any => None,
            Term::Variable(number, _) => {
                let (first, position) = self.variables.first_use(*number)?;
                Some(self.chosen.get(first)?.term(position))
            }
        });
        let matches = (self.read)(pattern)?;
        if matches.most() >= self.steps_left {
            return Ok(false);
        }
        self.steps_left -= 1 + matches.most();
        for fact in matches.filter(|fact| self.variables.accept(at, fact)) {
            self.chosen.push(fact);
            if !self.extend()? {
                return Ok(false);
            }
            self.chosen.pop();
        }
        Ok(true)
    }
}

impl Solved {
    /// `None` if the join is not small. All that `read` gives must be of one state.
    pub fn new(
        patterns: &[[Term; 3]],
        variables: &Variables,
        read: impl FnMut(Pattern) -> Result<Matches>,
    ) -> Result<Option<Solved>> {
        let (chosen, found, width) = (Vec::new(), Vec::new(), patterns.len());
        let mut solver =
            Solver { patterns, variables, read, chosen, found, steps_left: SMALL_JOIN };
        Ok((width > 0 && solver.extend()?).then_some(Solved { facts: solver.found, width, end: 0 }))
    }

    /// False at the end.
    pub fn advance(&mut self) -> bool {
        self.end += self.width;
        self.end <= self.facts.len()
    }

    pub fn solution(&self) -> &[Option<Fact>] {
        self.facts.get(self.end.saturating_sub(self.width)..self.end).unwrap_or_default()
    }
}
