//! One pass over a parsed pattern: it refuses what is not served, and puts a meter wherever the
//! evaluator could otherwise spend without touching the facts.

use kc3_lang::{Fault, FaultKind};
use oxrdf::{Literal, NamedNode, Variable};
use spargebra::algebra::{
    AggregateExpression, AggregateFunction, Expression, Function, GraphPattern, OrderExpression,
    PropertyPathExpression,
};

/// Gives its argument, whose bytes are kept until the query ends.
pub(crate) const KEPT: &str = "urn:kc3:meter:kept";
/// Gives its first argument, if there is room for the product of its length and the last one's.
pub(crate) const MULTIPLIED: &str = "urn:kc3:meter:multiplied";

// The optimizer cannot be interrupted, so what it is given is bounded.
/// Patterns and operations in one query.
const MOST_PARTS: usize = 1000;
/// Patterns and paths that our own planner has not taken. Ordering them takes time by their cube.
const MOST_JOINED: usize = 250;
/// Parts and operands, where `IN` has a copy of its left side for each item.
const MOST_NODES: usize = 200_000;

pub(crate) fn unserved(what: &str) -> Fault {
    Fault::new(
        FaultKind::Type,
        format!(
            "{what} is not served: there is one graph, the default one, and nothing is fetched"
        ),
    )
}

#[derive(Default)]
pub(crate) struct Pass {
    parts: usize,
    joined: usize,
    nodes: usize,
    /// Whether it adds meters.
    is_metering: bool,
}

fn metered(name: &str, expression: &mut Expression, other: Option<Expression>) {
    let inner = std::mem::replace(expression, Literal::from(true).into());
    let arguments = [inner].into_iter().chain(other).collect();
    *expression =
        Expression::FunctionCall(Function::Custom(NamedNode::new_unchecked(name)), arguments);
}

impl Pass {
    pub fn metering() -> Pass {
        Pass { is_metering: true, ..Pass::default() }
    }

    fn count(&mut self, parts: usize) -> Result<(), Fault> {
        self.parts += parts;
        self.nodes += parts;
        let most = match () {
            () if self.parts > MOST_PARTS => format!("{MOST_PARTS} patterns and operations"),
            () if self.joined > MOST_JOINED && self.is_metering => {
                format!("{MOST_JOINED} patterns if it is of this shape")
            }
            () if self.nodes > MOST_NODES => {
                format!("{MOST_NODES} operands, counting the left side of IN once for each item")
            }
            () => return Ok(()),
        };
        Err(Fault::new(FaultKind::Limit, format!("a query may have {most}")))
    }

    /// Rows are metered by the terms that they hold, so each gets one.
    fn mark(&self, pattern: &mut GraphPattern) {
        if self.is_metering {
            let variable = Variable::new_unchecked(format!("row {}", self.parts));
            let (inner, expression) =
                (Box::new(std::mem::take(pattern)), Literal::from(true).into());
            *pattern = GraphPattern::Extend { inner, variable, expression };
        }
    }

