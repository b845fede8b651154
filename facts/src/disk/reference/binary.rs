//! The binary form: chunks, each a heap of values and a body of records that point into it.

use std::io::{self, BufRead};

use kc3_lang::number::IntType;
use kc3_lang::value::{Array, Code, Field, Form, Shape};
use kc3_lang::{Sym, Value, cast, deep, limits, sym};
use num_bigint::{BigInt, BigUint, Sign};
use num_rational::BigRational;
use rustc_apfloat::ieee::{Double, Quad, X87DoubleExtended};
use rustc_apfloat::{Float, FloatConvert};

use super::{Changes, Flaw, Verb};
use crate::change::Write;

pub(super) const MAGIC: &[u8; 8] = b"KC3MARSH";
const HEADER_BYTES: usize = 40;
/// Engine objects are read again at each use, up to this many times the size of their chunk.
const MOST_SHARING: usize = 64;

type Read<T = Value> = Result<T, Flaw>;

/// The name of a field, the type in which it is written, and its default.
type FieldType = (Sym, Sym, Value);

/// The name of each type code that is plain data.
fn type_of(code: u8) -> Option<&'static str> {
    const NAMES: [&str; 43] = [
        "Void",
        "Array",
        "",
        "Bool",
        "Character",
        "F32",
        "F64",
        "F80",
        "F128",
        "",
        "Integer",
        "Ratio",
        "Sw",
        "S64",
        "S32",
        "S16",
        "S8",
        "U8",
        "U16",
        "U32",
        "U64",
        "Uw",
        "List",
        "Map",
        "",
        "",
        "Complex",
        "",
        "",
        "",
        "Struct",
        "",
        "Sym",
        "",
        "",
        "",
        "",
        "Quote",
        "Str",
        "Time",
        "Tuple",
        "",
        "Ident",
    ];
    NAMES.get(usize::from(code)).copied().filter(|name| !name.is_empty())
}

const LIST_CODE: u8 = 22;
const VAR_CODE: u8 = 36;

/// Is given the offset of each record's chunk, and its change.
type Records<'a> = &'a mut dyn FnMut(usize, Verb, [Value; 3]) -> Read<()>;

/// Reads all whole chunks, and gives the offset at which they end.
pub(super) fn read(file: &[u8], changes: &mut Changes) -> Read<usize> {
    read_chunks(file, &mut |offset, verb, terms| changes.push(offset, verb, terms))
}

/// Hands over the changes a chunk at a time.
pub(super) fn stream(
    mut input: impl BufRead,
    mut change: impl FnMut(Verb, [Value; 3]) -> Option<()>,
) -> Option<()> {
    let mut chunk: Vec<u8> = Vec::new();
    while !input.fill_buf().ok()?.is_empty() {
        chunk.resize(HEADER_BYTES, 0);
        input.read_exact(&mut chunk).ok()?;
        let size = |at: usize| Some(u64::from_le_bytes(*chunk[at..].first_chunk()?));
        let rest = size(24)?.checked_add(size(32)?)?;
        io::copy(&mut io::Read::take(&mut input, rest), &mut chunk).ok()?;
        let mut record = |_, verb, terms| change(verb, terms).ok_or_else(Flaw::default);
        read_chunks(&chunk, &mut record).ok().filter(|end| *end == chunk.len())?;
    }
    Some(())
}

