//! `Facts.query` as the manual words it, by loops over all facts, and random queries to ask it.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use kc3_lang::Value;

pub type Row = BTreeMap<usize, Value>;

#[derive(Clone)]
pub enum Term {
    Constant(Value),
    Variable(usize),
}

#[derive(Clone)]
pub enum Clause {
    Pattern([Term; 3]),
    Path([Term; 3]),
    Compare(&'static str, Term, Term),
    Not(Vec<Clause>),
    Optional(Vec<Clause>),
    Or(Vec<Vec<Clause>>),
}

fn matching(terms: &[Term; 3], facts: &[[Value; 3]], row: &Row) -> Vec<Row> {
    let unified = |fact: &[Value; 3]| {
        let mut row = row.clone();
        let fits = terms.iter().zip(fact).all(|(term, value)| match term {
            Term::Constant(constant) => constant == value,
            Term::Variable(number) => row.entry(*number).or_insert(value.clone()) == value,
        });
        fits.then_some(row)
    };
    facts.iter().filter_map(unified).collect()
}

fn closure(facts: &[[Value; 3]]) -> Vec<[Value; 3]> {
    let mut all: BTreeSet<[Value; 3]> = facts.iter().cloned().collect();
    loop {
        let before = all.clone();
        for [from, predicate, via] in &before {
            let onward = facts.iter().filter(|[s, p, _]| s == via && p == predicate);
            all.extend(onward.map(|[_, _, to]| [from.clone(), predicate.clone(), to.clone()]));
        }
        if all.len() == before.len() {
            return all.into_iter().collect();
        }
    }
}

pub struct Model {
    facts: Vec<[Value; 3]>,
    paths: Vec<[Value; 3]>,
}

fn binds(clauses: &[Clause]) -> Vec<usize> {
    let of = |clause: &Clause| match clause {
        Clause::Pattern(terms) | Clause::Path(terms) => (terms.iter())
            .filter_map(|term| if let Term::Variable(number) = term { Some(*number) } else { None })
            .collect(),
        Clause::Optional(inner) => binds(inner),
        Clause::Or(branches) => binds(&branches.concat()),
        _ => Vec::new(),
    };
    clauses.iter().flat_map(of).collect()
}

impl Model {
    pub fn new(facts: Vec<[Value; 3]>) -> Model {
        Model { paths: closure(&facts), facts }
    }

    /// The clauses are taken as written, which the generator makes a sound order.
    pub fn solve(&self, clauses: &[Clause], row: Row) -> Vec<Row> {
        let step = |rows: Vec<Row>, clause: &Clause| {
            let mut rows: Vec<Row> =
                rows.into_iter().flat_map(|row| self.one(clause, row)).collect();
            for number in binds(std::slice::from_ref(clause)) {
                rows.iter_mut().for_each(|row| _ = row.entry(number).or_default());
            }
            rows
        };
        clauses.iter().fold(vec![row], step)
    }

    fn one(&self, clause: &Clause, row: Row) -> Vec<Row> {
        let holds = match clause {
            Clause::Pattern(terms) => return matching(terms, &self.facts, &row),
            Clause::Path(terms) => return matching(terms, &self.paths, &row),
            Clause::Or(branches) => {
                return branches.iter().flat_map(|it| self.solve(it, row.clone())).collect();
            }
            Clause::Optional(inner) => match self.solve(inner, row.clone()) {
                rows if rows.is_empty() => true,
                rows => return rows,
            },
            Clause::Not(inner) => self.solve(inner, row.clone()).is_empty(),
            Clause::Compare(sign, a, b) => {
                let [a, b] = [a, b].map(|term| match term {
                    Term::Constant(value) => value,
                    Term::Variable(number) => &row[number],
                });
                match *sign {
                    "<" => a < b,
                    "<=" => a <= b,
                    ">" => a > b,
                    ">=" => a >= b,
                    "==" => a == b,
                    "!=" => a != b,
                    "in" => b.items().any(|item| item == a),
                    _ => a.as_str().is_some_and(|text| text.starts_with(b.as_str().unwrap())),
                }
            }
        };
        holds.then_some(row).into_iter().collect()
    }
}

pub struct Generator {
    pub random: Rng,
    pub variables: usize,
}

impl Generator {
    pub fn node(&mut self) -> Value {
        match self.random.u8(0..12) {
            0 => (self.random.i64(0..4) as f64).into(),
            1..=3 => ["a", "ab", "b", "a string that is too long to be inline"]
                [self.random.usize(0..4)]
            .into(),
            _ => self.random.i64(0..6).into(),
        }
    }

    pub fn predicate(&mut self) -> Value {
        kc3_lang::Sym::new(["p", "q", "r"][self.random.usize(0..3)]).into()
    }

