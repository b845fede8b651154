//! Values as JSON on one line, for other programs.

use jiff::Timestamp;
use kc3_lang::value::{Map, Record};
use kc3_lang::{Fault, FaultKind, Value, View, deep, limits, print};
use serde::Serialize;

use super::write::{Layout, check_keys, write};

/// As [`write`], but without spaces; and times and dates become ISO 8601, and sets arrays. Keys come
/// in the order in which their map prints.
pub fn encode(value: &Value) -> Result<Vec<u8>, Fault> {
    let mut encoder = Encoder::default();
    encoder.value(value, 0)?;
    limits::BYTES.check(encoder.out.len()).map(|()| encoder.out)
}

/// The keys of an object, which the next one at its depth is likely to have too.
#[derive(Default)]
struct Keys {
    /// As the map holds them.
    held: Vec<Value>,
    /// As they are written: the place of each among those, and its text with the marks around it.
    written: Vec<(usize, Vec<u8>)>,
}

#[derive(Default)]
struct Encoder<'a> {
    out: Vec<u8>,
    keys: Vec<Keys>,
    /// Those of the objects that are open.
    values: Vec<&'a Value>,
}

fn put(out: &mut Vec<u8>, scalar: impl Serialize) -> Result<(), Fault> {
    serde_json::to_writer(out, &scalar).map_err(|it| Fault::new(FaultKind::Type, it.to_string()))
}

fn put_text(out: &mut Vec<u8>, bytes: &[u8], of: &Value) -> Result<(), Fault> {
    put(out, str::from_utf8(bytes).map_err(|_| Fault::expected("UTF-8 text for JSON", of))?)
}

impl Keys {
    fn of(map: Map<'_>, is_record: bool) -> Result<Self, Fault> {
        let mut entries: Vec<(Value, &Value)> = Vec::with_capacity(map.len());
        map.for_each(|key, value| entries.push((key.clone(), value)));
        check_keys(&entries)?;
        let held: Vec<Value> = entries.into_iter().map(|(key, _)| key).collect();
        let mut order: Vec<usize> = (0..held.len()).collect();
        if !is_record {
            order.sort_unstable_by_key(|index| &held[*index]);
        }
        let written = order.into_iter().enumerate().map(|(place, index)| {
            let (mut text, key) = (Vec::from(if place == 0 { "" } else { "," }), &held[index]);
            put_text(&mut text, &print::text(key)?, key)?;
            text.push(b':');
            Ok((index, text))
        });
        Ok(Self { written: written.collect::<Result<_, Fault>>()?, held })
    }
}

impl<'a> Encoder<'a> {
    fn value(&mut self, value: &'a Value, depth: usize) -> Result<(), Fault> {
        match value.view() {
            View::Str(bytes) => put_text(&mut self.out, bytes, value),
            View::Sym(name) => put_text(&mut self.out, name.as_bytes(), value),
            View::Int(integer) => put(&mut self.out, integer),
            View::F64(float) if float.is_finite() => put(&mut self.out, float),
            View::Bool(truth) => put(&mut self.out, truth),
            View::Void => put(&mut self.out, ()),
            View::Nil | View::Cons(..) => {
                let mut items = value.items();
                self.array(&mut items, depth)?;
                let unfit = || Fault::expected("a list that ends in []", value);
                items.rest().is_nil().then_some(()).ok_or_else(unfit)
            }
            View::Tuple(items) => self.array(items.iter(), depth),
            View::Array(array) => {
                self.rows(&array.items, array.dimensions.get(1..).unwrap_or(&[]), depth)
            }
            View::Map(map) => self.object(map, value.as_record().is_some(), depth),
            View::Struct(record) => self.structure(value, record, depth),
            _ => write(value, Layout::OneLine).map(|text| self.out.extend(text.bytes())),
        }
    }

    fn nested(
        &mut self,
        [opener, closer]: [u8; 2],
        depth: usize,
        fill: impl FnOnce(&mut Self) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        limits::NESTING.check(depth + 1)?;
        self.out.push(opener);
        deep(|| fill(self))?;
        self.out.push(closer);
        Ok(())
    }

    fn separate(&mut self, index: usize) -> Result<(), Fault> {
        self.out.extend((index > 0).then_some(b','));
        limits::BYTES.check(self.out.len())
    }

