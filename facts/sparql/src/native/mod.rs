//! The SPARQL that `Facts.query` can answer. Each translation is `None` unless the two surely
//! mean the same for these facts.

mod body;
mod filter;

use std::collections::HashMap;

use kc3_facts::View;
use kc3_facts::select::{Aggregate, Budget, Column, Key, Query};
use kc3_lang::{Fault, Value, number};
use oxrdf::Variable;
use spargebra::algebra::{
    AggregateExpression, AggregateFunction, Expression, GraphPattern, OrderExpression,
};

use crate::table::Table;
use body::Body;
use filter::Kind;

struct Translator<'a> {
    query: Query,
    view: &'a View,
    /// The number of each variable and blank node.
    numbers: HashMap<String, usize>,
}

/// The modifiers of a query, in the order in which `Facts.query` applies them.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Stage {
    Body,
    Grouped,
    Ordered,
    Projected,
    Distinct,
    Sliced,
}

struct Shape {
    stage: Stage,
    body: Body,
    visible: Vec<(Variable, Column)>,
    /// What it groups by, if it does.
    keys: Option<Vec<Column>>,
}

pub(crate) struct Native {
    pub query: Query,
    variables: Vec<Variable>,
}

impl Native {
    pub fn new(pattern: &GraphPattern, view: &View) -> Option<Native> {
        let mut translator = Translator { query: Query::default(), view, numbers: HashMap::new() };
        let Shape { body, visible, keys, .. } = translator.shape(pattern)?;
        // It stands for what is unbound.
        let void = Some(&Value::VOID);
        let patterns = [[void, None, None], [None, void, None], [None, None, void]];
        if patterns.into_iter().any(|pattern| view.matches(pattern).next().is_some()) {
            return None;
        }
        let (mut query, variables);
        query = translator.query;
        (query.clauses, query.exact_terms) = (body.clauses, true);
        (variables, query.find) = visible.into_iter().unzip();
        if let Some(keys) = keys {
            let hidden: Vec<Column> =
                keys.into_iter().filter(|key| !query.find.contains(key)).collect();
            query.find.extend(hidden.into_iter().chain([Column::Solutions]));
        }
        Some(Native { query, variables })
    }

    pub fn run(self, view: &View, budget: &Budget) -> Result<Table, Fault> {
        let (answer, width) = (self.query.run(view, budget)?, self.variables.len());
        budget.hold(answer.len() * width * size_of::<Option<Value>>())?;
        let mut cells = Vec::with_capacity(answer.len() * width);
        for row in answer.rows() {
            cells.extend(row[..width].iter().zip(&self.query.find).map(|cell| match cell {
                (mean, Column::Aggregate(Aggregate::Mean, _)) => Some(average(mean)),
                (value, _) => (!value.is_void()).then(|| value.clone()),
            }));
        }
        Ok(Table { variables: self.variables, len: answer.len(), cells })
    }
}

/// An exact mean is a decimal, with the 18 places that `spareval` gives one; that of nothing is 0.
fn average(mean: &Value) -> Value {
    let is_exact = mean.is_integer() || matches!(mean.view(), kc3_lang::View::Ratio(_));
    match number::to_ratio(mean).zip(number::to_ratio(&10i64.pow(18).into())) {
        Some((ratio, scale)) if is_exact => ((ratio * &scale).trunc() / scale).into(),
        _ if mean.is_void() => 0.into(),
        _ => mean.clone(),
    }
}

impl Shape {
    fn column(&self, variable: &Variable) -> Option<Column> {
        self.visible.iter().find(|(name, _)| name == variable).map(|(_, column)| *column)
    }
}

