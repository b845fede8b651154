//! Maps, whichever way they are stored.

use super::{Kind, Shape, Value, trie};
use crate::Sym;
use std::sync::LazyLock;

static EMPTY: LazyLock<Value> = LazyLock::new(|| {
    let empty = Value::record(&Shape::of_map([]).into(), |_| Value::VOID);
    empty.pin();
    empty
});

#[derive(Clone, Copy)]
pub struct Map<'a>(&'a Value);

impl<'a> Map<'a> {
    /// A map of up to this many keys, all symbols, is a record and keeps their order.
    pub const RECORD_KEYS: usize = 32;

    #[inline]
    pub fn len(self) -> usize {
        self.0.as_record().map_or(self.0.size(), |record| record.values.len())
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn get(self, key: &Value) -> Option<&'a Value> {
        match self.0.as_record() {
            Some(record) => record.get(key.as_sym()?),
            None => trie::get(self.0, key),
        }
    }

    /// The value of the symbol key `name`.
    pub fn field(self, name: &str) -> Option<&'a Value> {
        match self.0.as_record() {
            Some(record) => {
                record.entries().find(|(key, _)| key.as_bytes() == name.as_bytes()).map(|it| it.1)
            }
            None => self.get(&Sym::new(name).into()),
        }
    }

    /// Visits the entries in no particular order.
    pub fn for_each(self, mut visit: impl FnMut(&Value, &'a Value)) {
        match self.0.as_record() {
            Some(record) => record.entries().for_each(|(key, value)| visit(&key.into(), value)),
            None => trie::for_each(self.0, &mut |key, value| visit(key, value)),
        }
    }

    fn unordered(self) -> Vec<(Value, &'a Value)> {
        let mut entries = Vec::with_capacity(self.len());
        self.for_each(|key, value| entries.push((key.clone(), value)));
        entries
    }

    /// In key order.
    pub fn entries(self) -> Vec<(Value, &'a Value)> {
        let mut entries = self.unordered();
        if entries.iter().all(|(key, _)| key.as_int().is_some()) {
            entries.sort_unstable_by_key(|(key, _)| key.bits() as i64);
        } else {
            entries.sort_unstable_by(|a, b| a.0.cmp_inline(&b.0));
        }
        entries
    }

    /// In the order of printing. [`Value::map`] makes an identical map of them.
    pub fn entries_as_printed(self) -> Vec<(Value, &'a Value)> {
        if self.0.kind() == Kind::Record { self.unordered() } else { self.entries() }
    }
}

impl Value {
    /// Of two equal keys, the last gives the value.
    pub fn map(entries: impl IntoIterator<Item = (Self, Self)>) -> Self {
        let mut map = EMPTY.clone();
        entries.into_iter().for_each(|(key, value)| map.map_put(key, value));
        map
    }

    /// A map with symbol keys.
    pub fn map_of<const N: usize>(entries: [(&str, Self); N]) -> Self {
        Self::map(entries.map(|(key, value)| (Sym::new(key).into(), value)))
    }

    #[inline]
    pub fn as_map(&self) -> Option<Map<'_>> {
        let is_map = self.kind() == Kind::Trie || self.as_record()?.module().is_none();
        is_map.then_some(Map(self))
    }

    /// Adds or replaces a key of a map; does nothing to other values.
    #[inline]
    pub fn map_put(&mut self, key: Self, value: Self) {
        if self.kind() != Kind::Trie {
            return self.record_put(key, value);
        }
        if trie::insert(self, key, value) {
            self.set_map_size(self.size() + 1);
        }
    }

    fn record_put(&mut self, key: Self, mut value: Self) {
        let Some(record) = self.as_record().filter(|record| record.module().is_none()) else {
            return;
        };
        let len = record.values.len();
        match key.as_sym().map(|key| (key, record.shape.position(key))) {
            Some((_, Some(position))) => self.slots_mut()[position + 1] = value,
            Some((key, None)) if len < Map::RECORD_KEYS => {
                let shape = Shape::of_map([record.shape.keys(), &[key]].concat());
                *self = Self::record(&shape.into(), |index| {
                    record.values.get(index).cloned().unwrap_or_else(|| value.take())
                });
            }
            _ => {
                let mut large = trie::empty();
                record.entries().for_each(|(key, value)| large.map_put(key.into(), value.clone()));
                large.map_put(key, value);
                *self = large;
            }
        }
    }

    /// Removes a key from a map; does nothing to other values.
    pub fn map_delete(&mut self, key: &Self) {
        let Some(map) = self.as_map().filter(|map| map.get(key).is_some()) else {
            return;
        };
        if self.kind() == Kind::Record {
            let kept = map.unordered().into_iter().filter(|(other, _)| other != key);
            *self = Self::map(kept.map(|(key, value)| (key, value.clone())));
        } else {
            trie::remove(self, key.hash64(), 0, key);
            self.set_map_size(self.size() - 1);
        }
    }
}
