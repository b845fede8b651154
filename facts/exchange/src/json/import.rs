//! Facts from JSON: a series of facts and records, of arrays of them, or of objects around those.

use std::io::BufRead;

use kc3_lang::print::brief;
use kc3_lang::value::Map;
use kc3_lang::{Fault, FaultKind, Value};

use super::escape::{is_escape, unescape};
use super::items::{Item, Items};
use super::read::Parsed;
use super::terms::read_term;
use crate::input::Input;
use crate::message::{Remark, refusal, shown};
use crate::sink::{Sink, Triple};
use crate::subjects::{Subject, Subjects};

const POSITIONS: [&str; 3] = ["subject", "predicate", "object"];
/// How far inside an object its array of records is looked for.
const DEEPEST_WRAPPER: usize = 8;

#[derive(Clone, Default)]
pub struct JsonOptions {
    pub subject: Subject,
    /// The keys that lead from each outermost object to its array of records.
    pub records: Vec<String>,
}

pub fn read_json(input: &Input, options: &JsonOptions, sink: &mut dyn Sink) -> Result<(), Fault> {
    let path = match &options.records[..] {
        [] => wrapper_path(input, &options.subject, sink)?,
        given => given.to_vec(),
    };
    let mut items = Items::new(input.text()?);
    let mut import = Import {
        sink,
        subject: options.subject.clone(),
        subjects: Subjects::default(),
        exact: Remark::default(),
        repeated_key: Remark::default(),
        beside: Remark::default(),
        odd_fact: Remark::default(),
    };
    while items.peek()?.is_some() {
        import.under(&path, &mut items)?;
    }
    let Import { subjects, exact, repeated_key, beside, odd_fact, .. } = import;
    if subjects.count() == 0 && options.subject != Subject::Usual {
        sink.notice("there are no records, so --subject and --number-rows do nothing".into());
    }
    sink.remarks([beside, exact, repeated_key, odd_fact]);
    subjects.report(sink);
    Ok(())
}

fn as_record(value: &Value) -> Option<Map<'_>> {
    value.as_map().filter(|map| !is_escape(*map))
}

/// What is left of `path` if it starts with `key`, whole or cut at its dots.
fn after_key<'a>(path: &'a [String], key: &str) -> Option<&'a [String]> {
    let taken = [1, key.split('.').count()].into_iter().filter(|count| *count <= path.len());
    taken.map(|count| path.split_at(count)).find(|it| it.0.join(".") == key).map(|it| it.1)
}

/// Where the records are in a file that is one object around them, as web services answer.
fn wrapper_path(
    input: &Input,
    subject: &Subject,
    sink: &mut dyn Sink,
) -> Result<Vec<String>, Fault> {
    let mut items = Items::new(input.text()?);
    if items.peek()? != Some('{') {
        return Ok(Vec::new());
    }
    let Item { line, parsed: Parsed { value, .. } } = items.value()?;
    let mut paths = Vec::new();
    if items.peek()?.is_none() && as_fact(&value).is_none() {
        find_records(&value, &mut Vec::new(), &mut paths);
    }
    let has = |key: &str| value.as_map().is_some_and(|map| map.get(&key.into()).is_some());
    match (subject, &paths[..]) {
        (_, []) => {}
        (Subject::Named(key), _) if has(key) => {}
        (Subject::Usual, [path, ..]) if has("id") => sink.notice(format!(
            "the file is read as one record; --records {} reads those inside it",
            shown(&path.join("."))
        )),
        (_, [path]) => {
            sink.notice(format!(
                "the records are those under {}; --subject KEY reads the file as one record",
                shown(&path.join("."))
            ));
            return Ok(path.clone());
        }
        (_, [first, second, ..]) => {
            let (first, second) = (shown(&first.join(".")), shown(&second.join(".")));
            return Err(refusal(
                line,
                format!("there are records under {first} and under {second}"),
            )
            .with_hint("--records KEY chooses; --subject KEY reads the file as one record"));
        }
    }
    Ok(Vec::new())
}

fn find_records(value: &Value, path: &mut Vec<String>, found: &mut Vec<Vec<String>>) {
    if value.as_cons().is_some() && value.items().all(|item| as_record(item).is_some()) {
        found.push(path.clone());
    }
    let record = as_record(value).filter(|_| path.len() < DEEPEST_WRAPPER && found.len() < 2);
    for (key, inner) in record.iter().flat_map(|record| record.entries()) {
        path.push(key.as_str().unwrap_or_default().into());
        find_records(inner, path, found);
        path.pop();
    }
}

struct Import<'a> {
    sink: &'a mut dyn Sink,
    subject: Subject,
    subjects: Subjects,
    exact: Remark,
    repeated_key: Remark,
    beside: Remark,
    odd_fact: Remark,
}

