//! The layout of data.

use super::BOOL_POINTERS;
use super::literal::is_plain_key;
use super::page::{Full, Page, Printed};
use crate::number::{Decimal, IntType, size_in_bits};
use crate::value::{Array, Function, Kind, Record};
use crate::{Sym, Value, View, deep};
use std::sync::atomic::Ordering::Relaxed;

impl Page {
    pub(super) fn value(&mut self, value: &Value) -> Printed {
        if value.is_heap() { deep(|| self.any(value)) } else { self.any(value) }
    }

    fn any(&mut self, value: &Value) -> Printed {
        if let Some(cast) = IntType::cast_of(value).filter(|_| self.style.integer_casts)
            && Some(cast) != IntType::smallest_for(value)
        {
            self.put(&format!("({}) ", cast.name()))?;
        }
        match value.view() {
            View::Void => self.put("void"),
            View::Bool(truth) => self.put(if truth { "true" } else { "false" }),
            View::Int(integer) => self.put(itoa::Buffer::new().format(integer)),
            // Finding the digits of a huge number takes long, so a bounded text does without.
            View::BigInt(_) | View::Ratio(_)
                if size_in_bits(value) / 64 > self.room().max(1 << 12) as u64 =>
            {
                self.put(&format!("(a number of {} bits)", size_in_bits(value))).and(Err(Full))
            }
            View::BigInt(integer) => self.put(&integer.to_string()),
            View::Ratio(ratio) => self.put(&format!("{}/{}", ratio.numer(), ratio.denom())),
            View::F32(_) | View::F64(_) | View::F128(_) => {
                let digits =
                    Decimal::of(value).map(|decimal| decimal.scientific()).unwrap_or_default();
                self.put(&format!("({}) {digits}", value.type_name()))
            }
            View::Complex(re, im) => {
                self.value(re)?;
                self.put(" +i ")?;
                self.value(im)
            }
            View::Char(character) => self.character(character),
            View::Sym(sym) => self.symbol(sym),
            View::Str(bytes) => self.string(bytes),
            View::Nil => self.put("[]"),
            View::Cons(..) => self.list(value),
            View::Tuple(items) => self.tuple(items),
            View::Map(map) => {
                self.put("%{")?;
                self.entries(&map.entries_as_printed(), true)
            }
            View::Struct(record) => self.structure(record),
            View::Array(array) => self.array(array),
            View::Code(code) => self.code(code),
            View::Function(function) => self.function(function),
            View::Cow(cow) => self.put("cow ").and_then(|()| self.cell(value, &cow.get())),
            View::Var(var) => match var.get() {
                Some(content) => self.cell(value, content),
                None => self.variable(var.type_name()),
            },
            View::Pointer(pointer) => self.pointer(pointer.type_name, pointer.address as u64),
            View::Handle(handle) => self.pointer(handle.type_name(), handle.identity().max(1)),
        }
    }

    fn cell(&mut self, cell: &Value, content: &Value) -> Printed {
        let address = cell.words().1 as usize;
        if !self.open_cells.insert(address) {
            return self.put("…");
        }
        let printed = self.value(content);
        self.open_cells.remove(&address);
        printed
    }

    pub(super) fn variable(&mut self, type_name: Option<Sym>) -> Printed {
        self.put(&type_name.map_or("?".to_owned(), |name| format!("({name}) ?")))
    }

    fn pointer(&mut self, type_name: Sym, address: u64) -> Printed {
        if address == 0 || BOOL_POINTERS.load(Relaxed) {
            self.put(&format!("({type_name}) {}", address.min(1)))
        } else {
            self.put(&format!("({type_name}) 0x{address:x}"))
        }
    }

    fn list(&mut self, list: &Value) -> Printed {
        let keyword = |item: &Value| match item.as_tuple()? {
            [key, _] => key.as_sym().filter(|&key| is_plain_key(key) && !key.is_module()),
            _ => None,
        };
        let mut scan = list.items();
        let keywords = scan.by_ref().take(self.room()).all(|item| keyword(item).is_some())
            && scan.rest().is_list();
        self.flat_or_broken(|page, broken| {
            page.put("[")?;
            let indent = broken.then_some(page.column);
            let mut items = list.items();
            for (index, item) in items.by_ref().enumerate() {
                if index > 0 {
                    page.comma(indent)?;
                }
                match (keyword(item), item.as_tuple()) {
                    (Some(key), Some([_, value])) if keywords => {
                        page.key(key).and_then(|()| page.value(value))?
                    }
                    _ => page.value(item)?,
                }
            }
            if !items.rest().is_nil() {
                page.put(" | ")?;
                page.value(items.rest())?;
            }
            page.put("]")
        })
    }

    fn tuple(&mut self, items: &[Value]) -> Printed {
        // A map or a struct takes several lines anyway, so it stays beside the items before it.
        let ends_in_record =
            items.last().is_some_and(|last| matches!(last.kind(), Kind::Record | Kind::Trie));
        self.flat_or_broken(|page, broken| {
            page.put("{")?;
            let indent = (broken && !ends_in_record).then_some(page.column);
            page.separated(items, indent)?;
            page.put("}")
        })
    }

    /// The inside of a map or struct, and its closing brace.
    pub(super) fn entries(&mut self, entries: &[(Value, &Value)], one_a_line: bool) -> Printed {
        let indent = one_a_line.then_some(self.column);
        let keywords = entries.iter().all(|(key, _)| key.as_sym().is_some());
        for (index, (key, value)) in entries.iter().enumerate() {
            if index > 0 {
                self.comma(indent)?;
            }
            match key.as_sym().filter(|_| keywords) {
                Some(key) => self.key(key)?,
                None => self.value(key).and_then(|()| self.put(" => "))?,
            }
            self.value(value)?;
        }
        self.put("}")
    }

    fn structure(&mut self, record: Record<'_>) -> Printed {
        self.put("%")?;
        self.value(&record.module().into())?;
        self.put("{")?;
        let shown = record.entries().filter(|(_, value)| !record.is_time() || value.is_true());
        self.entries(&shown.map(|(key, value)| (key.into(), value)).collect::<Vec<_>>(), true)
    }

    fn array(&mut self, array: &Array) -> Printed {
        self.put(&format!("({}[]) ", array.item_type))?;
        let style = self.style;
        self.style.integer_casts = false;
        let printed = self.rows(&array.dimensions, &array.items);
        self.style = style;
        printed
    }

    fn rows(&mut self, dimensions: &[usize], items: &[Value]) -> Printed {
        self.put("{")?;
        let indent = self.column;
        if let [rows, inner @ ..] = dimensions
            && !inner.is_empty()
        {
            for row in 0..*rows {
                if row > 0 {
                    self.comma(Some(indent))?;
                }
                let row_len = items.len() / rows;
                deep(|| self.rows(inner, &items[row * row_len..][..row_len]))?;
            }
        } else {
            self.separated(items, None)?;
        }
        self.put("}")
    }

    fn function(&mut self, function: Function<'_>) -> Printed {
        self.value(&function.proto.source)?;
        let captures = function.proto.captures.iter().zip(function.captures);
        let bound = captures.filter(|(_, value)| value.kind() != Kind::Unset);
        let pairs: Value =
            bound.map(|(&name, value)| Value::tuple([name.into(), value.clone()])).collect();
        if pairs.is_nil() { Ok(()) } else { self.put(" ").and_then(|()| self.value(&pairs)) }
    }
}