fn read_chunks(file: &[u8], records: Records<'_>) -> Read<usize> {
    let mut base = 0;
    while base < file.len() {
        let rest = &file[base..];
        let has_more = || rest.windows(MAGIC.len()).skip(1).any(|bytes| bytes == MAGIC);
        let size = |at: usize| Some(u64::from_le_bytes(*rest.get(at..)?.first_chunk()?) as usize);
        let heap_end = size(24).and_then(|heap| heap.checked_add(HEADER_BYTES));
        let end = heap_end.zip(size(32)).and_then(|(heap_end, body)| heap_end.checked_add(body));
        if !rest.starts_with(MAGIC) {
            let is_tail = MAGIC.starts_with(rest) || rest.iter().all(|byte| *byte == 0);
            return if is_tail { Ok(base) } else { Err((base, "expected a chunk".into())) };
        }
        let Some((heap_end, bytes)) = heap_end.zip(end.and_then(|end| rest.get(..end))) else {
            let flaw = (base, "a chunk claims more bytes than the file has".into());
            return if has_more() || ends_a_record(rest) { Err(flaw) } else { Ok(base) };
        };
        let fuel = MOST_SHARING * bytes.len();
        let mut chunk = Chunk { bytes, base, heap_end, at: heap_end, depth: 0, fuel };
        while chunk.at < bytes.len() {
            chunk.record(records)?;
        }
        base += bytes.len();
    }
    Ok(base)
}

/// Whether the bytes end with a whole record, which a chunk torn by a crash does not.
fn ends_a_record(bytes: &[u8]) -> bool {
    const MARKER_FROM_END: usize = 9 + 3 * 17 + 23;
    bytes.len().checked_sub(MARKER_FROM_END).is_some_and(|at| bytes[at..].starts_with(b"_KC3FACT_"))
}

struct Chunk<'a> {
    bytes: &'a [u8],
    /// The offset of the chunk in its file.
    base: usize,
    heap_end: usize,
    at: usize,
    depth: usize,
    fuel: usize,
}

impl<'a> Chunk<'a> {
    fn flaw<T>(&self, cause: impl Into<String>) -> Read<T> {
        Err((self.base + self.at, cause.into()))
    }

