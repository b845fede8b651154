//! Updates. All operations of a text are one transaction.

use std::collections::HashMap;
use std::sync::Arc;

use kc3_exchange::{Triple, rdf};
use kc3_facts::select::Budget;
use kc3_facts::{Database, Error, Transaction};
use kc3_lang::{Fault, Value};
use oxrdf::{BlankNode, Term};
use spargebra::algebra::GraphTarget;
use spargebra::term::{GraphName, GraphNamePattern, TriplePattern};
use spargebra::{GraphUpdateOperation as Operation, SparqlParser};

use crate::algebra::{Pass, unserved};
use crate::extent::{self, Extent};
use crate::solve::solve;
use crate::template::{fill, fresh_blank};

pub struct Update {
    tree: spargebra::Update,
    extent: Extent,
}

/// The store's errors stay apart, so that a conflict has the transaction run again.
enum Failure {
    Store(Error),
    Other(Fault),
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Failure {
        Failure::Other(fault)
    }
}

fn check(operation: &mut Operation) -> Result<(), Fault> {
    let is_default = match operation {
        Operation::Load { .. } => return Err(unserved("LOAD")),
        Operation::InsertData { data } => {
            data.iter().all(|it| it.graph_name == GraphName::DefaultGraph)
        }
        Operation::DeleteData { data } => {
            data.iter().all(|it| it.graph_name == GraphName::DefaultGraph)
        }
        Operation::DeleteInsert { delete, insert, using, pattern } => {
            Pass::default().pattern(pattern)?;
            let mut graphs = delete
                .iter()
                .map(|it| &it.graph_name)
                .chain(insert.iter().map(|it| &it.graph_name));
            using.is_none() && graphs.all(|graph| *graph == GraphNamePattern::DefaultGraph)
        }
        Operation::Clear { graph, .. } | Operation::Drop { graph, .. } => {
            !matches!(graph, GraphTarget::NamedNode(_))
        }
        Operation::Create { .. } => false,
    };
    if is_default { Ok(()) } else { Err(unserved("a named graph")) }
}

impl Update {
    /// The prefix `kc3:` needs no declaration.
    pub fn parse(text: &str) -> Result<Update, Fault> {
        let check_all =
            |tree: &mut spargebra::Update| tree.operations.iter_mut().try_for_each(check);
        let (tree, extent) = extent::parse(text, SparqlParser::parse_update, check_all)?;
        Ok(Update { tree, extent })
    }

    /// Blocks until it is committed.
    pub fn run(&self, database: &Database, budget: &Arc<Budget>) -> Result<(), Fault> {
        let mut refusal: Option<Fault> = None;
        let outcome = database.transaction(|transaction| {
            let held = budget.held();
            let mut operations = self.tree.operations.iter();
            let outcome = self
                .extent
                .run(|| operations.try_for_each(|it| self.apply(it, transaction, budget)));
            budget.release(budget.held() - held);
            outcome.map_err(|failure| match failure {
                Failure::Store(error) => error,
                Failure::Other(fault) => Error::Usage(refusal.insert(fault).to_string()),
            })
        });
        outcome.map_err(|error| refusal.unwrap_or_else(|| error.into()))
    }

    fn apply(
        &self,
        operation: &Operation,
        transaction: &mut Transaction,
        budget: &Arc<Budget>,
    ) -> Result<(), Failure> {
        let mut blanks: HashMap<BlankNode, Value> = HashMap::new();
        let mut fact = |terms: [Term; 3]| -> Result<Triple, Fault> {
            let [subject, predicate, object] = terms.map(|term| match term {
                Term::BlankNode(label) => {
                    Ok(blanks.entry(label).or_insert_with(fresh_blank).clone())
                }
                term => rdf::value_of(term),
            });
            Ok([subject?, predicate?, object?])
        };
        let (mut removed, mut added): (Vec<Triple>, Vec<Triple>) = Default::default();
        match operation {
            Operation::InsertData { data } => {
                let terms = data
                    .iter()
                    .cloned()
                    .map(|it| [it.subject.into(), it.predicate.into(), it.object]);
                added = terms.map(fact).collect::<Result<_, Fault>>()?;
            }
            Operation::DeleteData { data } => {
                for it in data.iter().cloned() {
                    removed.push(fact([it.subject.into(), it.predicate.into(), it.object.into()])?);
                }
            }
            Operation::DeleteInsert { delete, insert, pattern, .. } => {
                let view = transaction.view(&[[None; 3]]).map_err(Failure::Store)?;
                let solutions = solve(pattern, &self.tree.base_iri, &view, budget)?;
                let delete = delete.iter().cloned().map(|it| TriplePattern {
                    subject: it.subject.into(),
                    predicate: it.predicate,
                    object: it.object.into(),
                });
                let insert = insert.iter().cloned().map(|it| TriplePattern {
                    subject: it.subject,
                    predicate: it.predicate,
                    object: it.object,
                });
                for (template, facts) in
                    [(Vec::from_iter(delete), &mut removed), (insert.collect(), &mut added)]
                {
                    fill(&template, &solutions, &view, budget, |fact| {
                        facts.push(fact);
                        Ok(())
                    })?;
                }
            }
            Operation::Clear { graph, .. } | Operation::Drop { graph, .. }
                if *graph != GraphTarget::NamedGraphs =>
            {
                let all = transaction.matches([None; 3]).map_err(Failure::Store)?;
                removed.extend(all.map(|fact| fact.to_terms()));
            }
            // There are no named graphs to clear, and the rest was refused.
            _ => {}
        }
        budget.spend(removed.len() + added.len())?;
        removed.into_iter().for_each(|fact| transaction.remove(fact));
        added.into_iter().try_for_each(|fact| transaction.add(fact)).map_err(Failure::Store)
    }
}
