//! What a query asks, as plain data.

use std::cmp::Ordering;
use std::sync::Arc;

use kc3_lang::{Fault, FaultKind, Place, Sym, Value};

use crate::index::{Edge, Pattern};
use crate::query::Part;

#[derive(Default)]
pub struct Query {
    /// By their numbers.
    pub(super) variables: Vec<Variable>,
    pub clauses: Vec<Clause>,
    pub find: Vec<Column>,
    pub order: Vec<Key>,
    pub distinct: bool,
    pub offset: usize,
    pub limit: Option<usize>,
    /// Whether patterns, groups and `distinct` tell `1` from `1.0`, as RDF does.
    pub exact_terms: bool,
}

pub(super) struct Variable {
    pub name: Option<Sym>,
    pub place: Option<Place>,
}

#[derive(Clone)]
pub enum Operand {
    Value(Value),
    Variable(usize),
}

pub enum Clause {
    Pattern([Operand; 3]),
    Path([Operand; 3]),
    Compare(Relation, Operand, Operand),
    /// The values are in order, and distinct.
    In(Operand, Vec<Value>),
    Test(Test),
    /// Binds the variables inside a tuple or a list.
    Unpack(usize, Part),
    Not(Vec<Clause>),
    Optional(Vec<Clause>),
    Or(Vec<Vec<Clause>>),
}

/// A condition of the caller's own.
pub struct Test {
    pub label: String,
    pub variables: Vec<usize>,
    pub holds: Arc<Condition>,
}

/// Gets the values of all variables, by their numbers.
type Condition = dyn Fn(&[&Value]) -> bool + Send + Sync;

#[derive(Clone, Copy, PartialEq)]
pub enum Relation {
    Less,
    AtMost,
    Greater,
    AtLeast,
    Equal,
    Unequal,
    Prefix,
    Member,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Aggregate {
    Count,
    CountDistinct,
    Sum,
    Min,
    Max,
    Mean,
    List,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Column {
    Variable(usize),
    /// It passes over `void`.
    Aggregate(Aggregate, usize),
    /// How many there are.
    Solutions,
}

#[derive(Clone, Copy)]
pub struct Key {
    pub column: Column,
    pub is_descending: bool,
}

impl Operand {
    #[inline]
    pub(super) fn of<'a>(&'a self, row: &[&'a Value]) -> &'a Value {
        match self {
            Operand::Value(value) => value,
            Operand::Variable(number) => row[*number],
        }
    }

    pub(super) fn variable(&self) -> Option<usize> {
        if let Operand::Variable(number) = self { Some(*number) } else { None }
    }

    pub(super) fn constant(&self) -> Option<&Value> {
        if let Operand::Value(value) = self { Some(value) } else { None }
    }
}

impl Relation {
    pub(super) const NAMES: [(&str, Relation); 8] = [
        ("<", Relation::Less),
        ("<=", Relation::AtMost),
        (">", Relation::Greater),
        (">=", Relation::AtLeast),
        ("==", Relation::Equal),
        ("!=", Relation::Unequal),
        ("prefix", Relation::Prefix),
        ("in", Relation::Member),
    ];

    #[inline]
    pub fn holds(self, a: &Value, b: &Value) -> bool {
        match self {
            Relation::Less => a < b,
            Relation::AtMost => a <= b,
            Relation::Greater => a > b,
            Relation::AtLeast => a >= b,
            Relation::Equal => a == b,
            Relation::Unequal => a != b,
            Relation::Prefix => Edge::Prefix.locate(a, b) == Ordering::Equal,
            Relation::Member => b.items().any(|item| item == a),
        }
    }

    /// How it confines its left operand, and how its right one.
    pub(super) fn edges(self) -> [Option<Edge>; 2] {
        match self {
            Relation::Less => [Some(Edge::Below), Some(Edge::Above)],
            Relation::AtMost => [Some(Edge::AtMost), Some(Edge::AtLeast)],
            Relation::Greater => [Some(Edge::Above), Some(Edge::Below)],
            Relation::AtLeast => [Some(Edge::AtLeast), Some(Edge::AtMost)],
            Relation::Prefix => [Some(Edge::Prefix), None],
            Relation::Equal => [Some(Edge::Exactly); 2],
            Relation::Unequal | Relation::Member => [None; 2],
        }
    }
}

impl Aggregate {
    pub(super) const NAMES: [(&str, Aggregate); 7] = [
        ("count", Aggregate::Count),
        ("count_distinct", Aggregate::CountDistinct),
        ("sum", Aggregate::Sum),
        ("min", Aggregate::Min),
        ("max", Aggregate::Max),
        ("mean", Aggregate::Mean),
        ("list", Aggregate::List),
    ];
}

impl Column {
    /// The variable, if the column is nothing more.
    pub(super) fn variable(&self) -> Option<usize> {
        if let Column::Variable(number) = self { Some(*number) } else { None }
    }

    pub(super) fn input(&self) -> Option<usize> {
        match self {
            Column::Variable(number) | Column::Aggregate(_, number) => Some(*number),
            Column::Solutions => None,
        }
    }
}

impl Clause {
    /// Shows this clause and all inside it.
    pub(super) fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Clause)) {
        visit(self);
        match self {
            Clause::Not(inner) | Clause::Optional(inner) => {
                inner.iter().for_each(|clause| clause.walk(visit))
            }
            Clause::Or(branches) => branches.iter().flatten().for_each(|clause| clause.walk(visit)),
            _ => {}
        }
    }
}

impl Query {
    /// Gives the number of a new variable.
    pub fn declare(&mut self, name: Option<Sym>, place: Option<Place>) -> usize {
        self.variables.push(Variable { name, place });
        self.variables.len() - 1
    }

