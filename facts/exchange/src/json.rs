//! JSON text to values and back.

use std::cell::Cell;
use std::fmt;

use kc3_lang::value::ListBuilder;
use kc3_lang::{Fault, FaultKind, Value, View, deep, limits, number, print};
use num_bigint::BigInt;
use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};

/// Objects become maps with string keys, arrays lists and `null` `void`. Integers keep every digit.
pub fn parse(text: &[u8]) -> Result<Value, Fault> {
    Ok(parse_with_first_key(text)?.0)
}

/// Maps do not keep the order of their keys, so the first key of a top-level object comes apart.
pub(crate) fn parse_with_first_key(text: &[u8]) -> Result<(Value, Option<Value>), Fault> {
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
    let parse = Parse { text, first_key: Cell::new(None), too_deep: Cell::new(false) };
    let mut reader = serde_json::Deserializer::from_slice(text);
    reader.disable_recursion_limit();
    let value = Level { parse: &parse, depth: 0 }.deserialize(&mut reader);
    match value.and_then(|value| reader.end().map(|()| value)) {
        Ok(value) => Ok((value, parse.first_key.take())),
        Err(_) if parse.too_deep.get() => Err(limits::NESTING.exceeded()),
        Err(error) => Err(Fault::new(FaultKind::Syntax, format!("bad JSON: {error}"))),
    }
}

struct Parse<'a> {
    text: &'a [u8],
    first_key: Cell<Option<Value>>,
    too_deep: Cell<bool>,
}

#[derive(Clone, Copy)]
struct Level<'a> {
    parse: &'a Parse<'a>,
    depth: usize,
}

impl Level<'_> {
    fn inner<E: de::Error>(self) -> Result<Self, E> {
        if self.depth >= limits::NESTING.get() {
            self.parse.too_deep.set(true);
            return Err(E::custom("nested too deeply"));
        }
        Ok(Self { depth: self.depth + 1, ..self })
    }
}

impl<'de> DeserializeSeed<'de> for Level<'_> {
    type Value = Value;

    fn deserialize<D: de::Deserializer<'de>>(self, reader: D) -> Result<Value, D::Error> {
        deep(|| reader.deserialize_any(self))
    }
}

impl<'de> Visitor<'de> for Level<'_> {
    type Value = Value;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::VOID)
    }

    fn visit_bool<E>(self, truth: bool) -> Result<Value, E> {
        Ok(truth.into())
    }

    fn visit_i64<E>(self, integer: i64) -> Result<Value, E> {
        Ok(integer.into())
    }

    fn visit_u64<E>(self, integer: u64) -> Result<Value, E> {
        Ok(integer.into())
    }

    fn visit_f64<E>(self, float: f64) -> Result<Value, E> {
        Ok(float.into())
    }

    fn visit_str<E>(self, text: &str) -> Result<Value, E> {
        Ok(text.into())
    }

    /// serde_json hands over other numbers as an object with one key of its own. That key is the
    /// only borrowed string that lies outside the text, so no document can imitate it.
    fn visit_borrowed_str<E>(self, text: &'de str) -> Result<Value, E> {
        let is_own = !text.is_empty() && !self.parse.text.as_ptr_range().contains(&text.as_ptr());
        Ok(if is_own { Value::VOID } else { text.into() })
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        let (inner, mut list) = (self.inner()?, ListBuilder::default());
        while let Some(item) = items.next_element_seed(inner)? {
            list.push(item);
        }
        Ok(list.finish())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        let mut key = entries.next_key_seed(self)?;
        if key.as_ref().is_some_and(Value::is_void) {
            let digits: String = entries.next_value()?;
            return parse_number(&digits)
                .ok_or_else(|| de::Error::custom("a number is out of range"));
        }
        if self.depth == 0 {
            self.parse.first_key.set(key.clone());
        }
        let (inner, mut map) = (self.inner()?, Value::map([]));
        while let Some(name) = key {
            map.map_put(name, entries.next_value_seed(inner)?);
            key = entries.next_key_seed(self)?;
        }
        Ok(map)
    }
}