impl Import<'_> {
    /// Reads one value, or the part of it that the keys of `path` lead to.
    fn under(&mut self, path: &[String], items: &mut Items<impl BufRead>) -> Result<(), Fault> {
        let Some(wanted) = path.first() else {
            return if items.eat('[')? { self.array(items) } else { self.item(items.value()?) };
        };
        items.expect('{', &format!("an object with the key {}", shown(wanted)))?;
        let (line, mut found) = (items.line(), false);
        items.members('}', |items| match items.key()? {
            key if let Some(rest) = after_key(path, key.as_str().unwrap_or_default()) => {
                found = true;
                kc3_lang::deep(|| self.under(rest, items))
            }
            key => items.value().map(|Item { line, .. }| {
                self.beside
                    .add(line, || format!("{} is beside the records, and left out", brief(&key)))
            }),
        })?;
        let missing =
            || refusal(line, format!("--records names {}, which is no key here", shown(wanted)));
        found.then_some(()).ok_or_else(missing)
    }

    /// An array is one fact, or holds facts and records. Its first members tell which.
    fn array(&mut self, items: &mut Items<impl BufRead>) -> Result<(), Fault> {
        let (line, mut first, mut count): (u64, Vec<Item>, u64) = (items.line(), Vec::new(), 0);
        items.members(']', |items| {
            first.push(items.value()?);
            count += 1;
            if count > 3 { first.drain(..).try_for_each(|item| self.item(item)) } else { Ok(()) }
        })?;
        let is_item = |item: &Item| {
            as_record(&item.parsed.value).is_some() || as_fact(&item.parsed.value).is_some()
        };
        if first.iter().all(is_item) {
            return first.into_iter().try_for_each(|item| self.item(item));
        }
        first.iter().for_each(|item| self.remark(item));
        let value = Value::list(first.into_iter().map(|item| item.parsed.value));
        self.item(Item { line, parsed: Parsed { value, ..Parsed::default() } })
    }

    fn remark(&mut self, Item { line, parsed }: &Item) {
        if let Some(digits) = &parsed.exact_number {
            let text =
                || format!("{} has more digits than a float, so it is a ratio", shown(digits));
            self.exact.add(*line, text);
        }
        if let Some(key) = &parsed.repeated_key {
            let text = || format!("an object has {} twice, and the last one counts", brief(key));
            self.repeated_key.add(*line, text);
        }
    }

    fn item(&mut self, item: Item) -> Result<(), Fault> {
        self.remark(&item);
        let Item { line, parsed: Parsed { value, first_key, .. } } = item;
        if value.is_list() && as_fact(&value).is_some_and(is_odd) {
            self.odd_fact.add(line, || {
                let remedy = "write a table's rows as objects, and leave out `null` between them";
                format!("{} is read as one fact; {remedy}", brief(&value))
            });
        }
        let outcome = match (as_fact(&value), value.as_map()) {
            (Some(terms), _) => fact(terms).and_then(|fact| self.sink.fact(fact)),
            (_, Some(record)) => self.record(line, record, first_key),
            _ => Err(Fault::expected("a fact or a record", &value)
                .with_hint("each item is a JSON object, or [subject, predicate, object]")),
        };
        outcome.map_err(|fault| fault.within(format_args!("line {line}")))
    }

    fn record(
        &mut self,
        line: u64,
        record: Map<'_>,
        first_key: Option<Value>,
    ) -> Result<(), Fault> {
        if let (Subject::Usual, Some(first_key)) = (&self.subject, first_key) {
            self.subject = Subject::Named(self.usual_key(record, &first_key)?);
        }
        let key = match &self.subject {
            Subject::Named(key) if !record.is_empty() => Some(Value::from(key.as_str())),
            _ => None,
        };
        let own = key.as_ref().map(|key| match record.get(key).filter(|it| !it.is_void()) {
            Some(subject) => unescape(subject),
            None => Err(no_subject(format!("the record has no {} to be its subject", brief(key)))),
        });
        let mut fields = record.entries();
        fields.retain(|(name, value)| Some(name) != key.as_ref() && !value.is_void());
        let subject = self.subjects.next(line, own.transpose()?, fields.is_empty(), self.sink);
        fields.iter().try_for_each(|(name, value)| {
            self.sink.fact([subject.clone(), read_term(name, true)?, unescape(value)?])
        })
    }

    fn usual_key(&mut self, record: Map<'_>, first_key: &Value) -> Result<String, Fault> {
        if record.get(&"id".into()).is_some() {
            return Ok("id".into());
        }
        let name = brief(first_key);
        if record.get(first_key).is_some_and(|it| it.is_list() || as_record(it).is_some()) {
            return Err(no_subject(format!("there is no \"id\", and {name} holds no plain value")));
        }
        self.sink.notice(format!("the key {name} gives the subjects; --subject chooses another"));
        Ok(first_key.as_str().unwrap_or_default().into())
    }
}

fn no_subject(message: String) -> Fault {
    Fault::new(FaultKind::Syntax, message).with_hint(
        "--subject names a key that every record has; --number-rows needs none; \
         --records names the key that holds the records",
    )
}

/// The terms of `[s, p, o]`, or of an object with just the keys `subject`, `predicate` and `object`.
fn as_fact(value: &Value) -> Option<[&Value; 3]> {
    if let Some(map) = value.as_map() {
        let [subject, predicate, object] = POSITIONS.map(|key| map.get(&key.into()));
        return Some([subject?, predicate?, object?]).filter(|_| map.len() == 3);
    }
    let terms: [&Value; 3] = value.items().take(4).collect::<Vec<_>>().try_into().ok()?;
    as_record(terms[1]).is_none().then_some(terms)
}

/// Three records, three rows or one row of a table may have the form of a fact.
fn is_odd([subject, name, _]: [&Value; 3]) -> bool {
    as_record(subject).is_some() || name.as_bytes().is_none() && name.as_map().is_none()
}

fn fact([subject, name, object]: [&Value; 3]) -> Result<Triple, Fault> {
    Ok([unescape(subject)?, read_term(name, true)?, unescape(object)?])
}
