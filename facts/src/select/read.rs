//! From the lists and tuples of a query to its clauses.

use std::sync::Arc;

use hashbrown::HashMap;
use kc3_lang::cast::has_type;
use kc3_lang::print::brief;
use kc3_lang::{Fault, FaultKind, Place, Sym, Value, deep, sym};

use super::query::{Aggregate, Clause, Column, Key, Operand, Query, Relation, Test};
use super::scope::{Set, possible};
use crate::base::limits::{QUERY_CLAUSES, QUERY_DEPTH, QUERY_PARTS};
use crate::query::{Part, Term};

const CLAUSES: &str = "a clause is `[s, p, o]`, or a tuple that starts with :<, :<=, :>, :>=, :==, \
                       :!=, :prefix, :in, :not, :optional, :or or :path";

/// How variables and constants are written.
pub(super) trait Leaves {
    /// Declares a variable in `query` when it is first met.
    fn term(&mut self, leaf: &Value, query: &mut Query) -> Result<Term, Fault>;

    fn predicate(&mut self, _leaf: &Value) -> Option<Value> {
        None
    }
}

/// The variables of a running program.
struct Cells<'a, R, N> {
    resolve: &'a R,
    name: &'a N,
    numbers: HashMap<(u64, u64), usize>,
}

impl<R: Fn(&Value) -> Option<Value>, N: Fn(&Value) -> Option<Sym>> Leaves for Cells<'_, R, N> {
    fn term(&mut self, leaf: &Value, query: &mut Query) -> Result<Term, Fault> {
        let Some(variable) = leaf.as_var() else { return Ok(Term::Value(leaf.clone())) };
        Ok((self.resolve)(leaf).map(Term::Value).unwrap_or_else(|| {
            let declare = || query.declare((self.name)(leaf), None);
            let number = *self.numbers.entry(leaf.words()).or_insert_with(declare);
            Term::Variable(number as u32, variable.type_name())
        }))
    }
}

impl Query {
    /// Reads a map such as `%{where: […], find: […]}`. `resolve` gives the value of a variable
    /// that has one, and `name` what the program calls it.
    pub fn from_value(
        map: &Value,
        resolve: &impl Fn(&Value) -> Option<Value>,
        name: &impl Fn(&Value) -> Option<Sym>,
    ) -> Result<Query, Fault> {
        let wrong =
            || Fault::expected("a query, such as `%{where: [[s = ?, :p, ?]], find: [s]}`", map);
        let entries = map.as_map().ok_or_else(wrong)?.entries();
        read(&entries, &mut Cells { resolve, name, numbers: HashMap::new() })
    }
}

struct Reader<'a, L> {
    query: Query,
    leaves: &'a mut L,
    clauses: usize,
    parts: usize,
}

/// Lists and tuples have no place in a text, but the names inside them do.
fn place_in(value: &Value, depth: usize) -> Option<&Place> {
    let mut items = value.as_tuple().unwrap_or_default().iter().chain(value.items()).take(8);
    value.place().or_else(|| items.find_map(|item| place_in(item, depth.checked_sub(1)?)))
}

fn at(value: &Value) -> impl FnOnce(Fault) -> Fault {
    |fault| fault.at(place_in(value, 3))
}

fn expected(what: &str, got: &Value) -> Fault {
    at(got)(Fault::expected(what, got))
}

fn too_many(most: usize, what: &str) -> Fault {
    Fault::new(FaultKind::Limit, format!("a query may have {most} {what}"))
}

fn listed<'a>(list: &'a Value, what: &str) -> Result<Vec<&'a Value>, Fault> {
    let mut items = list.items();
    let all = items.by_ref().collect();
    if items.rest().is_nil() { Ok(all) } else { Err(expected(what, list)) }
}

fn named<T: Copy>(table: &[(&str, T)], name: &Value) -> Option<T> {
    let name = name.as_sym()?.as_str();
    table.iter().find(|(known, _)| *known == name).map(|(_, meaning)| *meaning)
}

pub(super) fn read(entries: &[(Value, &Value)], leaves: &mut impl Leaves) -> Result<Query, Fault> {
    const KEYS: [&str; 6] = ["where", "find", "order", "distinct", "offset", "limit"];
    let mut given: [Option<&Value>; 6] = [None; 6];
    for (key, value) in entries {
        let known = KEYS.iter().position(|it| key.as_sym().is_some_and(|key| key.as_str() == *it));
        let problem = match known {
            Some(at) if given[at].replace(value).is_none() => continue,
            Some(_) => format!("the query has the key {} twice", brief(key)),
            None => format!("a query has no key {}", brief(key)),
        };
        let hint = "its keys are where, find, order, distinct, offset and limit";
        return Err(at(value)(Fault::new(FaultKind::Type, problem).with_hint(hint)));
    }
    let [clauses, find, order, distinct, offset, limit] = given;
    let clauses = clauses.ok_or_else(|| Fault::new(FaultKind::Type, "a query needs `where`"))?;
    let mut reader = Reader { query: Query::default(), leaves, clauses: 0, parts: 0 };
    reader.query.clauses = reader.clauses(clauses, 0)?;
    reader.query.find = match find {
        Some(find) => reader.columns(find, Reader::column)?,
        None => reader.named_variables(),
    };
    if let Some(order) = order {
        reader.query.order = reader.columns(order, Reader::key)?;
    }
    if let Some(distinct) = distinct {
        let truth = reader.constant(distinct)?.as_bool();
        reader.query.distinct = truth.ok_or_else(|| expected("a Bool for `distinct`", distinct))?;
    }
    reader.query.offset = offset.map_or(Ok(0), |offset| reader.count(offset, "offset"))?;
    reader.query.limit = limit.map(|limit| reader.count(limit, "limit")).transpose()?;
    Ok(reader.query)
}