impl Translator<'_> {
    /// The shape of `inner`, if a modifier of that stage can follow it.
    fn before(&mut self, inner: &GraphPattern, stage: Stage) -> Option<Shape> {
        let shape = self.shape(inner).filter(|shape| shape.stage < stage)?;
        Some(Shape { stage, ..shape })
    }

    fn shape(&mut self, pattern: &GraphPattern) -> Option<Shape> {
        match pattern {
            GraphPattern::Slice { inner, start, length } => {
                let shape = self.before(inner, Stage::Sliced)?;
                (self.query.offset, self.query.limit) = (*start, *length);
                Some(shape)
            }
            GraphPattern::Distinct { inner } | GraphPattern::Reduced { inner } => {
                let shape = self.before(inner, Stage::Distinct)?;
                let is_visible = |key: &Column| shape.visible.iter().any(|(_, it)| it == key);
                self.query.distinct = true;
                shape.keys.iter().flatten().all(is_visible).then_some(shape)
            }
            GraphPattern::Project { inner, variables } => {
                let shape = self.before(inner, Stage::Projected)?;
                let visible =
                    variables.iter().map(|name| Some((name.clone(), shape.column(name)?)));
                Some(Shape { visible: visible.collect::<Option<_>>()?, ..shape })
            }
            GraphPattern::OrderBy { inner, expression } => {
                let shape = self.before(inner, Stage::Ordered)?;
                self.query.order =
                    expression.iter().map(|key| self.key(key, &shape)).collect::<Option<_>>()?;
                Some(shape)
            }
            GraphPattern::Extend { inner, variable, expression: Expression::Variable(source) } => {
                let mut shape = self.shape(inner).filter(|shape| shape.stage < Stage::Projected)?;
                shape.visible.push((variable.clone(), shape.column(source)?));
                Some(shape)
            }
            GraphPattern::Group { inner, variables, aggregates } => {
                let shape = self.before(inner, Stage::Grouped)?;
                let keys: Vec<Column> =
                    variables.iter().map(|name| shape.column(name)).collect::<Option<_>>()?;
                let mut visible: Vec<(Variable, Column)> =
                    variables.iter().cloned().zip(keys.clone()).collect();
                for (name, aggregate) in aggregates {
                    visible.push((name.clone(), self.aggregate(aggregate, &shape)?));
                }
                Some(Shape { visible, keys: Some(keys), ..shape })
            }
            _ => {
                let (body, mut visible) = (self.body(pattern)?, Vec::new());
                pattern.on_in_scope_variable(|name| {
                    let number = self.numbers.get(name.as_str());
                    let entry = number.map(|number| (name.clone(), Column::Variable(*number)));
                    visible.extend(entry.filter(|entry| !visible.contains(entry)));
                });
                Some(Shape { stage: Stage::Body, body, visible, keys: None })
            }
        }
    }

    fn key(&self, key: &OrderExpression, shape: &Shape) -> Option<Key> {
        let (OrderExpression::Asc(expression) | OrderExpression::Desc(expression)) = key;
        let Expression::Variable(name) = expression else { return None };
        let column = shape.column(name)?;
        if let Column::Variable(number) = column {
            self.kind(number, &shape.body)?;
        }
        Some(Key { column, is_descending: matches!(key, OrderExpression::Desc(_)) })
    }

    fn aggregate(&self, aggregate: &AggregateExpression, shape: &Shape) -> Option<Column> {
        let (name, variable, is_distinct) = match aggregate {
            AggregateExpression::CountSolutions { distinct } => {
                return (!distinct).then_some(Column::Solutions);
            }
            AggregateExpression::FunctionCall {
                name,
                expr: Expression::Variable(it),
                distinct,
            } => (name, it, *distinct),
            AggregateExpression::FunctionCall { .. } => return None,
        };
        let Column::Variable(number) = shape.column(variable)? else { return None };
        let kind = || self.kind(number, &shape.body);
        let aggregate = match (name, is_distinct) {
            (AggregateFunction::Count, false) => Aggregate::Count,
            (AggregateFunction::Count, true) => Aggregate::CountDistinct,
            (AggregateFunction::Min, _) if kind().is_some() => Aggregate::Min,
            (AggregateFunction::Max, _) if kind().is_some() => Aggregate::Max,
            (AggregateFunction::Sum, false) if kind()? == Kind::Number => Aggregate::Sum,
            (AggregateFunction::Avg, false) if kind()? == Kind::Number => Aggregate::Mean,
            _ => return None,
        };
        Some(Column::Aggregate(aggregate, number))
    }
}
