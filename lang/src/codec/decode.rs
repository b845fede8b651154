//! Bytes to values.

use std::collections::{HashMap, HashSet};
use std::fmt;

use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::Signed;
use rustc_apfloat::Float;
use rustc_apfloat::ieee::Quad;

use super::tag;
use crate::number::IntType;
use crate::value::{Array, Code, Field, Form, Shape};
use crate::{Sym, Value, View, deep, limits};

/// Items for which room is made before they have been read.
const TRUSTED_COUNT: usize = 16;

/// Why bytes are no value, and where in them.
#[derive(Clone, Debug)]
pub struct Malformed {
    pub offset: usize,
    pub cause: String,
}

impl fmt::Display for Malformed {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} at byte {}", self.cause, self.offset)
    }
}

impl std::error::Error for Malformed {}

type Decoded<T> = Result<T, Malformed>;

/// A module, and its keys with their casts.
type Layout = (Sym, Vec<(Sym, Option<Sym>)>);

/// Reads one piece that an [`Encoder`](super::Encoder) wrote.
pub struct Decoder<'a> {
    rest: &'a [u8],
    len: usize,
    symbols: Vec<Sym>,
    shapes: HashMap<Layout, Value>,
}

impl<'a> Decoder<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes, len: bytes.len(), symbols: Vec::new(), shapes: HashMap::new() }
    }

    pub fn is_at_end(&self) -> bool {
        self.rest.is_empty()
    }

    #[cold]
    pub fn malformed<T>(&self, cause: impl Into<String>) -> Decoded<T> {
        Err(Malformed { offset: self.len - self.rest.len(), cause: cause.into() })
    }

    #[inline]
    fn fixed<const N: usize>(&mut self) -> Decoded<[u8; N]> {
        let Some((bytes, rest)) = self.rest.split_first_chunk() else {
            return self.malformed("the data ends too soon");
        };
        self.rest = rest;
        Ok(*bytes)
    }

    #[inline]
    pub fn byte(&mut self) -> Decoded<u8> {
        Ok(self.fixed::<1>()?[0])
    }

    #[inline]
    pub fn number(&mut self) -> Decoded<u64> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        self.malformed("a number is too long")
    }

    #[inline]
    pub fn signed(&mut self) -> Decoded<i64> {
        let number = self.number()?;
        Ok((number >> 1) as i64 ^ -((number & 1) as i64))
    }

    /// A count of things that each take a byte at least.
    #[inline]
    pub fn count(&mut self) -> Decoded<usize> {
        match self.number()? {
            count if count <= self.rest.len() as u64 => Ok(count as usize),
            count => self.malformed(format!("a length of {count} runs past the end of the data")),
        }
    }

    #[inline]
    pub fn blob(&mut self) -> Decoded<&'a [u8]> {
        let len = self.count()?;
        let (bytes, rest) = self.rest.split_at(len);
        self.rest = rest;
        Ok(bytes)
    }

    fn symbol(&mut self) -> Decoded<Sym> {
        let Some(index) = self.number()?.checked_sub(1) else {
            let name = Sym::from_bytes(self.blob()?);
            self.symbols.push(name);
            return Ok(name);
        };
        match self.symbols.get(index as usize) {
            Some(name) => Ok(*name),
            None => self.malformed("a symbol is used before it is spelled"),
        }
    }

    fn big(&mut self) -> Decoded<BigInt> {
        Ok(BigInt::from_signed_bytes_le(self.blob()?))
    }

    #[inline]
    pub fn value(&mut self) -> Decoded<Value> {
        self.nested(0)
    }

    fn values(&mut self, count: usize, depth: usize) -> Decoded<Vec<Value>> {
        if count > 0 && depth >= limits::NESTING.get() {
            return self.malformed(limits::NESTING.exceeded().message());
        }
        let mut items = Vec::with_capacity(count.min(TRUSTED_COUNT));
        deep(|| (0..count).try_for_each(|_| self.nested(depth + 1).map(|item| items.push(item))))?;
        Ok(items)
    }

    #[inline]
    fn nested(&mut self, depth: usize) -> Decoded<Value> {
        Ok(match self.byte()? {
            tag::INT => self.signed()?.into(),
            tag::SYM => self.symbol()?.into(),
            tag::STR => Value::from_bytes(self.blob()?),
            other => self.rarer(other, depth)?,
        })
    }

    fn rarer(&mut self, tag: u8, depth: usize) -> Decoded<Value> {
        Ok(match tag {
            tag::VOID => Value::VOID,
            tag::FALSE | tag::TRUE => (tag == tag::TRUE).into(),
            tag::BIG_INT => self.big()?.into(),
            tag::CAST => match (IntType::from_byte(self.byte()?), self.byte()?) {
                (Some(cast), tag::INT) => cast.wrap(self.signed()?.into()),
                (Some(cast), tag::BIG_INT) => cast.wrap_big(&self.big()?),
                _ => return self.malformed("a cast is not of an integer to an integer type"),
            },
            tag::RATIO => match (self.big()?, self.big()?) {
                (above, below) if below.is_positive() => BigRational::new_raw(above, below).into(),
                _ => return self.malformed("the denominator of a ratio is not positive"),
            },
            tag::F32 => f32::from_le_bytes(self.fixed()?).into(),
            tag::F64 => f64::from_le_bytes(self.fixed()?).into(),
            tag::F128 => Quad::from_bits(u128::from_le_bytes(self.fixed()?)).into(),
            tag::COMPLEX => match &mut self.values(2, depth)?[..] {
                [re, im] if re.is_real() && im.is_real() => Value::complex(re.take(), im.take()),
                _ => return self.malformed("a part of a complex number is not real"),
            },
            tag::CHAR => match u32::try_from(self.number()?).ok().and_then(char::from_u32) {
                Some(character) => character.into(),
                None => return self.malformed("a character is outside Unicode"),
            },
            tag::NIL => Value::list([]),
            tag::LIST => {
                let count = self.count()?;
                let mut items = self.values(count + 1, depth)?;
                let tail = items.pop().unwrap_or_default();
                Value::list_with_tail(items, tail)
            }
            tag::TUPLE => {
                let count = self.count()?;
                Value::tuple(self.values(count, depth)?)
            }
            tag::MAP => {
                let count = self.count()?;
                let mut items = self.values(2 * count, depth)?;
                Value::map(items.chunks_exact_mut(2).map(|pair| (pair[0].take(), pair[1].take())))
            }
            tag::STRUCT => self.structure(depth)?,
            tag::ARRAY => self.array(depth)?,
            tag::CODE => match (self.count()?, Form::from_byte(self.byte()?)) {
                (count, Some(form)) => Code::node(form, self.values(count, depth)?, None),
                _ => return self.malformed("code has an unknown form"),
            },
            _ => return self.malformed(format!("{tag} is not the tag of a value")),
        })
    }

    fn structure(&mut self, depth: usize) -> Decoded<Value> {
        let (count, module) = (self.count()?, self.symbol()?);
        let mut fields = Vec::new();
        for _ in 0..count {
            let key = self.symbol()?;
            fields.push((key, if self.byte()? == 0 { None } else { Some(self.symbol()?) }));
        }
        let layout = (module, fields);
        let shape = match self.shapes.get(&layout) {
            Some(shape) => shape.clone(),
            None if layout.1.iter().map(|field| field.0).collect::<HashSet<_>>().len() < count => {
                return self.malformed("a struct has a key twice");
            }
            None => {
                let field = |&(key, cast)| (key, Field { default: Value::VOID, cast });
                let shape = Value::from(Shape::of_struct(module, layout.1.iter().map(field)));
                self.shapes.insert(layout, shape.clone());
                shape
            }
        };
        let mut values = self.values(count, depth)?;
        let record = Value::record(&shape, |index| values[index].take());
        match record.view() {
            View::Struct(fields) if fields.is_time() && record.as_time().is_none() => {
                self.malformed("a time is not two integers")
            }
            _ => Ok(record),
        }
    }

    fn array(&mut self, depth: usize) -> Decoded<Value> {
        let rank = self.count()?;
        let lengths = (0..rank).map(|_| self.number().map(|length| length as usize));
        let dimensions: Box<[usize]> = lengths.collect::<Decoded<_>>()?;
        let (item_type, count) = (self.symbol()?, self.count()?);
        // The lengths around a zero are printed too, so they are held to the size of the data.
        let bound =
            (dimensions.iter()).try_fold(1usize, |n, length| n.checked_mul(*length.max(&1)));
        let is_empty = rank == 0 || dimensions.contains(&0);
        let fits = |bound| if is_empty { count == 0 && bound <= 1 << 20 } else { count == bound };
        if !bound.is_some_and(fits) {
            return self.malformed("the dimensions of an array do not fit its items");
        }
        Ok(Array { item_type, dimensions, items: self.values(count, depth)?.into() }.into())
    }
}
