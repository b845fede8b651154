//! `FILTER` as clauses. SPARQL compares only like with like, so most comparisons are translated
//! only if the index shows that all values of the variable are of one kind.

use kc3_facts::select::{Budget, Clause, Column, Key, Operand, Query, Relation};
use kc3_lang::{Value, number};
use spargebra::algebra::{Expression, Function, GraphPattern};

use super::Translator;
use super::body::{Body, constant};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    /// Real, and not NaN.
    Number,
    Text,
}

fn kind_of(value: &Value) -> Option<Kind> {
    match value.as_str() {
        Some(_) => Some(Kind::Text),
        None => number::to_f64(value).filter(|it| !it.is_nan()).map(|_| Kind::Number),
    }
}

impl Translator<'_> {
    /// Values of one kind lie side by side, so the two ends of a predicate tell.
    pub(super) fn kind(&self, number: usize, body: &Body) -> Option<Kind> {
        let end = |predicate: &Value, is_descending: bool| {
            let mut query = Query::default();
            let [subject, object] = [(); 2].map(|()| query.declare(None, None));
            let terms = [
                Operand::Variable(subject),
                Operand::Value(predicate.clone()),
                Operand::Variable(object),
            ];
            let column = Column::Variable(object);
            (query.clauses, query.find) = (vec![Clause::Pattern(terms)], vec![column]);
            (query.order, query.limit) = (vec![Key { column, is_descending }], Some(1));
            kind_of(&query.run(self.view, &Budget::new(None, usize::MAX)).ok()?.rows().next()?[0])
        };
        let mut predicates = body.objects.iter().filter(|(own, _)| *own == number);
        predicates.find_map(|(_, it)| end(it, false).filter(|kind| end(it, true) == Some(*kind)))
    }

    /// With its kind, if SPARQL's order for it is the store's.
    fn side(&self, expression: &Expression, body: &Body) -> Option<(Operand, Option<Kind>)> {
        /// SPARQL rounds an integer that meets a float. These lose nothing by that.
        const EXACT_IN_FLOAT: u64 = 1 << f32::MANTISSA_DIGITS;
        let value = match expression {
            Expression::Variable(name) => {
                let number =
                    *self.numbers.get(name.as_str()).filter(|it| body.certain.contains(it))?;
                return Some((Operand::Variable(number), self.kind(number, body)));
            }
            Expression::NamedNode(node) => {
                constant(node.clone()).filter(|it| it.as_sym().is_some())?
            }
            Expression::Literal(literal) => constant(literal.clone())?,
            _ => return None,
        };
        let is_exact = value.as_int().is_some_and(|it| it.unsigned_abs() <= EXACT_IN_FLOAT);
        let kind = kind_of(&value).filter(|kind| *kind == Kind::Text || is_exact);
        Some((Operand::Value(value), kind))
    }

    fn comparison(
        &self,
        relation: Relation,
        sides: [&Expression; 2],
        body: &Body,
    ) -> Option<Clause> {
        let ((a, a_kind), (b, b_kind)) = (self.side(sides[0], body)?, self.side(sides[1], body)?);
        let is_node = |side: &Operand| match side {
            Operand::Value(value) => value.as_sym().is_some(),
            Operand::Variable(number) => body.subjects.contains(number),
        };
        let is_constant = |side: &Operand| matches!(side, Operand::Value(_));
        let is_sound = match (relation, a_kind.filter(|_| a_kind == b_kind)) {
            (_, Some(Kind::Text)) => true,
            (Relation::Prefix, _) => false,
            (_, Some(Kind::Number)) => is_constant(&a) || is_constant(&b),
            (Relation::Equal | Relation::Unequal, _) => is_node(&a) || is_node(&b),
            _ => false,
        };
        is_sound.then(|| match (relation, b) {
            (Relation::Equal, Operand::Value(value)) if !value.is_real() => {
                Clause::In(a, vec![value])
            }
            (_, b) => Clause::Compare(relation, a, b),
        })
    }

    pub(super) fn filter(&mut self, expression: &Expression, body: &mut Body) -> Option<()> {
        let is_bound = |name: &oxrdf::Variable, relation: Relation| {
            let number =
                *self.numbers.get(name.as_str()).filter(|it| body.doubtful.contains(it))?;
            Some(Clause::Compare(relation, Operand::Variable(number), Operand::Value(Value::VOID)))
        };
        let clause = match expression {
            Expression::And(a, b) => {
                return self.filter(a, body).and_then(|()| self.filter(b, body));
            }
            Expression::Less(a, b) => self.comparison(Relation::Less, [a, b], body),
            Expression::LessOrEqual(a, b) => self.comparison(Relation::AtMost, [a, b], body),
            Expression::Greater(a, b) => self.comparison(Relation::Greater, [a, b], body),
            Expression::GreaterOrEqual(a, b) => self.comparison(Relation::AtLeast, [a, b], body),
            Expression::Equal(a, b) => self.comparison(Relation::Equal, [a, b], body),
            Expression::FunctionCall(Function::StrStarts, both) if let [a, b] = &both[..] => {
                self.comparison(Relation::Prefix, [a, b], body)
            }
            Expression::Bound(name) => is_bound(name, Relation::Unequal),
            Expression::Exists(pattern) => {
                self.absence(pattern, body).map(|it| Clause::Not(vec![it]))
            }
            Expression::Not(inner) => match &**inner {
                Expression::Equal(a, b) => self.comparison(Relation::Unequal, [a, b], body),
                Expression::Bound(name) => is_bound(name, Relation::Equal),
                Expression::Exists(pattern) => self.absence(pattern, body),
                _ => None,
            },
            _ => None,
        };
        body.clauses.push(clause?);
        Some(())
    }

    fn absence(&mut self, pattern: &GraphPattern, outer: &Body) -> Option<Clause> {
        self.negated(pattern, outer).map(|inner| Clause::Not(inner.clauses))
    }

    /// Its own variables get new numbers, so that no later pattern binds them.
    pub(super) fn negated(&mut self, pattern: &GraphPattern, outer: &Body) -> Option<Body> {
        let all = self.numbers.clone();
        self.numbers.retain(|_, it| outer.certain.contains(it) || outer.doubtful.contains(it));
        let inner = self.body(pattern);
        self.numbers = all;
        let is_sound =
            |it: &Body| it.doubtful.is_empty() && it.certain.is_disjoint(&outer.doubtful);
        inner.filter(is_sound)
    }
}
