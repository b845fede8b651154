//! Graph patterns as clauses.

use std::collections::BTreeSet;

use kc3_exchange::rdf;
use kc3_facts::select::{Clause, Operand};
use kc3_lang::{Sym, Value};
use oxrdf::Term;
use spargebra::algebra::{GraphPattern, PropertyPathExpression};
use spargebra::term::TermPattern;

use super::Translator;

#[derive(Default)]
pub(super) struct Body {
    pub clauses: Vec<Clause>,
    /// Bound in every solution.
    pub certain: BTreeSet<usize>,
    /// Bound in some.
    pub doubtful: BTreeSet<usize>,
    /// Certain variables that are subjects.
    pub subjects: Vec<usize>,
    /// Certain variables that are objects, with their predicates.
    pub objects: Vec<(usize, Value)>,
}

impl Body {
    /// SPARQL joins an unbound variable with anything, and `void` only with itself.
    fn can_join(&self, other: &Body) -> bool {
        let meets = |a: &Body, b: &Body| {
            a.doubtful.iter().any(|it| b.certain.contains(it) || b.doubtful.contains(it))
        };
        !meets(self, other) && !meets(other, self)
    }

    /// What is known of the variables of both, without the other's clauses.
    fn learn(&mut self, other: &Body) {
        self.certain.extend(&other.certain);
        self.doubtful.extend(&other.doubtful);
        self.subjects.extend(&other.subjects);
        self.objects.extend(other.objects.iter().cloned());
    }

    fn add(&mut self, terms: [Operand; 3], clause: fn([Operand; 3]) -> Clause) {
        for (at, term) in terms.iter().enumerate() {
            let Operand::Variable(number) = *term else { continue };
            self.certain.insert(number);
            match (at, &terms[1]) {
                (0, _) => self.subjects.push(number),
                (2, Operand::Value(predicate)) => self.objects.push((number, predicate.clone())),
                _ => {}
            }
        }
        self.clauses.push(clause(terms));
    }
}

pub(super) fn constant(term: impl Into<Term>) -> Option<Value> {
    rdf::value_of(term.into()).ok()
}

impl Translator<'_> {
    fn operand(&mut self, term: &TermPattern) -> Option<Operand> {
        let name = match term {
            TermPattern::NamedNode(node) => return constant(node.clone()).map(Operand::Value),
            TermPattern::Literal(literal) => return constant(literal.clone()).map(Operand::Value),
            TermPattern::BlankNode(node) => node.to_string(),
            TermPattern::Variable(variable) => variable.as_str().to_owned(),
        };
        // The parser gives random names to blank nodes, and a symbol is never freed.
        let shown = matches!(term, TermPattern::Variable(_)).then(|| Sym::new(&name));
        let number = self.numbers.entry(name).or_insert_with(|| self.query.declare(shown, None));
        Some(Operand::Variable(*number))
    }

    pub(super) fn body(&mut self, pattern: &GraphPattern) -> Option<Body> {
        let mut body = Body::default();
        match pattern {
            GraphPattern::Bgp { patterns } => {
                for triple in patterns {
                    let (subject, object) =
                        (self.operand(&triple.subject)?, self.operand(&triple.object)?);
                    let predicate = self.operand(&triple.predicate.clone().into())?;
                    body.add([subject, predicate, object], Clause::Pattern);
                }
            }
            GraphPattern::Path { subject, path, object } => {
                let ends = [self.operand(subject)?, self.operand(object)?];
                self.path(path, ends, Clause::Pattern, &mut body)?;
            }
            GraphPattern::Join { left, right } => {
                body = self.body(left)?;
                let right = self.body(right).filter(|right| body.can_join(right))?;
                body.learn(&right);
                body.clauses.extend(right.clauses);
            }
            GraphPattern::LeftJoin { left, right, expression } => {
                body = self.body(left)?;
                let mut right = self.body(right).filter(|right| body.can_join(right))?;
                right.learn(&body);
                expression.iter().try_for_each(|it| self.filter(it, &mut right))?;
                body.doubtful
                    .extend(right.certain.difference(&body.certain).chain(&right.doubtful));
                body.clauses.push(Clause::Optional(right.clauses));
            }
            GraphPattern::Union { left, right } => {
                let (left, right) = (self.body(left)?, self.body(right)?);
                body.certain = &left.certain & &right.certain;
                let all = [&left.certain, &left.doubtful, &right.certain, &right.doubtful];
                body.doubtful
                    .extend(all.into_iter().flatten().filter(|it| !body.certain.contains(it)));
                let mut branches = match <[Clause; 1]>::try_from(left.clauses) {
                    Ok([Clause::Or(branches)]) => branches,
                    Ok(single) => vec![single.into()],
                    Err(clauses) => vec![clauses],
                };
                branches.push(right.clauses);
                body.clauses.push(Clause::Or(branches));
            }
            GraphPattern::Minus { left, right } => {
                body = self.body(left)?;
                // Without a shared variable, it removes nothing.
                let right = self
                    .negated(right, &body)
                    .filter(|it| !it.certain.is_disjoint(&body.certain))?;
                body.clauses.push(Clause::Not(right.clauses));
            }
            GraphPattern::Filter { expr, inner } => {
                body = self.body(inner)?;
                self.filter(expr, &mut body)?;
            }
            _ => return None,
        }
        Some(body)
    }

    /// `clause` makes one step, or one or more.
    fn path(
        &mut self,
        path: &PropertyPathExpression,
        [from, to]: [Operand; 2],
        clause: fn([Operand; 3]) -> Clause,
        body: &mut Body,
    ) -> Option<()> {
        use PropertyPathExpression::*;
        let is_step = |path: &PropertyPathExpression| match path {
            Reverse(inner) => matches!(**inner, NamedNode(_)),
            path => matches!(path, NamedNode(_)),
        };
        match path {
            NamedNode(name) => {
                body.add([from, Operand::Value(constant(name.clone())?), to], clause)
            }
            Reverse(inner) => self.path(inner, [to, from], clause, body)?,
            OneOrMore(inner) if is_step(inner) => {
                self.path(inner, [from, to], Clause::Path, body)?
            }
            Sequence(first, second) => {
                let between = Operand::Variable(self.query.declare(None, None));
                self.path(first, [from, between.clone()], clause, body)?;
                self.path(second, [between, to], clause, body)?;
            }
            _ => return None,
        }
        Some(())
    }
}
