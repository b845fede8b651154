//! JSON Lines: a fact or a record on each line.

use std::io::{BufRead, Read};

use kc3_lang::value::Map;
use kc3_lang::{Fault, FaultKind, Sym, Value, View, deep, read};

use crate::json::{self, Layout};
use crate::{Facts, Input, Output, RECORD_BYTES, Sink, Triple, source_of, trim};

/// `{"$kc3": source}` stands for a value that JSON has no form for.
const ESCAPE: &str = "$kc3";
const POSITIONS: [&str; 3] = ["subject", "predicate", "object"];

/// A line is `[s, p, o]`, an object with exactly the keys `subject`, `predicate` and `object`, or
/// a record, whose subject is under `subject_key`, else `id`, else the first record's first key.
pub fn read_json_lines(
    input: &Input,
    subject_key: Option<&str>,
    sink: &mut dyn Sink,
) -> Result<(), Fault> {
    let mut subject_key = subject_key.map(Value::from);
    if let Some(document) = whole_document(input)? {
        let items = if document.is_list() { document.into_vec()? } else { vec![document] };
        return (1..).zip(items).try_for_each(|(number, item)| {
            read_item(&item, None, &mut subject_key, sink)
                .map_err(|fault| fault.within(format_args!("item {number}")))
        });
    }
    input.each_line(|number, line| {
        let parsed = json::parse_with_first_key(line.as_bytes());
        parsed
            .and_then(|(item, first_key)| read_item(&item, first_key, &mut subject_key, sink))
            .map_err(|fault| {
                // The position that the parser gives is within the one line.
                let message = fault.message().replace("at line 1 column", "at column");
                let hint = fault.hint().unwrap_or(
                    "each line must hold one whole JSON object, or [subject, predicate, object]",
                );
                Fault::raised(fault.data().clone(), format!("line {number}: {message}"))
                    .with_hint(hint)
            })
    })
}

/// A file that is one JSON array of items, or one object over several lines, is read whole.
fn whole_document(input: &Input) -> Result<Option<Value>, Fault> {
    let mut text = input.open()?.take(RECORD_BYTES as u64);
    let mut start = String::new();
    while trim(&start).is_empty() && text.read_line(&mut start)? > 0 {}
    let is_item = |item: &Value| item.is_list() || item.as_map().is_some_and(|map| !is_escape(map));
    if json::parse(trim(&start).as_bytes())
        .is_ok_and(|line| !line.is_list() || !line.items().all(is_item))
    {
        return Ok(None);
    }
    text.read_to_string(&mut start)?;
    Ok(json::parse(start.as_bytes()).ok().filter(|_| text.limit() > 0))
}

fn read_item(
    value: &Value,
    first_key: Option<Value>,
    subject_key: &mut Option<Value>,
    sink: &mut dyn Sink,
) -> Result<(), Fault> {
    let Some(record) = value.as_map() else {
        return match value.items().collect::<Vec<_>>()[..] {
            [subject, predicate, object] if predicate.as_map().is_none_or(is_escape) => {
                sink.fact(fact([subject, predicate, object])?)
            }
            _ => Err(Fault::expected("a fact or a record", value)),
        };
    };
    if let [Some(subject), Some(predicate), Some(object)] =
        POSITIONS.map(|key| record.get(&key.into()))
        && record.len() == 3
    {
        return sink.fact(fact([subject, predicate, object])?);
    }
    if record.is_empty() {
        return Ok(());
    }
    let key = &*subject_key.get_or_insert_with(|| {
        let first_key = first_key.filter(|_| record.get(&"id".into()).is_none());
        first_key
            .inspect(|key| {
                sink.notice(format!("the key {key} gives the subjects; --subject chooses another"))
            })
            .unwrap_or("id".into())
    });
    let subject = record.get(key).filter(|subject| !subject.is_void()).ok_or_else(|| {
        Fault::new(FaultKind::Syntax, format!("the record has no {key} to be its subject"))
            .with_hint("--subject names the key that every record has")
    })?;
    let mut fields =
        record.entries().into_iter().filter(|(name, value)| name != key && !value.is_void());
    fields.try_for_each(|(name, value)| sink.fact(fact([subject, &name, value])?))
}

fn fact([subject, predicate, object]: [&Value; 3]) -> Result<Triple, Fault> {
    let predicate = match predicate.as_bytes() {
        Some(name) => Sym::from_bytes(name).into(),
        None => unescape(predicate)?,
    };
    Ok([unescape(subject)?, predicate, unescape(object)?])
}

fn is_escape(map: Map<'_>) -> bool {
    map.len() == 1 && map.get(&ESCAPE.into()).is_some()
}

fn unescape(value: &Value) -> Result<Value, Fault> {
    match value.as_map().filter(|map| is_escape(*map)).and_then(|map| map.get(&ESCAPE.into())) {
        Some(source) => read::read_data(
            ESCAPE,
            source.as_str().ok_or_else(|| Fault::expected("KC3 source", source))?,
        ),
        None => Ok(value.clone()),
    }
}

/// Whether JSON gives this value back as it is.
fn is_plain(value: &Value) -> bool {
    match value.view() {
        View::Void | View::Bool(_) | View::Int(_) | View::BigInt(_) | View::Nil => true,
        View::F64(float) => float.is_finite(),
        View::Str(_) => value.as_str().is_some(),
        View::Cons(..) => {
            let mut items = value.items();
            items.all(|item| deep(|| is_plain(item))) && items.rest().is_nil()
        }
        View::Map(map) => {
            let is_plain_entry =
                |(key, value): &(Value, &Value)| key.as_str().is_some() && deep(|| is_plain(value));
            !is_escape(map) && map.entries().iter().all(is_plain_entry)
        }
        _ => false,
    }
}

fn escaped(value: &Value) -> Result<String, Fault> {
    json::write(&Value::map([(ESCAPE.into(), source_of(value)?.into())]), Layout::OneLine)
}

/// Writes lines that [`read_json_lines`] reads back to equal facts.
pub fn write_json_lines(facts: Facts<'_>, out: Output<'_>) -> Result<(), Fault> {
    let term = |value: &Value| {
        if is_plain(value) { json::write(value, Layout::OneLine) } else { escaped(value) }
    };
    for [subject, predicate, object] in facts {
        let predicate = match predicate.as_sym() {
            Some(name) if str::from_utf8(name.as_bytes()).is_ok() => {
                json::write(&predicate, Layout::OneLine)?
            }
            _ => escaped(&predicate)?,
        };
        let (subject, object) = (term(&subject)?, term(&object)?);
        writeln!(out, r#"{{"subject": {subject}, "predicate": {predicate}, "object": {object}}}"#)?;
    }
    Ok(())
}
