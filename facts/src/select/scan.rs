//! The step that matches one pattern: by a range of an index, by look-ups, or by a hash table.

use kc3_lang::Value;
use smallvec::SmallVec;

use super::batch::{Batch, Flow, same};
use super::budget::Budget;
use super::query::Operand;
use super::table::LazyTable;
use crate::base::Fact;
use crate::base::limits::PROBES_IN_STEP;
use crate::index::{Bound, Edge, Order, Probe, Span, View};

/// Facts that a scan visits before it looks whether the query is to go on.
const VISITS_PER_CHECK: usize = 512;

pub(super) struct Scan<'a> {
    pub terms: [Operand; 3],
    /// For each position, whether its value is known beforehand.
    pub known: [bool; 3],
    pub order: Order,
    /// How many of the order's positions the index is searched by.
    pub keys: usize,
    /// On the position after the keys.
    pub bounds: SmallVec<[(Edge, &'a Operand); 2]>,
    pub is_backward: bool,
    /// Whether one match for each row is enough.
    pub is_test: bool,
    is_exact: bool,
    /// The known positions that the index does not vouch for.
    checks: SmallVec<[usize; 3]>,
    /// Positions that hold the same new variable.
    twins: SmallVec<[(usize, usize); 2]>,
    /// Each position that binds, with its variable.
    binds: SmallVec<[(usize, usize); 3]>,
    pub table: LazyTable<'a>,
}

impl<'a> Scan<'a> {
    pub fn new(terms: [Operand; 3], known: [bool; 3], order: Order, is_exact: bool) -> Scan<'a> {
        let positions = order.positions();
        let keys = positions.iter().take_while(|at| known[**at]).count();
        let unvouched = positions[if is_exact { 0 } else { keys }..].iter().copied();
        // Only among numbers, and what holds them, are equal values not identical.
        let is_canonical = |at: usize| {
            let constant = terms[at].constant().filter(|_| positions[..keys].contains(&at));
            constant.is_some_and(|it| it.as_sym().is_some() || it.as_bytes().is_some())
        };
        let checks = unvouched.filter(|at| known[*at] && !is_canonical(*at)).collect();
        let (mut twins, mut binds) = (SmallVec::new(), SmallVec::<[(usize, usize); 3]>::new());
        for at in (0..3).filter(|at| !known[*at]) {
            let Some(number) = terms[at].variable() else { continue };
            match binds.iter().find(|bind| bind.1 == number) {
                Some(first) => twins.push((first.0, at)),
                None => binds.push((at, number)),
            }
        }
        let (bounds, table) = Default::default();
        let (is_backward, is_test) = (false, false);
        Scan {
            terms,
            known,
            order,
            keys,
            bounds,
            is_backward,
            is_test,
            is_exact,
            checks,
            twins,
            binds,
            table,
        }
    }

    /// By the index that has all known positions first.
    pub fn natural(terms: [Operand; 3], known: [bool; 3], is_exact: bool) -> Scan<'a> {
        // The subject index is in stripes, so it is no single run of all facts.
        let order = if known == [false; 3] { Order::Pos } else { Order::serving(known) };
        Scan::new(terms, known, order, is_exact)
    }

    /// Has a variable that is looked up take the value as the fact holds it.
    pub fn rebind(&mut self, number: usize) {
        let at = self.terms.iter().position(|term| term.variable() == Some(number));
        self.binds.extend(at.map(|at| (at, number)));
    }

    /// The variables that the matches are in the order of.
    pub fn sorted_by(&self) -> impl Iterator<Item = Option<usize>> {
        self.order.positions().into_iter().skip(self.keys).map(|at| self.terms[at].variable())
    }

    /// The known positions that hold variables.
    pub fn joined(&self) -> impl Iterator<Item = (usize, usize)> {
        (0..3).filter(|at| self.known[*at]).filter_map(|at| Some((at, self.terms[at].variable()?)))
    }

    pub fn inputs(&self) -> impl Iterator<Item = usize> {
        let limits = self.bounds.iter().filter_map(|(_, limit)| limit.variable());
        self.joined().map(|(_, number)| number).chain(limits)
    }

    /// Whether its range holds nothing but matches.
    pub fn is_whole_range(&self) -> bool {
        self.checks.is_empty() && self.twins.is_empty()
    }

    #[inline]
    pub fn probe<'b>(&'b self, row: &[&'b Value]) -> Probe<'b> {
        let positions = self.order.positions();
        let term = |at: usize| (at < self.keys).then(|| self.terms[positions[at]].of(row));
        Probe::prefix(self.order, [term(0), term(1), term(2)])
    }

    pub fn limits<'b>(&'b self, row: &[&'b Value]) -> SmallVec<[Bound<'b>; 2]> {
        self.bounds.iter().map(|(edge, limit)| (*edge, limit.of(row))).collect()
    }

    pub fn spans(&self, view: &'a View, row: &[&Value]) -> SmallVec<[Span<'a>; 1]> {
        view.spans(&self.probe(row), &self.limits(row)).collect()
    }

    /// Matches the facts that have its constants.
    pub fn constants(&self) -> Probe<'_> {
        match self.terms.each_ref().map(Operand::constant) {
            [None, None, None] => Probe::everything(Order::Pos),
            pattern => Probe::new(pattern),
        }
    }

    #[inline]
    pub fn accepts(&self, row: &[&Value], fact: &Fact) -> bool {
        self.checks.iter().all(|&at| same(self.terms[at].of(row), fact.term(at), self.is_exact))
            && self.twins.iter().all(|&(a, b)| same(fact.term(a), fact.term(b), self.is_exact))
    }

    #[inline]
    fn is_within(&self, row: &[&Value], fact: &Fact) -> bool {
        self.bounds.iter().all(|(edge, limit)| {
            edge.locate(fact.term(self.order.positions()[self.keys]), limit.of(row)).is_eq()
        })
    }

    #[inline]
    pub fn bind(&self, row: &mut [&'a Value], fact: &'a Fact) {
        self.binds.iter().for_each(|&(at, number)| row[number] = fact.term(at));
    }

    /// Gives `found` each match of each row, with the row's number, row after row.
    #[inline]
    pub fn run(
        &self,
        view: &'a View,
        budget: &Budget,
        rows: &Batch<'a>,
        mut found: impl FnMut(usize, &'a Fact) -> Flow,
    ) -> Flow {
        const LOOK_UP_WORK: usize = 4;
        budget.spend(rows.len() * LOOK_UP_WORK)?;
        let (mut flow, mut visits): (Flow, usize) = (Ok(()), 0);
        // False once the row, or the whole scan, is done.
        let mut offer = |at: usize, fact: &'a Fact, is_in_range: bool| {
            if flow.is_err() {
                return false;
            }
            visits += 1;
            if visits % VISITS_PER_CHECK == 0 {
                flow = budget.spend(VISITS_PER_CHECK).map_err(Into::into);
            }
            let row = rows.row(at);
            let fits = (is_in_range || self.is_within(row, fact)) && self.accepts(row, fact);
            if fits && flow.is_ok() {
                flow = found(at, fact);
            }
            flow.is_ok() && !(fits && self.is_test)
        };
        let is_join = self.joined().next().is_some();
        // A range is worth two descents only where one key may have very many facts.
        let is_look_up =
            is_join && (self.bounds.is_empty() || self.order == Order::Spo && self.keys > 1);
        if is_look_up && let Some(table) = self.table.after(rows.len(), self, view, budget) {
            table.probe(self, rows, |at, fact| offer(at, fact, false));
        } else if is_look_up && view.is_plain() {
            for start in (0..rows.len()).step_by(PROBES_IN_STEP) {
                let group = start..rows.len().min(start + PROBES_IN_STEP);
                let probes = group.map(|at| self.probe(rows.row(at)));
                let limits = |at: usize| self.limits(rows.row(start + at));
                view.look_up(probes, limits, |at, fact| offer(start + at, fact, false));
            }
        } else {
            for (at, row) in rows.rows().enumerate() {
                view.visit(&self.probe(row), &self.limits(row), self.is_backward, |fact| {
                    fact.prefetch();
                    offer(at, fact, true)
                });
            }
        }
        flow.and_then(|()| Ok(budget.spend(visits % VISITS_PER_CHECK)?))
    }
}