impl<L: Leaves> Reader<'_, L> {
    fn clauses(&mut self, list: &Value, depth: usize) -> Result<Vec<Clause>, Fault> {
        if depth > QUERY_DEPTH {
            return Err(at(list)(too_many(QUERY_DEPTH, "levels of clauses")));
        }
        let mut clauses = Vec::new();
        for clause in listed(list, "a list of clauses")? {
            self.count_clause()?;
            self.clause(clause, depth, &mut clauses).map_err(at(clause))?;
        }
        Ok(clauses)
    }

    fn count_clause(&mut self) -> Result<(), Fault> {
        self.clauses += 1;
        if self.clauses > QUERY_CLAUSES { Err(too_many(QUERY_CLAUSES, "clauses")) } else { Ok(()) }
    }

    fn clause(
        &mut self,
        written: &Value,
        depth: usize,
        out: &mut Vec<Clause>,
    ) -> Result<(), Fault> {
        let unknown = |what: &str| {
            let message = format!("{what} {}", brief(written));
            Fault::new(FaultKind::Type, message).with_hint(CLAUSES)
        };
        let Some([name, operands @ ..]) = written.as_tuple() else {
            let items = listed(written, "").map_err(|_| unknown("unknown clause"))?;
            if items.len() < 3 || items.len().is_multiple_of(2) {
                return Err(expected("a pattern `[s, p, o]`, or `[s, p, o, p2, o2]`", written));
            }
            let subject = self.position(items[0], out)?;
            for (more, pair) in items[1..].chunks(2).enumerate() {
                (0..more.min(1)).try_for_each(|_| self.count_clause())?;
                let terms =
                    [subject.clone(), self.predicate(pair[0], out)?, self.position(pair[1], out)?];
                out.push(Clause::Pattern(terms));
            }
            return Ok(());
        };
        let clause = match (name.as_sym().map_or("", Sym::as_str), operands) {
            ("not", [inner]) => Clause::Not(self.clauses(inner, depth + 1)?),
            ("optional", [inner]) => Clause::Optional(self.clauses(inner, depth + 1)?),
            ("or", [branches]) => {
                let branch = |branch| {
                    self.count_clause()?;
                    self.clauses(branch, depth + 1)
                        .map_err(|fault| fault.within("in a branch of :or"))
                };
                let branches = listed(branches, "a list of branches")?.into_iter().map(branch);
                Clause::Or(branches.collect::<Result<_, Fault>>()?)
            }
            ("path", [from, predicate, to]) => Clause::Path([
                self.position(from, out)?,
                self.predicate(predicate, out)?,
                self.position(to, out)?,
            ]),
            (_, [a, b]) if let Some(relation) = named(&Relation::NAMES, name) => {
                self.comparison(relation, a, b)?
            }
            (word, _)
                if matches!(word, "not" | "optional" | "or" | "path")
                    || named(&Relation::NAMES, name).is_some() =>
            {
                return Err(unknown("the wrong number of operands in the clause"));
            }
            _ => return Err(unknown("unknown clause")),
        };
        out.push(clause);
        Ok(())
    }

    fn comparison(&mut self, relation: Relation, a: &Value, b: &Value) -> Result<Clause, Fault> {
        Ok(match (relation, self.operand(a)?, self.operand(b)?) {
            (Relation::Member, item, Operand::Value(list)) => {
                let mut values: Vec<Value> =
                    listed(&list, "a list for :in")?.into_iter().cloned().collect();
                values.sort();
                values.dedup();
                Clause::In(item, values)
            }
            (Relation::Equal, item, Operand::Value(value))
            | (Relation::Equal, Operand::Value(value), item) => Clause::In(item, vec![value]),
            (Relation::Prefix, _, Operand::Value(text)) if text.as_bytes().is_none() => {
                return Err(expected("a string for :prefix", &text));
            }
            (_, a, b) => Clause::Compare(relation, a, b),
        })
    }

    /// Refuses what is too deep or, by sharing its parts, too large to be taken apart.
    fn measure(&mut self, value: &Value, depth: usize) -> Result<(), Fault> {
        kc3_lang::limits::NESTING.check(depth)?;
        self.parts += 1;
        if self.parts > QUERY_PARTS {
            return Err(too_many(QUERY_PARTS, "values"));
        }
        let mut items = value.items();
        let mut parts = value.as_tuple().unwrap_or_default().iter().chain(items.by_ref());
        parts.try_for_each(|part| deep(|| self.measure(part, depth + 1)))?;
        let tail = Some(items.rest()).filter(|tail| value.is_list() && !tail.is_nil());
        tail.map_or(Ok(()), |tail| deep(|| self.measure(tail, depth + 1)))
    }

    fn part(&mut self, written: &Value) -> Result<Part, Fault> {
        self.measure(written, 0)?;
        Part::read(written, &mut |leaf| self.leaves.term(leaf, &mut self.query))
    }

    fn predicate(&mut self, written: &Value, out: &mut Vec<Clause>) -> Result<Operand, Fault> {
        match self.leaves.predicate(written) {
            Some(name) => Ok(Operand::Value(name)),
            None => self.position(written, out),
        }
    }

    /// One position of a pattern. What no index can check goes to `out`.
    fn position(&mut self, written: &Value, out: &mut Vec<Clause>) -> Result<Operand, Fault> {
        Ok(match self.part(written)? {
            Part::Term(Term::Value(value)) => Operand::Value(value),
            Part::Term(Term::Variable(number, of_type)) => {
                let number = number as usize;
                out.extend(of_type.map(|of_type| {
                    Clause::Test(Test {
                        label: format!("{} is a {of_type}", self.query.name(number)),
                        variables: vec![number],
                        holds: Arc::new(move |row| has_type(row[number], of_type)),
                    })
                }));
                Operand::Variable(number)
            }
            part => {
                let whole = self.query.declare(None, None);
                out.push(Clause::Unpack(whole, part));
                Operand::Variable(whole)
            }
        })
    }

    fn operand(&mut self, written: &Value) -> Result<Operand, Fault> {
        match self.part(written)? {
            Part::Term(Term::Value(value)) => Ok(Operand::Value(value)),
            Part::Term(Term::Variable(number, _)) => Ok(Operand::Variable(number as usize)),
            _ => Err(expected("a variable, or a value with none inside", written)),
        }
    }

    fn constant(&mut self, written: &Value) -> Result<Value, Fault> {
        self.operand(written)?.constant().cloned().ok_or_else(|| expected("a value", written))
    }

    fn count(&mut self, written: &Value, key: &str) -> Result<usize, Fault> {
        let count = self.constant(written)?;
        if !count.is_integer() || count < Value::from(0) {
            return Err(at(written)(expected(&format!("an integer from 0 for `{key}`"), &count)));
        }
        Ok(count.as_int().map_or(usize::MAX, |count| count as usize))
    }

    fn columns<T>(
        &mut self,
        list: &Value,
        one: fn(&mut Self, &Value) -> Result<T, Fault>,
    ) -> Result<Vec<T>, Fault> {
        match listed(list, "a list of columns")? {
            columns if columns.len() > QUERY_CLAUSES => Err(too_many(QUERY_CLAUSES, "columns")),
            columns => columns.into_iter().map(|column| one(self, column)).collect(),
        }
    }

    fn column(&mut self, written: &Value) -> Result<Column, Fault> {
        let (aggregate, variable) = match written.as_tuple() {
            Some([name, variable]) => {
                let unknown = || {
                    at(written)(Fault::new(
                        FaultKind::Type,
                        format!("unknown aggregate {}", brief(name)),
                    ))
                    .with_hint(
                        "there are :count, :count_distinct, :sum, :min, :max, :mean and :list",
                    )
                };
                (Some(named(&Aggregate::NAMES, name).ok_or_else(unknown)?), variable)
            }
            _ => (None, written),
        };
        let number = self.operand(variable)?.variable();
        let number =
            number.ok_or_else(|| expected("a variable that has no value yet", variable))?;
        Ok(aggregate.map_or(Column::Variable(number), |it| Column::Aggregate(it, number)))
    }

    fn key(&mut self, written: &Value) -> Result<Key, Fault> {
        let (column, is_descending) = match written.as_tuple() {
            Some([way, column]) if way.as_sym() == Some(sym!("desc")) => (column, true),
            Some([way, column]) if way.as_sym() == Some(sym!("asc")) => (column, false),
            _ => (written, false),
        };
        Ok(Key { column: self.column(column)?, is_descending })
    }

    /// What is found if `find` is left out: the variables with names, or else all.
    fn named_variables(&self) -> Vec<Column> {
        let mut bound = Set::default();
        self.query.clauses.iter().for_each(|clause| bound.extend(possible(clause).iter()));
        let is_named = |number: &usize| self.query.variables[*number].name.is_some();
        let has_names = bound.iter().any(|number| is_named(&number));
        bound.iter().filter(|it| !has_names || is_named(it)).map(Column::Variable).collect()
    }
}
