//! Puts the clauses in an order: always the one that gives the fewest rows, from the best of a
//! few starts.

use kc3_lang::{Fault, Value};
use smallvec::SmallVec;

use super::batch::Flow;
use super::budget::Budget;
use super::estimate::{Estimate, UNKNOWN_SHARE};
use super::path::Path;
use super::query::{Clause, Operand, Query};
use super::scan::Scan;
use super::scope::{Set, mentioned, needs, possible, unbound};
use super::step::{Action, Step};
use crate::index::{Order, View};

/// From this cost on, in look-ups, other starts are tried.
const COSTLY: f64 = 2000.0;
const OTHER_STARTS: usize = 3;

pub(super) struct Plan<'a> {
    pub steps: Vec<Step<'a>>,
    pub width: usize,
    /// How many of the keys of `order` the solutions come in the order of.
    pub sorted_keys: usize,
    /// After how many solutions the rest may not be needed.
    pub enough: Option<usize>,
}

struct Planner<'a> {
    query: &'a Query,
    view: &'a View,
    budget: &'a Budget,
}

/// A way to solve one clause next.
struct Move<'a> {
    clause: usize,
    /// The rows for each row, and the values that it tries.
    weight: f64,
    fan_out: f64,
    each: Option<(usize, &'a [Value])>,
    action: Action<'a>,
    /// The conditions that it makes needless.
    settles: SmallVec<[usize; 2]>,
}

/// One list of clauses, while it is being put in order.
struct Group<'a> {
    clauses: &'a [Clause],
    needs: Vec<Set>,
    is_done: Vec<bool>,
}

fn is_condition(clause: &Clause) -> bool {
    matches!(clause, Clause::Compare(..) | Clause::In(..) | Clause::Test(_) | Clause::Unpack(..))
}

fn known(terms: &[Operand; 3], bound: &Set) -> [bool; 3] {
    terms.each_ref().map(|term| term.variable().is_none_or(|number| bound.has(number)))
}

