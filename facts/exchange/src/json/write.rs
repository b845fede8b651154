//! Values as JSON text.

use foldhash::HashSet;
use kc3_lang::{Fault, FaultKind, Value, View, deep, limits, number, print};

use crate::decimal::digits_of;

/// Keys are aligned up to this column. In a list of objects it grows without end.
const DEEPEST_INDENT: usize = 160;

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
            View::Ratio(ratio) if let Some(digits) = digits_of(ratio) => self.out.push_str(&digits),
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
        check_keys(&entries)?;
        self.out.push('{');
        let column = self.out.len() - self.line_start - self.extra_bytes;
        for (index, (key, value)) in entries.into_iter().enumerate() {
            if index > 0 && self.layout == Layout::Aligned && column <= DEEPEST_INDENT {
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

/// Keys of different types may have one text, and a reader would keep only one of their values.
pub(super) fn check_keys(entries: &[(Value, &Value)]) -> Result<(), Fault> {
    let keys = || entries.iter().map(|(key, _)| key);
    if keys().all(|key| key.as_sym().is_some()) || keys().all(|key| key.as_bytes().is_some()) {
        return Ok(());
    }
    let mut texts: HashSet<Vec<u8>> = HashSet::default();
    keys().try_for_each(|key| match texts.insert(print::text(key)?) {
        true => Ok(()),
        false => {
            let message = format!("in JSON the key {} is the same as another", print::brief(key));
            Err(Fault::new(FaultKind::Type, message)
                .with_hint("a map that was read from JSON has strings as its keys"))
        }
    })
}