/// An integer if it has only digits and a sign, else a finite float.
pub(crate) fn parse_number(text: &str) -> Option<Value> {
    if let Ok(small) = text.parse::<i64>() {
        Some(small.into())
    } else if text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-' || byte == b'+') {
        text.parse::<BigInt>().ok().map(Value::from)
    } else {
        text.parse::<f64>().ok().filter(|float| float.is_finite()).map(Value::from)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    OneLine,
    /// A line for each key, aligned under the first.
    Aligned,
}

/// Lists, tuples and arrays become arrays; maps and structs objects; symbols and characters strings.
pub fn write(value: &Value, layout: Layout) -> Result<String, Fault> {
    let mut writer = Writer { out: String::new(), layout, line_start: 0, extra_bytes: 0 };
    writer.value(value, 0)?;
    Ok(writer.out)
}

struct Writer {
    out: String,
    layout: Layout,
    line_start: usize,
    /// Bytes on this line beyond one for each character.
    extra_bytes: usize,
}

impl Writer {
    fn value(&mut self, value: &Value, depth: usize) -> Result<(), Fault> {
        limits::NESTING.check(depth)?;
        limits::BYTES.check(self.out.len())?;
        let unfit = || Fault::expected("a value that JSON can hold", value);
        match value.view() {
            View::Void => self.out.push_str("null"),
            View::Bool(_) | View::Int(_) | View::BigInt(_) => {
                self.out.push_str(&print::inspect(value)?)
            }
            View::F32(float) if float.is_finite() => self.out.push_str(&format!("{float:?}")),
            View::F64(_) | View::F128(_) | View::Ratio(_) => {
                let float =
                    number::to_f64(value).filter(|float| float.is_finite()).ok_or_else(unfit)?;
                self.out.push_str(&format!("{float:?}"));
            }
            View::Str(_) | View::Sym(_) | View::Char(_) => self.string(value)?,
            View::Nil | View::Cons(..) => self.array(&value.clone().into_vec()?, &[], depth)?,
            View::Tuple(items) => self.array(items, &[], depth)?,
            View::Array(array) => {
                self.array(&array.items, array.dimensions.get(1..).unwrap_or(&[]), depth)?
            }
            View::Map(map) => self.object(map.entries(), depth)?,
            View::Struct(record) => {
                self.object(
                    record.entries().map(|(key, value)| (key.into(), value)).collect(),
                    depth,
                )?;
            }
            _ => return Err(unfit()),
        }
        Ok(())
    }

    fn string(&mut self, value: &Value) -> Result<(), Fault> {
        let text = String::from_utf8(print::text(value)?);
        let text = text.map_err(|_| Fault::expected("UTF-8 text for JSON", value))?;
        self.extra_bytes += text.len() - text.chars().count();
        self.out.push_str(&serde_json::Value::String(text).to_string());
        Ok(())
    }

    /// `inner` holds the dimensions below this one.
    fn array(&mut self, items: &[Value], inner: &[usize], depth: usize) -> Result<(), Fault> {
        self.out.push('[');
        for (index, row) in items.chunks(inner.iter().product::<usize>().max(1)).enumerate() {
            self.out.push_str(if index > 0 { ", " } else { "" });
            deep(|| match inner {
                [] => self.value(&row[0], depth + 1),
                [_, rest @ ..] => self.array(row, rest, depth + 1),
            })?;
        }
        self.out.push(']');
        Ok(())
    }

    fn object(&mut self, entries: Vec<(Value, &Value)>, depth: usize) -> Result<(), Fault> {
        self.out.push('{');
        let column = self.out.len() - self.line_start - self.extra_bytes;
        for (index, (key, value)) in entries.into_iter().enumerate() {
            if index > 0 && self.layout == Layout::Aligned {
                self.out.push_str(",\n");
                (self.line_start, self.extra_bytes) = (self.out.len(), 0);
                self.out.extend(std::iter::repeat_n(' ', column));
            } else if index > 0 {
                self.out.push_str(", ");
            }
            self.string(&key)?;
            self.out.push_str(": ");
            deep(|| self.value(value, depth + 1))?;
        }
        self.out.push('}');
        Ok(())
    }
}