    /// The names of the columns, such as `city` and `count(who)`.
    pub fn header(&self) -> Vec<String> {
        self.find.iter().map(|column| self.title(column)).collect()
    }

    /// For each column, whether it holds predicates.
    pub fn predicate_columns(&self) -> Vec<bool> {
        let mut predicates = vec![false; self.variables.len()];
        let mut note = |clause: &Clause| {
            if let Clause::Pattern([_, Operand::Variable(number), _]) = clause {
                predicates[*number] = true;
            }
        };
        self.clauses.iter().for_each(|clause| clause.walk(&mut note));
        self.find.iter().map(|it| it.variable().is_some_and(|number| predicates[number])).collect()
    }

    /// Patterns that match every fact on which the answer depends.
    pub fn patterns(&self) -> Vec<Pattern<'_>> {
        let mut patterns = Vec::new();
        for clause in &self.clauses {
            clause.walk(&mut |clause| match clause {
                Clause::Pattern(terms) => patterns.push(terms.each_ref().map(Operand::constant)),
                Clause::Path([_, predicate, _]) => {
                    patterns.push([None, predicate.constant(), None])
                }
                _ => {}
            });
        }
        patterns
    }

    /// Those of `find`, then those that only `order` names.
    pub(super) fn columns(&self) -> Vec<Column> {
        let mut columns = self.find.clone();
        for key in &self.order {
            if !columns.contains(&key.column) {
                columns.push(key.column);
            }
        }
        columns
    }

    pub(super) fn is_grouped(&self) -> bool {
        let keys = self.order.iter().map(|key| &key.column);
        self.find.iter().chain(keys).any(|column| column.variable().is_none())
    }

    /// How many of the first rows the answer is taken from.
    pub(super) fn wanted(&self) -> Option<usize> {
        self.limit.map(|limit| limit.saturating_add(self.offset))
    }

    pub(super) fn name(&self, number: usize) -> String {
        self.variables[number].name.map_or_else(|| format!("?{}", number + 1), |it| it.to_string())
    }

    pub(super) fn title(&self, column: &Column) -> String {
        match column {
            Column::Variable(number) => self.name(*number),
            Column::Solutions => "count".into(),
            Column::Aggregate(aggregate, number) => {
                format!("{}({})", Aggregate::NAMES[*aggregate as usize].0, self.name(*number))
            }
        }
    }

    /// An error about a variable, whose name takes the place of `{}`.
    pub(super) fn fault(&self, number: usize, message: &str) -> Fault {
        let message = message.replace("{}", &format!("`{}`", self.name(number)));
        Fault::new(FaultKind::Type, message).at(self.variables[number].place.as_ref())
    }
}
