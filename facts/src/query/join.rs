//! Joins, planned while they run.
//!
//! Nested loops in the order written give the solutions in the right order, one at a time. When
//! they look at much and find little, a second search runs beside them, step for step. It always
//! takes next the pattern with the fewest matches. If it ends first, its solutions are sorted and
//! take over. So a join costs at most about twice the better of the two, with no statistics.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::sync::Arc;

use smallvec::SmallVec;

use super::{Step, Term, Variables};
use crate::base::Fact;
use crate::base::limits::{PROBES_IN_STEP, STEP_BUDGET};
use crate::index::{Matches, Order, Overlay, Probe, Snapshot};

/// Steps that the written order may waste before the planned search starts.
const GRACE_STEPS: i64 = 16;
/// Steps that each solution earns the written order, for each pattern.
const STEPS_PER_SOLUTION: i64 = 2;

/// A query and the state that it reads.
struct Query {
    snapshot: Snapshot,
    overlays: Vec<Overlay>,
    patterns: Vec<[Term; 3]>,
}

/// What a loop has looked up ahead for the loop inside it.
#[derive(Default)]
struct Ahead {
    /// Whether each of its facts gives the next pattern a look-up in the subject index.
    is_possible: bool,
    /// Its next facts, and the next pattern's matches for each. The first to be used is last.
    facts: Vec<Fact>,
    matches: Vec<Matches>,
}

struct Search {
    planned: bool,
    /// The open loops, outermost first, each with its pattern.
    loops: Vec<(usize, Matches)>,
    /// For each pattern, the fact that its loop stands on.
    facts: Vec<Option<Fact>>,
    /// For each variable, the pattern and position that bind it now.
    bound: SmallVec<[(u32, usize, usize); 8]>,
    /// For each pattern.
    ahead: Vec<Ahead>,
}

/// A solution that sorts before those that the written order gives earlier, for a max-heap.
struct Solution {
    facts: Vec<Option<Fact>>,
    orders: Arc<[Order]>,
}

struct Planned {
    search: Search,
    /// The order in which each pattern yields its matches, as written.
    orders: Arc<[Order]>,
    solutions: BinaryHeap<Solution>,
    complete: bool,
}

pub(crate) struct Join {
    query: Query,
    written: Search,
    planned: Option<Planned>,
    credit: i64,
    /// Solutions that the written order has given.
    given: usize,
}

impl Query {
    /// The index that serves a pattern once those before it are bound.
    fn order_as_written(&self, at: usize, variables: &Variables) -> Order {
        Order::serving(self.patterns[at].each_ref().map(|term| match term {
            Term::Value(_) => true,
            Term::Any => false,
            Term::Variable(n, _) => variables.first_use(*n).is_some_and(|first| first.0 < at),
        }))
    }
}

impl Search {
    fn new(query: &Query, variables: &Variables, planned: bool) -> Search {
        let ahead = |at: usize| {
            let is_chained = matches!(query.patterns.get(at + 1), Some([Term::Variable(number, _), ..])
                if variables.first_use(*number).is_some_and(|first| first.0 == at));
            let is_possible = is_chained
                && query.order_as_written(at + 1, variables) == Order::Spo
                && !planned
                && query.overlays.is_empty();
            Ahead { is_possible, ..Ahead::default() }
        };
        let mut search = Search {
            planned,
            loops: Vec::with_capacity(query.patterns.len()),
            facts: vec![None; query.patterns.len()],
            bound: SmallVec::new(),
            ahead: (0..query.patterns.len()).map(ahead).collect(),
        };
        search.open_loop(query);
        search
    }

