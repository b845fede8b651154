//! Lists, tuples, maps and structs.

use super::{Read, Reader, Role};
use crate::value::Form;
use crate::{Sym, Value, syntax};

impl Reader {
    /// One expression and its `closer`. The opening bracket has been read.
    pub(super) fn enclosed(&mut self, opener: usize, closer: &str) -> Read {
        self.mark(Role::Open, opener);
        let opener = opener..self.at;
        self.nested(true, |reader| {
            reader.skip_blank();
            let inner = reader.expression()?;
            reader.skip_blank();
            if reader.eat_as(closer, Role::Close) {
                Ok(inner)
            } else {
                Err(reader.unclosed(opener, &format!("`{closer}`"), closer))
            }
        })
    }

    /// Items with commas between them, and their `closer`. The opening bracket has been read.
    pub(super) fn separated<T>(
        &mut self,
        opener: usize,
        closer: &str,
        mut item: impl FnMut(&mut Self) -> Read<T>,
    ) -> Read<Vec<T>> {
        self.mark(Role::Open, opener);
        let opener = opener..self.at;
        self.nested(true, |reader| {
            let mut items: Vec<T> = Vec::new();
            loop {
                reader.skip_blank();
                if !reader.at_closer() || reader.at_key() {
                    items.push(item(reader)?);
                    reader.skip_blank();
                    if reader.eat_as(",", Role::Comma) {
                        continue;
                    }
                }
                return if reader.eat_as(closer, Role::Close) {
                    Ok(items)
                } else {
                    Err(reader.unclosed(opener, &format!("`,` or `{closer}`"), closer))
                };
            }
        })
    }

    pub(super) fn at_key(&self) -> bool {
        let word = self.word();
        !word.is_empty() && !self.starts_number() && self.rest()[word.len()..].starts_with(':')
    }

    /// `key: value` as a symbol and the value, or else one expression.
    pub(super) fn keyed_or_plain(&mut self) -> Read<(Option<Value>, Value)> {
        let key = if self.at_key() {
            let key = Sym::new(self.word());
            self.eat_as(key.as_str(), Role::Atom);
            key
        } else {
            let first = self.expression()?;
            match first.as_bytes() {
                Some(text) if self.rest().starts_with(':') => Sym::from_bytes(text),
                _ => return Ok((None, first)),
            }
        };
        self.eat_as(":", Role::Suffix);
        self.skip_blank();
        Ok((Some(key.into()), self.expression()?))
    }

    pub(super) fn list(&mut self) -> Read {
        let start = self.at;
        self.eat("[");
        let mut tail = Value::NIL;
        let items = self.separated(start, "]", |reader| {
            let (key, value) = reader.keyed_or_plain()?;
            reader.skip_blank();
            if reader.eat_as("|", Role::Infix) {
                reader.skip_blank();
                tail = reader.expression()?;
                reader.skip_blank();
                if reader.peek() == Some(',') {
                    return Err(reader.expected("`]` after the tail of the list"));
                }
            }
            Ok(match key {
                Some(key) => Value::tuple([key, value]),
                None => value,
            })
        })?;
        Ok(Value::list_with_tail(items, tail))
    }

    pub(super) fn starts_map(&self) -> bool {
        self.rest()
            .strip_prefix('%')
            .is_some_and(|rest| rest[syntax::module_len(rest)..].starts_with('{'))
    }

    pub(super) fn map_or_struct(&mut self) -> Read {
        let start = self.at;
        self.eat("%");
        let module = self.type_name();
        self.eat("{");
        let (mut old, mut first) = (Value::NIL, true);
        let entries = self.separated(start, "}", |reader| {
            let mut entry = reader.keyed_or_plain()?;
            reader.skip_blank();
            if std::mem::take(&mut first)
                && module.is_some()
                && entry.0.is_none()
                && reader.eat_as("|", Role::Infix)
            {
                reader.skip_blank();
                old = Value::list([entry.1]);
                entry = reader.keyed_or_plain()?;
                reader.skip_blank();
            }
            match entry {
                (Some(key), value) => Ok([key, value]),
                (None, key) if reader.eat_as("=>", Role::Infix) => {
                    reader.skip_blank();
                    Ok([key, reader.expression()?])
                }
                _ => Err(reader.expected("`=>` after the key")),
            }
        })?;
        Ok(match module {
            Some(module) => self.node(
                Form::Struct,
                [vec![module.into(), old], entries.concat()].concat(),
                start,
            ),
            None => self.node(Form::Map, entries.concat(), start),
        })
    }
}
