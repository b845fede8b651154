//! JSON text as values.

use std::cell::{Cell, RefCell};
use std::fmt;

use kc3_lang::value::ListBuilder;
use kc3_lang::{Fault, FaultKind, Value, View, deep, limits};
use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};

use crate::decimal;

/// Objects become maps with string keys, arrays lists and `null` `void`. Integers keep every digit.
pub fn parse(text: &[u8]) -> Result<Value, Fault> {
    match parse_with(text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text), decimal::nearest) {
        Ok(parsed) => Ok(parsed.value),
        Err(Failure::TooDeep) => Err(limits::NESTING.exceeded()),
        Err(Failure::Syntax(error)) => {
            Err(Fault::new(FaultKind::Syntax, format!("bad JSON: {error}")))
        }
    }
}

/// A value, and what its text said that it does not show.
#[derive(Default)]
pub(super) struct Parsed {
    pub value: Value,
    /// Of the outermost object.
    pub first_key: Option<Value>,
    pub repeated_key: Option<Value>,
    /// A number that became a ratio.
    pub exact_number: Option<String>,
}

pub(super) enum Failure {
    TooDeep,
    Syntax(serde_json::Error),
}

/// As [`parse`], but no number loses a digit.
pub(super) fn parse_exactly(text: &[u8]) -> Result<Parsed, Failure> {
    parse_with(text, decimal::lossless)
}

fn parse_with(text: &[u8], number: fn(&str) -> Option<Value>) -> Result<Parsed, Failure> {
    let parse = Parse {
        text,
        number,
        found: RefCell::default(),
        objects: RefCell::default(),
        too_deep: Cell::new(false),
    };
    let mut reader = serde_json::Deserializer::from_slice(text);
    reader.disable_recursion_limit();
    let value = Level { parse: &parse, depth: 0 }.deserialize(&mut reader);
    match value.and_then(|value| reader.end().map(|()| value)) {
        Ok(value) => Ok(Parsed { value, ..parse.found.take() }),
        Err(_) if parse.too_deep.get() => Err(Failure::TooDeep),
        Err(error) => Err(Failure::Syntax(error)),
    }
}

struct Parse<'a> {
    text: &'a [u8],
    number: fn(&str) -> Option<Value>,
    found: RefCell<Parsed>,
    objects: RefCell<Objects>,
    too_deep: Cell<bool>,
}

/// Makes maps. One with the keys of an earlier one starts as a copy of that, which is quicker than
/// growing, and shares the keys.
#[derive(Default)]
struct Objects {
    /// The entries of those that are open.
    entries: Vec<(Value, Value)>,
    /// By depth: the keys of the last one, and once they have come twice, a map of them.
    patterns: Vec<(Vec<Value>, Option<Value>)>,
}

impl Objects {
    const MOST_PATTERN_KEYS: usize = 256;

    /// The map of the entries from `start`, and a key that is twice among them.
    fn close(&mut self, start: usize, depth: usize) -> (Value, Option<Value>) {
        if self.patterns.len() <= depth {
            self.patterns.resize_with(depth + 1, Default::default);
        }
        let ((keys, pattern), count) = (&mut self.patterns[depth], self.entries.len() - start);
        let given = || self.entries[start..].iter().map(|(key, _)| key);
        let size = |map: &Value| map.as_map().map_or(0, |map| map.len());
        let is_same = |(a, b): (&Value, &Value)| a.words() == b.words() || a == b;
        if keys.len() == count && keys.iter().zip(given()).all(is_same) {
            let blank = || Value::map(keys.iter().map(|key| (key.clone(), Value::VOID)));
            let mut map = pattern.get_or_insert_with(blank).clone();
            if size(&map) == count {
                self.entries.drain(start..).for_each(|(key, value)| map.map_put(key, value));
                return (map, None);
            }
        } else if count <= Self::MOST_PATTERN_KEYS {
            keys.clear();
            keys.extend(given().cloned());
            *pattern = None;
        }
        let (mut map, mut repeated) = (Value::map([]), None);
        for (key, value) in self.entries.drain(start..) {
            let before = size(&map);
            map.map_put(key.clone(), value);
            if size(&map) == before {
                repeated = Some(key);
            }
        }
        (map, repeated)
    }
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
        reader.deserialize_any(self)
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
        deep(|| {
            while let Some(item) = items.next_element_seed(inner)? {
                list.push(item);
            }
            Ok(list.finish())
        })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        let mut key = entries.next_key_seed(self)?;
        if key.as_ref().is_some_and(Value::is_void) {
            let digits: String = entries.next_value()?;
            let number = (self.parse.number)(&digits);
            if let Some(View::Ratio(_)) = number.as_ref().map(Value::view) {
                self.parse.found.borrow_mut().exact_number = Some(digits);
            }
            return number.ok_or_else(|| de::Error::custom("a number is out of range"));
        }
        if self.depth == 0 {
            self.parse.found.borrow_mut().first_key = key.clone();
        }
        let (inner, objects) = (self.inner()?, &self.parse.objects);
        let start = objects.borrow().entries.len();
        deep(|| {
            while let Some(name) = key {
                let value = entries.next_value_seed(inner)?;
                objects.borrow_mut().entries.push((name, value));
                key = entries.next_key_seed(self)?;
            }
            Ok::<_, A::Error>(())
        })?;
        let (map, repeated_key) = objects.borrow_mut().close(start, self.depth);
        if repeated_key.is_some() {
            self.parse.found.borrow_mut().repeated_key = repeated_key;
        }
        Ok(map)
    }
}
