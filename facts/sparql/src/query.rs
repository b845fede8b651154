//! `SELECT`, `ASK`, `CONSTRUCT` and `DESCRIBE`.

use std::collections::HashSet;
use std::sync::Arc;

use kc3_exchange::Triple;
use kc3_facts::View;
use kc3_facts::select::{Budget, Explained};
use kc3_lang::{Fault, Value};
use spargebra::Query::{Ask, Construct, Describe, Select};
use spargebra::SparqlParser;
use spargebra::algebra::GraphPattern;

use crate::algebra::{Pass, unserved};
use crate::extent::{self, Extent};
use crate::native::Native;
use crate::solve::{native_part, solve};
use crate::table::Table;
use crate::template::fill;

pub struct Query {
    tree: spargebra::Query,
    extent: Extent,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Table,
    Truth,
    Graph,
}

pub enum Answer {
    Table(Table),
    Truth(bool),
    /// In order, and distinct.
    Graph(Vec<Triple>),
}

fn pattern_of(tree: &mut spargebra::Query) -> &mut GraphPattern {
    let (Select { pattern, .. }
    | Ask { pattern, .. }
    | Construct { pattern, .. }
    | Describe { pattern, .. }) = tree;
    pattern
}

impl Query {
    /// The prefix `kc3:` needs no declaration.
    pub fn parse(text: &str) -> Result<Query, Fault> {
        let check = |tree: &mut spargebra::Query| {
            tree.dataset().map_or(Ok(()), |_| Err(unserved("FROM")))?;
            Pass::default().pattern(pattern_of(tree))?;
            if let Ask { pattern, .. } = tree {
                let inner = Box::new(std::mem::take(pattern));
                *pattern = GraphPattern::Slice { inner, start: 0, length: Some(1) };
            }
            Ok(())
        };
        let (tree, extent) = extent::parse(text, SparqlParser::parse_query, check)?;
        Ok(Query { tree, extent })
    }

    pub fn form(&self) -> Form {
        match self.tree {
            Select { .. } => Form::Table,
            Ask { .. } => Form::Truth,
            Construct { .. } | Describe { .. } => Form::Graph,
        }
    }

    pub fn run(&self, view: &View, budget: &Arc<Budget>) -> Result<Answer, Fault> {
        let mut facts: Vec<Triple> = Vec::new();
        let solve = |pattern, base_iri| self.extent.run(|| solve(pattern, base_iri, view, budget));
        match &self.tree {
            Select { pattern, base_iri, .. } => return solve(pattern, base_iri).map(Answer::Table),
            Ask { pattern, base_iri, .. } => {
                return Ok(Answer::Truth(solve(pattern, base_iri)?.len > 0));
            }
            Construct { template, pattern, base_iri, .. } => {
                fill(template, &solve(pattern, base_iri)?, view, budget, |fact| {
                    facts.push(fact);
                    Ok(())
                })?
            }
            Describe { pattern, base_iri, .. } => {
                describe(solve(pattern, base_iri)?, view, budget, &mut facts)?
            }
        }
        facts.sort();
        facts.dedup_by(|a, b| a.iter().zip(b).all(|(a, b)| a.identical(b)));
        Ok(Answer::Graph(facts))
    }

    /// Runs the part that the store plans, and gives its steps and whether that is the whole query.
    pub fn explain(&self, view: &View, budget: &Budget) -> Result<(Vec<Explained>, bool), Fault> {
        self.extent.run(|| {
            let mut tree = self.tree.clone();
            let (pattern, mut is_whole) = (pattern_of(&mut tree), true);
            let native = Native::new(pattern, view).or_else(|| {
                is_whole = false;
                native_part(pattern, view, false).map(|(native, _)| native)
            });
            Ok((native.map_or(Ok(Vec::new()), |it| it.query.explain(view, budget))?, is_whole))
        })
    }
}

/// The facts of each value, and of the blank nodes that they lead to.
fn describe(
    found: Table,
    view: &View,
    budget: &Budget,
    facts: &mut Vec<Triple>,
) -> Result<(), Fault> {
    let mut open: Vec<Value> = found.cells.into_iter().flatten().collect();
    let mut seen: HashSet<Value> = HashSet::new();
    while let Some(subject) = open.pop() {
        budget.spend(1)?;
        if !seen.insert(subject.clone()) {
            continue;
        }
        for fact in view.matches([Some(&subject), None, None]) {
            budget.hold(2 * size_of::<Triple>())?;
            let is_blank = fact.object().as_sym().is_some_and(|it| it.as_str().starts_with("_:"));
            open.extend(is_blank.then(|| fact.object().clone()));
            facts.push(fact.to_terms());
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_the_parser_or_the_optimizer_would_multiply_is_refused() {
        let nested = |before: &str, after: &str, depth: usize| {
            let filter = format!("{}?a{}", before.repeat(depth), after.repeat(depth));
            Query::parse(&format!("ASK {{ FILTER({filter}) }}")).map(drop)
        };
        for (before, after) in [
            ("!(", ")"),
            ("! STR(", ")"),
            ("!EXISTS { FILTER(", ") }"),
            ("replace # a comment\n (", ", 'a', 'b')"),
            ("SUBSTR(", ", 1)"),
            ("kc3:f(", ")"),
            ("<urn:f> (", ")"),
            ("(", " IN (1, 2, 3))"),
        ] {
            nested(before, after, 6).unwrap();
            let fault = nested(before, after, 30).unwrap_err();
            assert!(fault.is(kc3_lang::FaultKind::Limit), "{before}");
        }
        nested("STR(?b != ", ")", 60).unwrap();
    }
}