impl<'a> Group<'a> {
    fn new(query: &Query, clauses: &'a [Clause], bound: &Set) -> Result<Group<'a>, Fault> {
        let needs = needs(query, clauses, bound)?;
        Ok(Group { clauses, needs, is_done: vec![false; clauses.len()] })
    }

    fn open(&self) -> impl Iterator<Item = (usize, &'a Clause)> {
        self.clauses.iter().enumerate().filter(|(at, _)| !self.is_done[*at])
    }

    fn ready(&self, bound: &Set) -> impl Iterator<Item = (usize, &'a Clause)> {
        self.open().filter(|(at, _)| self.needs[*at].first_outside(bound).is_none())
    }

    /// Turns the comparisons of the variable after the scan's keys into its range.
    fn confine(&self, scan: &mut Scan<'a>, bound: &Set) -> SmallVec<[usize; 2]> {
        let Some(Some(number)) = scan.sorted_by().next() else { return SmallVec::new() };
        let mut settled = SmallVec::new();
        for (at, clause) in self.open() {
            let Clause::Compare(relation, a, b) = clause else { continue };
            for (edge, (own, limit)) in relation.edges().into_iter().zip([(a, b), (b, a)]) {
                if let Some(edge) = edge
                    && own.variable() == Some(number)
                    && limit.variable().is_none_or(|other| bound.has(other))
                {
                    scan.bounds.push((edge, limit));
                    settled.push(at);
                }
            }
        }
        settled
    }
}

impl<'a> Plan<'a> {
    pub fn new(query: &'a Query, view: &'a View, budget: &'a Budget) -> Flow<Plan<'a>> {
        check_columns(query)?;
        let planner = Planner { query, view, budget };
        let (width, start) = (query.variables.len(), Estimate::new(query.variables.len()));
        let group = Group::new(query, &query.clauses, &start.bound)?;
        let from = |first: Option<Move<'a>>| -> Flow<(Vec<Step<'a>>, Estimate<'a>)> {
            let mut estimate = start.clone();
            Ok((planner.steps(&query.clauses, &mut estimate, first)?, estimate))
        };
        let enough = query.wanted().filter(|_| !query.is_grouped());
        let sorted = planner.sorted_start(&group, &start)?;
        let is_single = query.clauses.iter().filter(|clause| !is_condition(clause)).count() == 1;
        let has_other_ways = |first: &Move| {
            group.open().any(|(at, it)| is_condition(it) && !first.settles.contains(&at))
        };
        let sorted = match sorted {
            Some((first, sorted_keys)) if is_single && !has_other_ways(&first) => {
                return Ok(Plan { steps: from(Some(first))?.0, width, sorted_keys, enough });
            }
            sorted => sorted,
        };
        let (mut steps, mut best) = from(None)?;
        if best.cost > COSTLY && !is_single {
            let mut starts = Vec::new();
            for (at, clause) in group.open().filter(|(_, it)| matches!(it, Clause::Pattern(_))) {
                starts.push(planner.best_move(&group, at, clause, &start)?);
            }
            starts.sort_by(|a, b| rank(&group, a, b));
            for first in starts.into_iter().take(OTHER_STARTS + 1) {
                let (other_steps, other) = from(Some(first))?;
                if other.cost < best.cost * 0.9 {
                    (steps, best) = (other_steps, other);
                }
            }
        }
        if let (Some((first, sorted_keys)), Some(wanted)) = (sorted, enough) {
            let (sorted_steps, sorted) = from(Some(first))?;
            if sorted.cost * (wanted as f64 / best.rows).min(1.0) <= best.cost {
                return Ok(Plan { steps: sorted_steps, width, sorted_keys, enough });
            }
        }
        Ok(Plan { steps, width, sorted_keys: 0, enough: enough.filter(|_| query.order.is_empty()) })
    }
}

fn check_columns(query: &Query) -> Result<(), Fault> {
    let mut bound = Set::default();
    query.clauses.iter().for_each(|clause| bound.extend(possible(clause).iter()));
    let keys = || query.order.iter().map(|key| &key.column);
    let mut inputs = query.find.iter().chain(keys()).filter_map(|column| column.input());
    if let Some(number) = inputs.find(|number| !bound.has(*number)) {
        return Err(unbound(query, number));
    }
    match keys().filter(|key| !query.find.contains(key)).find_map(|key| key.variable()) {
        Some(number) if query.is_grouped() => {
            Err(query.fault(number, "`order` names {}, which is no column of the groups"))
        }
        _ => Ok(()),
    }
}

/// Of two that weigh the same, the constants decide, and not which was written first.
fn rank(group: &Group, a: &Move, b: &Move) -> std::cmp::Ordering {
    let constants = |it: &Move| match &group.clauses[it.clause] {
        Clause::Pattern(terms) | Clause::Path(terms) => terms.each_ref().map(Operand::constant),
        _ => [None; 3],
    };
    a.weight.total_cmp(&b.weight).then_with(|| constants(a).cmp(&constants(b)))
}

impl<'a> Planner<'a> {
    fn steps(
        &self,
        clauses: &'a [Clause],
        estimate: &mut Estimate<'a>,
        mut first: Option<Move<'a>>,
    ) -> Flow<Vec<Step<'a>>> {
        let mut group = Group::new(self.query, clauses, &estimate.bound)?;
        let mut steps: Vec<Step> = Vec::new();
        // A move holds until one of its variables is bound, or one that they are compared with.
        let mut moves: Vec<Option<Move>> = clauses.iter().map(|_| None).collect();
        let comparisons = clauses.iter().filter(|it| matches!(it, Clause::Compare(..)));
        let compared: Vec<Set> = comparisons.map(mentioned).collect();
        let with_compared = |clause: &Clause| {
            let (own, mut all) = (mentioned(clause), mentioned(clause));
            let near = compared.iter().filter(|it| it.first_inside(&own).is_some());
            near.for_each(|it| all.extend(it.iter()));
            all
        };
        self.budget.spend(clauses.len() * compared.len())?;
        let uses: Vec<Set> = clauses.iter().map(with_compared).collect();
        loop {
            self.budget.spend(clauses.len())?;
            let before = estimate.bound.clone();
            let condition = group.ready(&before).find(|(_, clause)| is_condition(clause));
            if let Some((at, clause)) = condition {
                steps.push(Action::Filter(clause, before.clone()).into());
                estimate.filter(clause);
                group.is_done[at] = true;
            } else {
                for (at, clause) in group.ready(&before).filter(|_| first.is_none()) {
                    let is_stale = |it: &mut Move| it.settles.iter().any(|at| group.is_done[*at]);
                    moves[at].take_if(is_stale);
                    if moves[at].is_none() {
                        moves[at] = Some(self.best_move(&group, at, clause, estimate)?);
                    }
                }
                let best =
                    moves.iter().flatten().min_by(|a, b| rank(&group, a, b)).map(|it| it.clause);
                let Some(next) = first.take().or_else(|| moves[best?].take()) else { break };
                next.settles.iter().chain([&next.clause]).for_each(|at| group.is_done[*at] = true);
                let is_last = group.open().next().is_none();
                self.make(next, clauses, estimate, is_last, &mut steps)?;
            }
            let new = estimate.bound.without(&before);
            for (known, uses) in moves.iter_mut().zip(&uses) {
                known.take_if(|_| uses.first_inside(&new).is_some());
            }
        }
        match group.open().find_map(|(at, _)| group.needs[at].first_outside(&estimate.bound)) {
            Some(number) => {
                let message = "the clauses that bind {} need what only its users bind";
                Err(self.query.fault(number, message).into())
            }
            None => Ok(steps),
        }
    }