    fn take(&mut self, count: usize) -> Read<&'a [u8]> {
        let Some(bytes) = self.bytes[self.at..].get(..count) else {
            return self.flaw("a value runs past the end of its chunk");
        };
        self.spend(count)?;
        self.at += count;
        Ok(bytes)
    }

    fn spend(&mut self, fuel: usize) -> Read<()> {
        match self.fuel.checked_sub(fuel) {
            Some(left) => self.fuel = left,
            None => return self.flaw("shared values expand to far more than their chunk"),
        }
        Ok(())
    }

    /// A little-endian number of up to 16 bytes.
    fn bare(&mut self, size: usize) -> Read<u128> {
        Ok(self.take(size)?.iter().rev().fold(0, |number, byte| number << 8 | u128::from(*byte)))
    }

    fn marker(&mut self, name: &str) -> Read<()> {
        let rest = self.bytes[self.at..].strip_prefix(b"_KC3");
        match rest.and_then(|rest| rest.split_at_checked(name.len())) {
            Some((found, [b'_', ..])) if found.eq_ignore_ascii_case(name.as_bytes()) => {
                self.take(name.len() + 5).map(drop)
            }
            _ => self.flaw(format!("expected the marker _KC3{}_", name.to_uppercase())),
        }
    }

    fn marked(&mut self, name: &str, size: usize) -> Read<u128> {
        self.marker(name)?;
        self.bare(size)
    }

    fn flag(&mut self) -> Read<bool> {
        Ok(self.marked("BOOL", 1)? != 0)
    }

    fn count(&mut self) -> Read<usize> {
        self.marker("UW")?;
        Ok(self.marked("U64", 8)? as usize)
    }

    fn string(&mut self) -> Read<&'a [u8]> {
        self.marker("STR")?;
        let len = self.marked("U32", 4)?;
        self.take(len as usize)
    }

    /// Follows a reference, unless it is null.
    fn follow<T>(
        &mut self,
        marker: &str,
        read: impl FnOnce(&mut Self) -> Read<T>,
    ) -> Read<Option<T>> {
        let offset = self.marked(marker, 8)? as usize;
        self.follow_to(offset, read)
    }

    fn follow_to<T>(
        &mut self,
        offset: usize,
        read: impl FnOnce(&mut Self) -> Read<T>,
    ) -> Read<Option<T>> {
        let after = self.at;
        if offset == 0 {
            return Ok(None);
        }
        if !(HEADER_BYTES..self.heap_end).contains(&offset) || offset > after {
            return self.flaw("a reference points outside the heap");
        }
        self.at = offset;
        let value = read(self)?;
        if offset != after {
            self.at = after;
        }
        Ok(Some(value))
    }

    fn required<T>(&mut self, marker: &str, read: impl FnOnce(&mut Self) -> Read<T>) -> Read<T> {
        self.follow(marker, read)?.map_or_else(|| self.flaw("a reference is null"), Ok)
    }

    fn symbol_or_null(&mut self) -> Read<Option<Sym>> {
        self.follow("PSYM", |chunk| {
            chunk.marker("SYM")?;
            chunk.string().map(Sym::from_bytes)
        })
    }

    fn symbol(&mut self) -> Read<Sym> {
        self.symbol_or_null()?.map_or_else(|| self.flaw("a symbol is null"), Ok)
    }

    fn record(&mut self, records: Records<'_>) -> Read<()> {
        self.count()?;
        let verb: Verb = match self.marked("U8", 1)? {
            0 => Write::Add,
            1 => Write::Remove,
            action => return self.flaw(format!("action {action} is neither add nor remove")),
        };
        self.marker("FACT")?;
        let mut term = || self.required("PTAG", Chunk::tag);
        let terms = [term()?, term()?, term()?];
        self.count()?;
        records(self.base, verb, terms)
    }

    fn code(&mut self) -> Read<u8> {
        self.marker("TAG")?;
        Ok(self.marked("U8", 1)? as u8)
    }

    fn tag(&mut self) -> Read {
        let code = self.code()?;
        self.tagged(code)
    }

    fn tagged(&mut self, code: u8) -> Read {
        match type_of(code) {
            Some(name) => self.field(name),
            None => {
                self.flaw(format!("a value of type code {code} is code or process state, not data"))
            }
        }
    }

    fn repeat<T>(
        &mut self,
        count: usize,
        mut read: impl FnMut(&mut Self) -> Read<T>,
    ) -> Read<Vec<T>> {
        (0..count).map(|_| self.spend(16).and_then(|()| read(self))).collect()
    }

    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Read<T>) -> Read<T> {
        if self.depth > limits::NESTING.get() {
            return self.flaw(limits::NESTING.exceeded().message());
        }
        self.depth += 1;
        let value = deep(|| read(self));
        self.depth -= 1;
        value
    }

    /// A value whose type is known.
    fn field(&mut self, type_name: &str) -> Read {
        if type_name == "Tag" {
            return self.tag();
        }
        self.nested(|chunk| chunk.payload(type_name))
    }

    fn payload(&mut self, type_name: &str) -> Read {
        Ok(match type_name {
            "Void" => Value::VOID,
            "Bool" => self.flag()?.into(),
            "Character" => self.character()?.into(),
            "F32" => f32::from_bits(self.marked("F32", 4)? as u32).into(),
            "F64" => f64::from_bits(self.marked("F64", 8)? as u64).into(),
            "F80" => {
                let long = X87DoubleExtended::from_bits(self.marked("F80", 16)? & ((1 << 80) - 1));
                let double: Double = long.convert(&mut false).value;
                f64::from_bits(double.to_bits() as u64).into()
            }
            "F128" => Quad::from_bits(self.marked("F128", 16)?).into(),
            "Integer" => plainest(IntType::Integer.wrap_big(&self.integer()?)),
            "Ratio" => match (self.marker("RATIO")?, self.integer()?, self.integer()?) {
                ((), above, below) if below.sign() == Sign::Plus => {
                    BigRational::new_raw(above, below).into()
                }
                _ => return self.flaw("the denominator of a ratio is not positive"),
            },
            "Complex" => {
                match self.required("PCOMPLEX", |chunk| Ok((chunk.tag()?, chunk.tag()?)))? {
                    (re, im) if re.is_real() && im.is_real() => Value::complex(re, im),
                    _ => return self.flaw("a part of a complex number is not real"),
                }
            }
            "List" => self.list()?,
            "Map" => {
                self.marker("MAP")?;
                let count = self.count()?;
                Value::map(self.repeat(count, |chunk| Ok((chunk.tag()?, chunk.tag()?)))?)
            }
            "Tuple" => Value::tuple(self.required("PTUPLE", |chunk| {
                let count = chunk.count()?;
                chunk.repeat(count, Chunk::tag)
            })?),
            "Sym" => self.symbol()?.into(),
            "Str" => Value::from_bytes(self.string()?),
            "Quote" => {
                self.marker("QUOTE")?;
                Code::node(Form::Quote, [self.tag()?], None)
            }
            "Ident" => {
                self.marker("IDENT")?;
                Code::ident(self.symbol_or_null()?, self.symbol()?, None)
            }
            "Time" => {
                let part = if self.flag()? { "Tag" } else { "Sw" };
                match (self.field(part)?.as_int(), self.field(part)?.as_int()) {
                    (Some(seconds), Some(nanoseconds)) => Value::time(seconds, nanoseconds),
                    _ => return self.flaw("a time is not two integers"),
                }
            }
            "Struct" => self.required("PSTRUCT", Chunk::structure)?,
            name if name == "Array" || name.ends_with("[]") => self.array()?,
            name => match IntType::from_name(Sym::new(name)) {
                Some(int_type) => self.fixed_integer(int_type)?,
                None => self.structure()?,
            },
        })
    }

    fn character(&mut self) -> Read<char> {
        let size = self.bytes.get(self.at).map_or(1, |lead| lead.leading_ones().max(1));
        let text = std::str::from_utf8(self.take(size as usize)?).ok();
        text.and_then(|text| text.chars().next())
            .map_or_else(|| self.flaw("a character is not UTF-8"), Ok)
    }

    fn fixed_integer(&mut self, int_type: IntType) -> Read {
        self.marker(int_type.name().as_str())?;
        match int_type {
            IntType::Uw => self.marker("U64")?,
            IntType::Sw => self.marker("S64")?,
            _ => {}
        }
        let size = int_type.bits().unwrap_or(0) / 8;
        Ok(plainest(int_type.wrap(self.bare(size as usize)? as i128)))
    }

    /// A sign, and digits in base 2^28.
    fn integer(&mut self) -> Read<BigInt> {
        let sign = if self.marked("INTEGER", 1)? == 1 { Sign::Minus } else { Sign::Plus };
        let count = self.bare(4)? as usize;
        let mut nibbles = Vec::new();
        for _ in 0..count {
            let digit = self.bare(4)?;
            nibbles.extend((0..7).map(|place| (digit >> (4 * place) & 15) as u8));
        }
        Ok(BigInt::from_biguint(sign, BigUint::from_radix_le(&nibbles, 16).unwrap_or_default()))
    }

    /// Cells that follow each other are read in a loop, so a long list is not deep.
    fn list(&mut self) -> Read {
        let list = self.follow("PLIST", |chunk| {
            let mut items = Vec::new();
            let tail = loop {
                chunk.marker("LIST")?;
                items.push(chunk.tag()?);
                let code = chunk.code()?;
                let before = chunk.at;
                if code != LIST_CODE || chunk.marked("PLIST", 8)? != chunk.at as u128 {
                    chunk.at = before;
                    break chunk.tagged(code)?;
                }
            };
            Ok(Value::list_with_tail(items, tail))
        })?;
        Ok(list.unwrap_or_else(|| Value::list([])))
    }

    fn cast(&self, type_name: Sym, value: Value) -> Read {
        cast::cast(type_name, value).or_else(|fault| self.flaw(fault.message()))
    }

    fn array(&mut self) -> Read {
        let (_, written_type, rank) = (self.symbol()?, self.symbol()?, self.count()?);
        let item_type = if written_type == sym!("F80") { sym!("F64") } else { written_type };
        let mut dimensions = self.repeat(rank, |chunk| Ok((chunk.count()?, chunk.count()?).0))?;
        let mut items = Vec::new();
        if rank > 0 {
            let (count, _) = (self.count()?, self.count()?);
            if self.flag()? {
                items = self.repeat(count, |chunk| chunk.field(written_type.as_str()))?;
            } else if self.flag()? {
                items = self.repeat(count, Chunk::tag)?;
            }
            let size = dimensions.iter().try_fold(1usize, |size, length| size.checked_mul(*length));
            if size != Some(items.len())
                || dimensions.iter().any(|length| *length > items.len().max(1))
            {
                return self.flaw("the dimensions of an array do not fit its items");
            }
        }
        if rank == 0 {
            dimensions.push(0);
        }
        if is_number(item_type) {
            items =
                items.into_iter().map(|item| self.cast(item_type, item)).collect::<Read<_>>()?;
        }
        Ok(Array { item_type, dimensions: dimensions.into(), items: items.into() }.into())
    }

    fn field_type(&mut self) -> Read<FieldType> {
        let Some(key) = self.tag()?.as_sym() else {
            return self.flaw("a field's name is no symbol");
        };
        let code = self.code()?;
        if code != VAR_CODE {
            let default = self.tagged(code)?;
            let written = match type_of(code) {
                Some("Struct" | "Array") | None => default.type_name(),
                Some(name) => Sym::new(name),
            };
            return Ok((key, written, default));
        }
        self.required("PVAR", |chunk| {
            chunk.marker("VAR")?;
            chunk.marker("IDENT")?;
            let (_, _, written) =
                (chunk.symbol_or_null()?, chunk.symbol_or_null()?, chunk.symbol()?);
            Ok((key, written, if chunk.flag()? { chunk.tag()? } else { Value::VOID }))
        })
    }

    fn structure(&mut self) -> Read {
        self.marker("STRUCT")?;
        let (module, fields) = self.struct_type()?;
        let mut values: Vec<Value> = fields.iter().map(|field| field.2.clone()).collect();
        if self.flag()? {
            values = self.repeat(fields.len(), Chunk::tag)?;
        }
        if self.flag()? {
            values =
                fields.iter().map(|field| self.field(field.1.as_str())).collect::<Read<_>>()?;
        }
        let field = |(key, _, default): &FieldType| {
            (
                *key,
                Field {
                    default: default.clone(),
                    cast: IntType::cast_of(default).map(IntType::name),
                },
            )
        };
        let shape = Value::from(Shape::of_struct(module, fields.iter().map(field)));
        let record = Value::record(&shape, |index| values[index].take());
        if module == sym!("Time") && record.as_time().is_none() {
            return self.flaw("a time is not two integers");
        }
        Ok(record)
    }

    fn struct_type(&mut self) -> Read<(Sym, Vec<FieldType>)> {
        self.required("PSTRUCTTYPE", |chunk| {
            chunk.marker("STRUCTTYPE")?;
            let (module, (), count) = (chunk.symbol()?, chunk.marker("MAP")?, chunk.count()?);
            let fields = chunk.repeat(count, Chunk::field_type)?;
            if fields.iter().map(|field| field.0).collect::<hashbrown::HashSet<_>>().len() < count {
                return chunk.flaw("a struct has a field twice");
            }
            match chunk.marked("PCALLABLE", 8)? {
                0 => Ok((module, fields)),
                _ => chunk.flaw("a struct with a destructor is not plain data"),
            }
        })
    }
}

fn is_number(type_name: Sym) -> bool {
    IntType::from_name(type_name).is_some() || matches!(type_name.as_str(), "F32" | "F64" | "F128")
}

/// Drops a cast that says no more than the integer's size does.
fn plainest(integer: Value) -> Value {
    if IntType::smallest_for(&integer) != IntType::of(&integer) {
        return integer;
    }
    match integer.view() {
        kc3_lang::View::Int(int) => int.into(),
        kc3_lang::View::BigInt(big) => big.clone().into(),
        _ => integer,
    }
}