    pub fn fact(&mut self) -> [Value; 3] {
        [self.node(), self.predicate(), self.node()]
    }

    fn fresh(&mut self, scope: &mut Vec<usize>) -> Term {
        scope.push(self.variables);
        self.variables += 1;
        Term::Variable(self.variables - 1)
    }

    fn known(&mut self, scope: &[usize]) -> Term {
        match self.random.choice(scope) {
            Some(number) => Term::Variable(*number),
            None => Term::Constant(self.node()),
        }
    }

    fn term(&mut self, scope: &mut Vec<usize>) -> Term {
        match self.random.u8(0..10) {
            0 => Term::Constant(self.node()),
            1..=5 if !scope.is_empty() => self.known(scope),
            _ => self.fresh(scope),
        }
    }

    fn triple(&mut self, scope: &mut Vec<usize>) -> Clause {
        let (from, constant) = (self.term(scope), Term::Constant(self.predicate()));
        match self.random.u8(0..10) {
            0 | 1 => Clause::Path([from, constant, self.term(scope)]),
            2 => Clause::Pattern([from, self.fresh(scope), self.term(scope)]),
            _ => Clause::Pattern([from, constant, self.term(scope)]),
        }
    }

    fn comparison(&mut self, scope: &[usize]) -> Clause {
        let sign = ["<", "<=", ">", ">=", "==", "!=", "in", "prefix"][self.random.usize(0..8)];
        let other = match sign {
            "in" => Term::Constant(Value::list([self.node(), self.node(), self.node()])),
            "prefix" => Term::Constant(["a", "", "ab"][self.random.usize(0..3)].into()),
            _ if self.random.u8(0..3) == 0 => self.known(scope),
            _ if self.random.u8(0..4) == 0 => {
                return Clause::Compare(sign, Term::Constant(self.node()), self.known(scope));
            }
            _ => Term::Constant(self.node()),
        };
        Clause::Compare(sign, self.known(scope), other)
    }

    /// Patterns, then alternatives, then optional parts, then conditions. `scope` gains what they bind.
    pub fn clauses(&mut self, scope: &mut Vec<usize>, depth: usize) -> Vec<Clause> {
        let count = self.random.usize(if depth == 0 { 1..4 } else { 0..3 });
        let mut clauses: Vec<Clause> = (0..count).map(|_| self.triple(scope)).collect();
        let nests = |own: &mut Generator| depth < 2 && own.random.usize(0..4 + 4 * depth) == 0;
        if nests(self) {
            let outer = scope.clone();
            let shared = self.fresh(scope);
            let mut branch = |is_first: bool| {
                let (mut inner, mut clauses) = (outer.clone(), Vec::new());
                if is_first || self.random.bool() {
                    let terms =
                        [self.known(&outer), Term::Constant(self.predicate()), shared.clone()];
                    clauses.push(Clause::Pattern(terms));
                }
                clauses.extend(self.clauses(&mut inner, depth + 1));
                scope.extend(&inner[outer.len()..]);
                clauses
            };
            clauses.push(Clause::Or(vec![branch(true), branch(false)]));
        }
        let required = scope.clone();
        while nests(self) {
            let mut inner = required.clone();
            clauses.push(Clause::Optional(self.clauses(&mut inner, depth + 1)));
            scope.extend(&inner[required.len()..]);
        }
        if nests(self) {
            clauses.push(Clause::Not(self.clauses(&mut scope.clone(), depth + 1)));
        }
        while self.random.u8(0..5) < 2 {
            clauses.push(self.comparison(scope));
        }
        clauses
    }

    /// The clauses as text, in a random order at every level.
    pub fn shuffled(&mut self, clauses: &[Clause]) -> String {
        let shown = |term: &Term| match term {
            Term::Constant(value) => value.to_string(),
            Term::Variable(number) => format!("v{number} = ?"),
        };
        let all = |terms: &[Term; 3]| terms.each_ref().map(shown).join(", ");
        let mut texts: Vec<String> = (clauses.iter())
            .map(|clause| match clause {
                Clause::Pattern(terms) => format!("[{}]", all(terms)),
                Clause::Path(terms) => format!("{{:path, {}}}", all(terms)),
                Clause::Compare(sign, a, b) => format!("{{:{sign}, {}, {}}}", shown(a), shown(b)),
                Clause::Not(inner) => format!("{{:not, {}}}", self.shuffled(inner)),
                Clause::Optional(inner) => format!("{{:optional, {}}}", self.shuffled(inner)),
                Clause::Or(branches) => {
                    let branches: Vec<String> =
                        branches.iter().map(|it| self.shuffled(it)).collect();
                    format!("{{:or, [{}]}}", branches.join(", "))
                }
            })
            .collect();
        self.random.shuffle(&mut texts);
        format!("[{}]", texts.join(", "))
    }
}
