//! Shares a pattern between the store's planner and `spareval`.

use std::sync::Arc;

use kc3_exchange::rdf;
use kc3_facts::View;
use kc3_facts::select::Budget;
use kc3_lang::{Fault, FaultKind, Value, codec};
use oxiri::Iri;
use oxrdf::{NamedNode, Term, Variable};
use spareval::{
    QueryEvaluationError, QueryEvaluator, QueryResults, QuerySolutionIter, ServiceHandler,
};
use spargebra::algebra::GraphPattern;

use crate::algebra::{KEPT, MULTIPLIED, Pass};
use crate::dataset::{Dataset, Meter, insist, within_budget};
use crate::native::Native;
use crate::table::Table;

/// The name of the service that stands for the rows which the store has found.
const FOUND: &str = "urn:x-kc3:found";

struct Found(Arc<Table>);

impl ServiceHandler for Found {
    type Error = Fault;

    fn handle(
        &self,
        _: &GraphPattern,
        _: Option<&Iri<String>>,
    ) -> Result<QuerySolutionIter<'static>, Fault> {
        let table = self.0.clone();
        let unfit = |fault| QueryEvaluationError::Dataset(Box::new(fault));
        let rows = (0..table.len).map(move |at| table.terms(at).map_err(unfit));
        Ok(QuerySolutionIter::from_tuples(self.0.variables.clone().into(), rows))
    }
}

/// The outermost pattern under the modifiers of this one that the store can answer. `None` also
/// if only its first rows may be needed, which `spareval` finds without the rest.
pub(crate) fn native_part<'a>(
    pattern: &'a mut GraphPattern,
    view: &View,
    is_limited: bool,
) -> Option<(Native, &'a mut GraphPattern)> {
    if let Some(native) = Native::new(pattern, view) {
        return (!is_limited).then_some((native, pattern));
    }
    match pattern {
        GraphPattern::Slice { inner, length, .. } => native_part(inner, view, length.is_some()),
        GraphPattern::OrderBy { inner, .. } | GraphPattern::Group { inner, .. } => {
            native_part(inner, view, false)
        }
        GraphPattern::Project { inner, .. }
        | GraphPattern::Distinct { inner }
        | GraphPattern::Reduced { inner }
        | GraphPattern::Filter { inner, .. }
        | GraphPattern::Extend { inner, .. } => native_part(inner, view, is_limited),
        _ => None,
    }
}

pub(crate) fn solve(
    pattern: &GraphPattern,
    base_iri: &Option<Iri<String>>,
    view: &View,
    budget: &Arc<Budget>,
) -> Result<Table, Fault> {
    if let Some(native) = Native::new(pattern, view) {
        return native.run(view, budget);
    }
    let (mut pattern, mut evaluator) = (pattern.clone(), evaluator(budget));
    let mut variables: Vec<Variable> = Vec::new();
    pattern.on_in_scope_variable(|name| {
        variables.extend((!variables.contains(name)).then(|| name.clone()))
    });
    if let Some((native, part)) = native_part(&mut pattern, view, false) {
        let (found, name) = (native.run(view, budget)?, NamedNode::new_unchecked(FOUND));
        let inner = Box::new(GraphPattern::Values {
            variables: found.variables.clone(),
            bindings: Vec::new(),
        });
        *part = GraphPattern::Service { name: name.clone().into(), inner, silent: false };
        evaluator = evaluator.with_service_handler(name, Found(Arc::new(found)));
    }
    Pass::metering().pattern(&mut pattern)?;
    let query = spargebra::Query::Select { dataset: None, pattern, base_iri: base_iri.clone() };
    let (meter, mut table) = (Meter::new(budget), Table { variables, len: 0, cells: Vec::new() });
    within_budget(|| {
        let results =
            evaluator.prepare(&query).execute(Dataset { view, meter: &meter }).map_err(fault_of)?;
        let QueryResults::Solutions(mut solutions) = results else {
            unreachable!("it is a SELECT")
        };
        solutions.try_for_each(|solution| {
            let (solution, mut bytes) = (solution.map_err(fault_of)?, 1);
            for name in &table.variables {
                let cell = solution.get(name).cloned().map(rdf::value_of).transpose()?;
                bytes += 2 * size_of::<Option<Value>>()
                    + cell.as_ref().map_or(0, codec::weight) as usize;
                table.cells.push(cell);
            }
            table.len += 1;
            budget.hold(bytes).and_then(|()| budget.spend(1))
        })
    })?;
    Ok(table)
}

fn fault_of(error: QueryEvaluationError) -> Fault {
    let cause = match error {
        QueryEvaluationError::Dataset(cause) | QueryEvaluationError::Service(cause) => cause,
        error => Box::new(error),
    };
    cause.downcast().map_or_else(|other| Fault::new(FaultKind::Type, other.to_string()), |it| *it)
}

fn evaluator(budget: &Arc<Budget>) -> QueryEvaluator {
    fn length(term: &Term) -> usize {
        if let Term::Literal(literal) = term { literal.value().len() } else { 0 }
    }
    let (keeping, multiplying) = (budget.clone(), budget.clone());
    QueryEvaluator::new()
        .with_custom_function(NamedNode::new_unchecked(KEPT), move |terms| {
            insist(keeping.hold(2 * terms.iter().map(length).sum::<usize>() + 2));
            terms.first().cloned()
        })
        .with_custom_function(NamedNode::new_unchecked(MULTIPLIED), move |terms| {
            let bytes =
                (length(terms.first()?) + 1).saturating_mul(length(terms.last()?)).min(1 << 60);
            insist(multiplying.hold(bytes));
            multiplying.release(bytes);
            terms.first().cloned()
        })
}