    fn array(&mut self, items: impl Iterator<Item = &'a Value>, depth: usize) -> Result<(), Fault> {
        self.nested(*b"[]", depth, |this| {
            items.enumerate().try_for_each(|(index, item)| {
                this.separate(index)?;
                this.value(item, depth + 1)
            })
        })
    }

    /// `inner` holds the dimensions below this one.
    fn rows(&mut self, items: &'a [Value], inner: &[usize], depth: usize) -> Result<(), Fault> {
        let [_, rest @ ..] = inner else { return self.array(items.iter(), depth) };
        self.nested(*b"[]", depth, |this| {
            let mut rows = items.chunks(inner.iter().product::<usize>().max(1)).enumerate();
            rows.try_for_each(|(index, row)| {
                this.separate(index)?;
                this.rows(row, rest, depth + 1)
            })
        })
    }

    fn object(&mut self, map: Map<'a>, is_record: bool, depth: usize) -> Result<(), Fault> {
        if self.keys.len() <= depth {
            self.keys.resize_with(depth + 1, Keys::default);
        }
        let (mut keys, start) = (std::mem::take(&mut self.keys[depth]), self.values.len());
        let (mut known, mut is_alike) = (keys.held.iter(), keys.held.len() == map.len());
        map.for_each(|key, value| {
            // Numbers that are equal may still be written differently.
            let is_same =
                |it: &Value| it.words() == key.words() || it.as_bytes().is_some() && it == key;
            is_alike = is_alike && known.next().is_some_and(is_same);
            self.values.push(value);
        });
        if !is_alike {
            keys = Keys::of(map, is_record)?;
        }
        self.nested(*b"{}", depth, |this| {
            keys.written.iter().try_for_each(|(index, text)| {
                this.out.extend_from_slice(text);
                limits::BYTES.check(this.out.len())?;
                this.value(this.values[start + index], depth + 1)
            })
        })?;
        self.values.truncate(start);
        self.keys[depth] = keys;
        Ok(())
    }

    fn structure(&mut self, value: &Value, record: Record<'a>, depth: usize) -> Result<(), Fault> {
        if let Some(text) = iso_8601(value) {
            return put(&mut self.out, text?);
        } else if let ("Set", [_]) = (value.type_name().as_str(), record.values)
            && let Some(members) = record.get(kc3_lang::sym!("members")).and_then(Value::as_map)
        {
            return self.nested(*b"[]", depth, |this| {
                let members: Vec<Value> = members.entries().into_iter().map(|it| it.0).collect();
                let mut inner =
                    Encoder { out: std::mem::take(&mut this.out), ..Encoder::default() };
                members.iter().enumerate().try_for_each(|(index, member)| {
                    inner.separate(index)?;
                    inner.value(member, depth + 1)
                })?;
                this.out = inner.out;
                Ok(())
            });
        }
        self.nested(*b"{}", depth, |this| {
            record.entries().enumerate().try_for_each(|(index, (key, field))| {
                this.separate(index)?;
                put_text(&mut this.out, key.as_bytes(), value)?;
                this.out.push(b':');
                this.value(field, depth + 1)
            })
        })
    }
}

/// `None` for what is neither a `%Time{}` nor a `%Date{}`.
pub fn iso_8601(value: &Value) -> Option<Result<String, Fault>> {
    const NANOSECONDS: i128 = 1_000_000_000;
    let text = if let Some(instant) = value.as_instant() {
        let (seconds, rest) = (instant.div_euclid(NANOSECONDS), instant.rem_euclid(NANOSECONDS));
        let time = seconds.try_into().ok().and_then(|it| Timestamp::new(it, rest as i32).ok());
        time.map(|time| time.to_string())
    } else {
        let record = value
            .as_struct()
            .filter(|it| value.type_name().as_str() == "Date" && it.values.len() == 3)?;
        let number = |name: &str| record.get(kc3_lang::Sym::new(name))?.as_int();
        let (year, month, day) = (number("year")?, number("month")?, number("day")?);
        let date = || {
            jiff::civil::Date::new(
                year.try_into().ok()?,
                month.try_into().ok()?,
                day.try_into().ok()?,
            )
            .ok()
        };
        date().map(|date| date.to_string())
    };
    Some(text.ok_or_else(|| Fault::expected("a day of the years -9999 to 9999", value)))
}