    pub fn pattern(&mut self, pattern: &mut GraphPattern) -> Result<(), Fault> {
        self.count(1)?;
        match pattern {
            GraphPattern::Graph { .. } => Err(unserved("GRAPH")),
            GraphPattern::Service { .. } if self.is_metering => Ok(()),
            GraphPattern::Service { .. } => Err(unserved("SERVICE")),
            GraphPattern::Bgp { patterns } => {
                self.joined += patterns.len();
                self.count(patterns.len())
            }
            GraphPattern::Path { path, .. } => {
                self.joined += 1;
                self.path(path)
            }
            GraphPattern::Values { bindings, .. } => {
                if bindings.iter().filter(|row| row.iter().all(Option::is_none)).count() > 1 {
                    self.mark(pattern);
                }
                Ok(())
            }
            GraphPattern::Union { left, right } => {
                let mut has_variables = false;
                right.on_in_scope_variable(|_| has_variables = true);
                self.pattern(left).and_then(|()| self.pattern(right))?;
                if !has_variables {
                    self.mark(pattern);
                }
                Ok(())
            }
            GraphPattern::Join { left, right } | GraphPattern::Minus { left, right } => {
                self.pattern(left).and_then(|()| self.pattern(right))
            }
            GraphPattern::LeftJoin { left, right, expression } => {
                expression.iter_mut().try_for_each(|it| self.expression(it))?;
                self.pattern(left).and_then(|()| self.pattern(right))
            }
            GraphPattern::Filter { expr: expression, inner }
            | GraphPattern::Extend { inner, expression, .. } => {
                self.expression(expression).and_then(|()| self.pattern(inner))
            }
            GraphPattern::OrderBy { inner, expression } => {
                for OrderExpression::Asc(key) | OrderExpression::Desc(key) in expression {
                    self.expression(key)?;
                }
                self.pattern(inner)
            }
            GraphPattern::Group { inner, aggregates, .. } => {
                for (_, aggregate) in aggregates {
                    let AggregateExpression::FunctionCall { name, expr, .. } = aggregate else {
                        continue;
                    };
                    self.expression(expr)?;
                    if let AggregateFunction::GroupConcat { separator } = name
                        && self.is_metering
                    {
                        metered(
                            KEPT,
                            expr,
                            separator.as_deref().map(|it| Literal::from(it).into()),
                        );
                    }
                }
                self.pattern(inner)
            }
            GraphPattern::Project { inner, .. }
            | GraphPattern::Distinct { inner }
            | GraphPattern::Reduced { inner }
            | GraphPattern::Slice { inner, .. } => self.pattern(inner),
        }
    }

    fn path(&mut self, path: &PropertyPathExpression) -> Result<(), Fault> {
        use PropertyPathExpression::*;
        self.count(1)?;
        match path {
            NamedNode(_) | NegatedPropertySet(_) => Ok(()),
            Reverse(inner) | ZeroOrMore(inner) | OneOrMore(inner) | ZeroOrOne(inner) => {
                self.path(inner)
            }
            Sequence(a, b) | Alternative(a, b) => self.path(a).and_then(|()| self.path(b)),
        }
    }

    fn expression(&mut self, expression: &mut Expression) -> Result<(), Fault> {
        use Expression::*;
        let operands: Vec<&mut Expression> = match expression {
            NamedNode(_) | Literal(_) | Variable(_) | Bound(_) => {
                self.nodes += 1;
                return Ok(());
            }
            Exists(pattern) => return self.pattern(pattern),
            UnaryPlus(a) | UnaryMinus(a) | Not(a) => vec![a],
            Or(a, b) | And(a, b) | Equal(a, b) | SameTerm(a, b) | Greater(a, b) | Less(a, b) => {
                vec![a, b]
            }
            GreaterOrEqual(a, b) | LessOrEqual(a, b) | Add(a, b) | Subtract(a, b) => vec![a, b],
            Multiply(a, b) | Divide(a, b) => vec![a, b],
            If(a, b, c) => vec![a, b, c],
            In(a, list) => {
                let before = self.nodes;
                self.expression(a)?;
                self.nodes += (self.nodes - before) * list.len();
                list.iter_mut().collect()
            }
            Coalesce(list) | FunctionCall(_, list) => list.iter_mut().collect(),
        };
        self.count(1)?;
        operands.into_iter().try_for_each(|operand| self.expression(operand))?;
        if let FunctionCall(Function::Replace, operands) = expression
            && let [text, _, replacement, ..] = &mut operands[..]
            && self.is_metering
        {
            let known =
                matches!(replacement, Literal(_) | Variable(_)).then(|| replacement.clone());
            if known.is_none() {
                metered(MULTIPLIED, replacement, None);
            }
            metered(MULTIPLIED, text, known);
        }
        Ok(())
    }
}
