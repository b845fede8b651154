//! Values to bytes.

use std::collections::HashMap;

use num_bigint::BigInt;
use rustc_apfloat::Float;

use super::{foreign, tag};
use crate::number::IntType;
use crate::{Fault, Sym, Value, View, deep};

/// Symbols that are found by a scan, which spares a short message a hash table.
const LISTED_SYMBOLS: usize = 8;

/// Writes one piece, within which each symbol is spelled once.
#[derive(Default)]
pub struct Encoder {
    bytes: Vec<u8>,
    listed: smallvec::SmallVec<[Sym; LISTED_SYMBOLS]>,
    hashed: HashMap<Sym, usize, foldhash::fast::RandomState>,
    /// `None` where handles are refused.
    handles: Option<Vec<Value>>,
}

impl Encoder {
    pub(super) fn keeping_handles(capacity: usize) -> Self {
        Self { bytes: Vec::with_capacity(capacity), handles: Some(Vec::new()), ..Self::default() }
    }

    pub(super) fn into_parts(self) -> (Vec<u8>, Vec<Value>) {
        (self.bytes, self.handles.unwrap_or_default())
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    /// Starts a new piece.
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.listed.clear();
        self.hashed.clear();
    }

    #[inline]
    pub fn byte(&mut self, byte: u8) {
        self.bytes.push(byte);
    }

    /// Seven bits a byte, lowest first; the top bit says that more follow.
    #[inline]
    pub fn number(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.byte(number as u8 | 0x80);
            number >>= 7;
        }
        self.byte(number as u8);
    }

    #[inline]
    pub fn signed(&mut self, number: i64) {
        self.number((number << 1 ^ number >> 63) as u64);
    }

    #[inline]
    pub fn blob(&mut self, bytes: &[u8]) {
        self.number(bytes.len() as u64);
        self.bytes.extend_from_slice(bytes);
    }

    fn symbol(&mut self, name: Sym) {
        let listed = self.listed.iter().position(|known| *known == name);
        if let Some(index) = listed.or_else(|| self.hashed.get(&name).copied()) {
            return self.number(index as u64 + 1);
        }
        if self.listed.len() < LISTED_SYMBOLS {
            self.listed.push(name);
        } else {
            self.hashed.insert(name, LISTED_SYMBOLS + self.hashed.len());
        }
        self.number(0);
        self.blob(name.as_bytes());
    }

    fn big(&mut self, big: &BigInt) {
        self.blob(&big.to_signed_bytes_le());
    }

    fn fixed(&mut self, tag: u8, bytes: &[u8]) {
        self.byte(tag);
        self.bytes.extend_from_slice(bytes);
    }

    fn all<'a>(&mut self, items: impl IntoIterator<Item = &'a Value>) -> Result<(), Fault> {
        deep(|| items.into_iter().try_for_each(|item| self.value(item)))
    }

    fn counted(&mut self, tag: u8, count: usize) {
        self.byte(tag);
        self.number(count as u64);
    }

    /// After an error the piece is of no use.
    pub fn value(&mut self, value: &Value) -> Result<(), Fault> {
        if let Some(cast) = IntType::cast_of(value) {
            self.fixed(tag::CAST, &[cast as u8]);
        }
        match value.view() {
            View::Void => self.byte(tag::VOID),
            View::Bool(truth) => self.byte(if truth { tag::TRUE } else { tag::FALSE }),
            View::Int(int) => {
                self.byte(tag::INT);
                self.signed(int);
            }
            View::BigInt(big) => {
                self.byte(tag::BIG_INT);
                self.big(big);
            }
            View::Ratio(ratio) => {
                self.byte(tag::RATIO);
                self.big(ratio.numer());
                self.big(ratio.denom());
            }
            View::F32(float) => self.fixed(tag::F32, &float.to_le_bytes()),
            View::F64(float) => self.fixed(tag::F64, &float.to_le_bytes()),
            View::F128(float) => self.fixed(tag::F128, &float.to_bits().to_le_bytes()),
            View::Complex(re, im) => {
                self.byte(tag::COMPLEX);
                self.all([re, im])?;
            }
            View::Char(character) => self.counted(tag::CHAR, character as usize),
            View::Sym(name) => {
                self.byte(tag::SYM);
                self.symbol(name);
            }
            View::Str(bytes) => {
                self.byte(tag::STR);
                self.blob(bytes);
            }
            View::Nil => self.byte(tag::NIL),
            View::Cons(..) => {
                let mut items = value.items();
                self.counted(tag::LIST, items.by_ref().count());
                self.all(value.items().chain([items.rest()]))?;
            }
            View::Tuple(items) => {
                self.counted(tag::TUPLE, items.len());
                self.all(items)?;
            }
            View::Map(map) => {
                let entries = map.entries_as_printed();
                self.counted(tag::MAP, entries.len());
                self.all(entries.iter().flat_map(|(key, item)| [key, *item]))?;
            }
            View::Struct(record) => {
                self.counted(tag::STRUCT, record.values.len());
                self.symbol(record.module().unwrap_or(crate::sym!("Struct")));
                for (key, field) in record.shape.keys().iter().zip(record.shape.fields()) {
                    self.symbol(*key);
                    self.byte(field.cast.is_some().into());
                    field.cast.into_iter().for_each(|cast| self.symbol(cast));
                }
                self.all(record.values)?;
            }
            View::Array(array) => {
                self.counted(tag::ARRAY, array.dimensions.len());
                array.dimensions.iter().for_each(|length| self.number(*length as u64));
                self.symbol(array.item_type);
                self.number(array.items.len() as u64);
                self.all(&array.items)?;
            }
            View::Code(code) => {
                self.counted(tag::CODE, code.items.len());
                self.byte(code.form as u8);
                self.all(&code.items)?;
            }
            View::Handle(_) => {
                self.handles.as_mut().ok_or_else(|| foreign(value))?.push(value.clone());
                self.byte(tag::HANDLE);
            }
            _ => return Err(foreign(value)),
        }
        Ok(())
    }
}