    fn make(
        &self,
        next: Move<'a>,
        clauses: &'a [Clause],
        estimate: &mut Estimate<'a>,
        is_last: bool,
        steps: &mut Vec<Step<'a>>,
    ) -> Flow {
        let Move { clause, mut fan_out, each, mut action, .. } = next;
        if let Some((number, values)) = each {
            estimate.each(number, values);
            steps.push(Action::Each(number, values).into());
        }
        let mut inner_cost = 0.0;
        let mut inner = |clauses: &'a [Clause]| -> Flow<(Vec<Step<'a>>, f64)> {
            let mut inside = estimate.clone();
            let steps = self.steps(clauses, &mut inside, None)?;
            inner_cost += inside.cost - estimate.cost;
            Ok((steps, inside.rows / estimate.rows.max(1e-9)))
        };
        match (&clauses[clause], &mut action) {
            (Clause::Not(clauses), Action::Not(steps)) => {
                (*steps, fan_out) = (inner(clauses)?.0, UNKNOWN_SHARE);
                if let Some(Step { action: Action::Scan(scan), .. }) = steps.last_mut() {
                    scan.is_test = true;
                }
            }
            (Clause::Optional(clauses), Action::Optional(steps)) => {
                (*steps, fan_out) = inner(clauses).map(|(steps, rows)| (steps, rows.max(1.0)))?;
            }
            (Clause::Or(branches), Action::Or(all)) => {
                let planned = branches.iter().map(|it| inner(it)).collect::<Flow<Vec<_>>>()?;
                fan_out = planned.iter().map(|(_, rows)| rows).sum();
                all.extend(planned.into_iter().map(|(steps, _)| steps));
            }
            (_, Action::Scan(scan)) if !is_last => estimate.follow(scan, self.view),
            _ => {}
        }
        estimate.cost += inner_cost;
        estimate.pass(fan_out, possible(&clauses[clause]).iter());
        steps.push(action.into());
        Ok(())
    }

    fn best_move(
        &self,
        group: &Group<'a>,
        at: usize,
        clause: &'a Clause,
        estimate: &Estimate<'a>,
    ) -> Flow<Move<'a>> {
        let (weight, action) = match clause {
            Clause::Pattern(terms) => return self.best_scan(group, at, terms, estimate),
            Clause::Path(terms) => return self.best_path(group, at, terms, estimate),
            Clause::Or(branches) => {
                let mut sum = 0.0;
                for branch in branches {
                    sum += self.lightest(branch, estimate)?;
                }
                (sum, Action::Or(Vec::new()))
            }
            // After what is known to drop rows, and before what adds any.
            Clause::Not(_) => (0.99, Action::Not(Vec::new())),
            _ => (f64::INFINITY, Action::Optional(Vec::new())),
        };
        Ok(Move {
            clause: at,
            weight,
            fan_out: weight,
            each: None,
            action,
            settles: SmallVec::new(),
        })
    }

    /// From its known ends, or from the values of an `:in`.
    fn best_path(
        &self,
        group: &Group<'a>,
        clause: usize,
        terms: &'a [Operand; 3],
        estimate: &Estimate<'a>,
    ) -> Flow<Move<'a>> {
        let from = |estimate: &Estimate<'a>| -> Flow<Move<'a>> {
            let path = Path::new(terms, known(terms, &estimate.bound), self.query.exact_terms);
            let fan_out = estimate.reach(&path, self.view, self.budget)?;
            let (action, settles) = (Action::Path(Box::new(path)), SmallVec::new());
            Ok(Move { clause, weight: fan_out, fan_out, each: None, action, settles })
        };
        let mut best = from(estimate)?;
        let has_start = matches!(&best.action, Action::Path(path) if path.starts.is_none());
        let is_end = |number| [&terms[0], &terms[2]].iter().any(|it| it.variable() == Some(number));
        let seeds = group.open().filter_map(|(condition, clause)| match clause {
            Clause::In(Operand::Variable(number), values) if !has_start && is_end(*number) => {
                Some((condition, *number, &values[..]))
            }
            _ => None,
        });
        if let Some((condition, number, values)) = seeds.min_by_key(|seed| seed.2.len()) {
            let mut seeded = estimate.clone();
            seeded.each(number, values);
            best = from(&seeded)?;
            best.weight = best.fan_out.max(1.0) * values.len() as f64;
            best.each = Some((number, values));
            best.settles.push(condition);
        }
        Ok(best)
    }

    /// The weight of the clause that a branch would start with.
    fn lightest(&self, clauses: &'a [Clause], estimate: &Estimate<'a>) -> Flow<f64> {
        let group = Group { clauses, needs: Vec::new(), is_done: vec![false; clauses.len()] };
        let mut least: Option<f64> = None;
        for (at, clause) in group.open() {
            if matches!(clause, Clause::Pattern(_) | Clause::Path(_) | Clause::Or(_)) {
                let weight = self.best_move(&group, at, clause, estimate)?.weight;
                least = Some(least.map_or(weight, |least| least.min(weight)));
            }
        }
        Ok(least.unwrap_or(UNKNOWN_SHARE))
    }

    fn scan_move(
        &self,
        group: &Group<'a>,
        clause: usize,
        mut scan: Scan<'a>,
        estimate: &Estimate<'a>,
    ) -> Flow<Move<'a>> {
        let settles = group.confine(&mut scan, &estimate.bound);
        let fan_out = estimate.fan_out(&scan, self.view, self.budget)?;
        let action = Action::Scan(Box::new(scan));
        Ok(Move { clause, weight: fan_out, fan_out, each: None, action, settles })
    }

    /// By the known positions, by a range of another index, or by the values of an `:in`.
    fn best_scan(
        &self,
        group: &Group<'a>,
        at: usize,
        terms: &'a [Operand; 3],
        estimate: &Estimate<'a>,
    ) -> Flow<Move<'a>> {
        let (is_exact, given) = (self.query.exact_terms, known(terms, &estimate.bound));
        let natural = Scan::natural(terms.clone(), given, is_exact);
        let (natural_order, is_join) = (natural.order, natural.joined().next().is_some());
        let mut best = self.scan_move(group, at, natural, estimate)?;
        let is_open = |order: &Order| *order != Order::Spo || given[0] || self.view.is_plain();
        for order in
            Order::ALL.into_iter().filter(|it| *it != natural_order && !is_join && is_open(it))
        {
            let scan = || Scan::new(terms.clone(), given, order, is_exact);
            if !group.confine(&mut scan(), &estimate.bound).is_empty() {
                let mut other = self.scan_move(group, at, scan(), estimate)?;
                // Each stripe is searched.
                other.weight += if order == Order::Spo && !given[0] { 256.0 } else { 0.0 };
                best = if other.weight < best.weight { other } else { best };
            }
        }
        for (condition, clause) in group.open() {
            let Clause::In(Operand::Variable(number), values) = clause else { continue };
            if estimate.bound.has(*number) || terms.iter().all(|it| it.variable() != Some(*number))
            {
                continue;
            }
            let mut seeded = estimate.clone();
            seeded.each(*number, values);
            let mut scan = Scan::natural(terms.clone(), known(terms, &seeded.bound), is_exact);
            scan.rebind(*number);
            let mut other = self.scan_move(group, at, scan, &seeded)?;
            other.weight = other.fan_out.max(1.0) * values.len() as f64;
            other.each = Some((*number, values));
            other.settles.push(condition);
            best = if other.weight <= best.weight { other } else { best };
        }
        Ok(best)
    }

    /// A pattern whose index gives the order that is asked for, and for how many of its keys.
    fn sorted_start(
        &self,
        group: &Group<'a>,
        start: &Estimate<'a>,
    ) -> Flow<Option<(Move<'a>, usize)>> {
        let query = self.query;
        let Some(first) = query.order.first().filter(|_| !query.is_grouped()) else {
            return Ok(None);
        };
        let mut best: Option<(Move, usize)> = None;
        for (at, clause) in group.open() {
            let Clause::Pattern(terms) = clause else { continue };
            let given = known(terms, &start.bound);
            for order in Order::ALL.into_iter().filter(|order| *order != Order::Spo || given[0]) {
                let leading = order.positions().into_iter().take_while(|at| given[*at]).count();
                if leading < given.iter().filter(|is| **is).count() {
                    continue;
                }
                let mut scan = Scan::new(terms.clone(), given, order, query.exact_terms);
                scan.is_backward = first.is_descending;
                let pairs = scan.sorted_by().zip(&query.order);
                let keys = pairs
                    .take_while(|(by, key)| {
                        *by == key.column.variable() && key.is_descending == first.is_descending
                    })
                    .count();
                if keys > 0 {
                    let other = self.scan_move(group, at, scan, start)?;
                    if best.as_ref().is_none_or(|best| rank(group, &other, &best.0).is_lt()) {
                        best = Some((other, keys));
                    }
                }
            }
        }
        Ok(best)
    }
}
