//! The facts that the template of a `CONSTRUCT`, an `INSERT` or a `DELETE` gives for solutions.

use kc3_exchange::{Triple, rdf};
use kc3_facts::View;
use kc3_facts::select::Budget;
use kc3_lang::{Fault, Sym, Value};
use oxrdf::BlankNode;
use spargebra::term::{TermPattern, TriplePattern};

use crate::table::Table;

enum Slot {
    Value(Value),
    /// `None` if the solutions lack the variable.
    Column(Option<usize>),
    /// The number of a blank node, which is a new one for each solution.
    Blank(usize),
}

pub(crate) fn fresh_blank() -> Value {
    Sym::new(&format!("_:b{:032x}", fastrand::u128(..))).into()
}

/// A triple with an unbound variable is left out. So is one that RDF does not allow, unless the
/// value stands in that place already, as the subjects from a table do.
pub(crate) fn fill(
    template: &[TriplePattern],
    solutions: &Table,
    view: &View,
    budget: &Budget,
    mut take: impl FnMut(Triple) -> Result<(), Fault>,
) -> Result<(), Fault> {
    const BYTES_PER_FACT: usize = 160;
    let mut labels: Vec<BlankNode> = Vec::new();
    let mut slot = |term: TermPattern| -> Result<Slot, Fault> {
        Ok(match term {
            TermPattern::NamedNode(node) => Slot::Value(rdf::value_of(node.into())?),
            TermPattern::Literal(literal) => Slot::Value(rdf::value_of(literal.into())?),
            TermPattern::Variable(name) => {
                Slot::Column(solutions.variables.iter().position(|it| *it == name))
            }
            TermPattern::BlankNode(label) => {
                Slot::Blank(labels.iter().position(|it| *it == label).unwrap_or_else(|| {
                    labels.push(label);
                    labels.len() - 1
                }))
            }
        })
    };
    let mut triples: Vec<([Slot; 3], [bool; 2])> = Vec::new();
    for TriplePattern { subject, predicate, object } in template.iter().cloned() {
        let predicate = TermPattern::from(predicate);
        let are_named =
            [&subject, &predicate].map(|term| matches!(term, TermPattern::NamedNode(_)));
        triples.push(([slot(subject)?, slot(predicate)?, slot(object)?], are_named));
    }
    for row in solutions.rows() {
        budget.spend(triples.len() + 1)?;
        budget.hold((triples.len() + labels.len()) * BYTES_PER_FACT)?;
        let blanks: Vec<Value> = labels.iter().map(|_| fresh_blank()).collect();
        for (slots, are_named) in &triples {
            let values = slots.each_ref().map(|slot| match slot {
                Slot::Value(value) => Some(value),
                Slot::Column(at) => row[(*at)?].as_ref(),
                Slot::Blank(number) => Some(&blanks[*number]),
            });
            let [Some(subject), Some(predicate), Some(object)] = values else { continue };
            let is_held = |pattern| view.matches(pattern).next().is_some();
            let is_iri = predicate.as_sym().is_some_and(|name| !name.as_str().starts_with("_:"));
            if (are_named[0] || subject.as_sym().is_some() || is_held([Some(subject), None, None]))
                && (are_named[1] || is_iri || is_held([None, Some(predicate), None]))
            {
                take([subject, predicate, object].map(Value::clone))?;
            }
        }
    }
    Ok(())
}