    /// The probe for a pattern. `instead` stands for the fact of a loop that stands on none.
    #[inline(always)]
    fn probe<'a>(&'a self, query: &'a Query, at: usize, instead: Option<&'a Fact>) -> Probe<'a> {
        let value = |position: usize| match &query.patterns[at][position] {
            Term::Value(value) => Some(value),
            Term::Any => None,
            Term::Variable(number, _) => {
                let (_, at, position) = self.bound.iter().find(|bound| bound.0 == *number)?;
                Some(self.facts[*at].as_ref().or(instead)?.term(*position))
            }
        };
        Probe::new([value(0), value(1), value(2)])
    }

    fn matches(&self, query: &Query, at: usize) -> Matches {
        let probe = self.probe(query, at, None);
        let lay = |matches: Matches, overlay| matches.under(overlay, &probe);
        (query.overlays.iter()).fold(query.snapshot.probe(&probe), lay)
    }

    fn open_loop(&mut self, query: &Query) {
        let mut best: Option<(usize, Matches)> = None;
        for at in (0..self.facts.len()).filter(|&at| self.facts[at].is_none()) {
            let matches = self.matches(query, at);
            let good_enough = !self.planned || matches.most() <= 1;
            if (best.as_ref()).is_none_or(|(_, best)| matches.most() < best.most()) {
                best = Some((at, matches));
            }
            if good_enough {
                break;
            }
        }
        if let Some((at, matches)) = best {
            self.enter_loop(query, at, matches);
        }
    }

    #[inline]
    fn enter_loop(&mut self, query: &Query, at: usize, matches: Matches) {
        for (position, term) in query.patterns[at].iter().enumerate() {
            if let Term::Variable(number, _) = term
                && self.bound.iter().all(|bound| bound.0 != *number)
            {
                self.bound.push((*number, at, position));
            }
        }
        self.loops.push((at, matches));
    }

    /// Takes the next few facts of the innermost loop, and finds the next pattern's matches for each.
    fn look_ahead(&mut self, query: &Query) {
        let Some((at, matches)) = self.loops.last_mut() else { return };
        let (at, mut ahead) = (*at, std::mem::take(&mut self.ahead[*at]));
        ahead.facts.extend(matches.take(PROBES_IN_STEP));
        ahead.facts.reverse();
        self.facts[at] = None;
        let probes = ahead.facts.iter().map(|fact| self.probe(query, at + 1, Some(fact)));
        query.snapshot.probe_all(probes, |matches| ahead.matches.push(matches));
        self.ahead[at] = ahead;
    }

    /// Looks at one fact.
    #[inline]
    fn step(&mut self, query: &Query, variables: &Variables) -> Step {
        let Some((at, matches)) = self.loops.last_mut() else {
            return Step::Done;
        };
        let (at, mut inner) = (*at, None);
        if !self.ahead[at].is_possible {
            self.facts[at] = matches.next();
        } else {
            if self.ahead[at].facts.is_empty() && matches.most() > 0 {
                self.look_ahead(query);
            }
            (self.facts[at], inner) = (self.ahead[at].facts.pop(), self.ahead[at].matches.pop());
        }
        match &self.facts[at] {
            None => {
                self.loops.pop();
                while self.bound.last().is_some_and(|bound| bound.1 == at) {
                    self.bound.pop();
                }
            }
            Some(fact) if !variables.accept(at, fact) => {}
            Some(_) if self.loops.len() == self.facts.len() => return Step::Found,
            Some(_) => match inner {
                Some(matches) => self.enter_loop(query, at + 1, matches),
                None => self.open_loop(query),
            },
        }
        Step::Paused
    }
}

impl Planned {
    fn new(query: &Query, variables: &Variables) -> Planned {
        let order = |at: usize| query.order_as_written(at, variables);
        Planned {
            search: Search::new(query, variables, true),
            orders: (0..query.patterns.len()).map(order).collect(),
            solutions: BinaryHeap::new(),
            complete: false,
        }
    }

    fn step(&mut self, query: &Query, variables: &Variables) {
        match self.search.step(query, variables) {
            Step::Paused => {}
            Step::Done => self.complete = true,
            Step::Found => self
                .solutions
                .push(Solution { facts: self.search.facts.clone(), orders: self.orders.clone() }),
        }
    }
}

impl Join {
    pub fn new(
        snapshot: Snapshot,
        overlays: Vec<Overlay>,
        patterns: &[[Term; 3]],
        variables: &Variables,
    ) -> Join {
        let query = Query { snapshot, overlays, patterns: patterns.to_vec() };
        Join {
            written: Search::new(&query, variables, false),
            query,
            planned: None,
            credit: GRACE_STEPS,
            given: 0,
        }
    }

    pub fn solution(&self) -> &[Option<Fact>] {
        &self.written.facts
    }

    pub fn step(&mut self, variables: &Variables) -> Step {
        for _ in 0..STEP_BUDGET {
            if let Some(planned) = self.planned.as_mut().filter(|planned| planned.complete) {
                let Some(solution) = planned.solutions.pop() else {
                    return Step::Done;
                };
                if self.given == 0 {
                    self.written.facts = solution.facts;
                    return Step::Found;
                }
                self.given -= 1;
                continue;
            }
            match self.written.step(&self.query, variables) {
                Step::Done => return Step::Done,
                Step::Found => {
                    self.given += 1;
                    self.credit += STEPS_PER_SOLUTION * self.query.patterns.len() as i64;
                    return Step::Found;
                }
                Step::Paused if self.credit > 0 => self.credit -= 1,
                Step::Paused => (self.planned)
                    .get_or_insert_with(|| Planned::new(&self.query, variables))
                    .step(&self.query, variables),
            }
        }
        Step::Paused
    }
}

impl Ord for Solution {
    fn cmp(&self, other: &Solution) -> Ordering {
        let pairs = self.facts.iter().flatten().zip(other.facts.iter().flatten());
        (pairs.zip(self.orders.iter()))
            .find(|((a, b), _)| !a.is(b))
            .map_or(Ordering::Equal, |((a, b), order)| order.compare(b, a))
    }
}

impl PartialOrd for Solution {
    fn partial_cmp(&self, other: &Solution) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Solution {
    fn eq(&self, other: &Solution) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Solution {}
