//! Bytes to values.

use std::collections::{HashMap, HashSet};
use std::fmt;

use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::Signed;
use rustc_apfloat::Float;
use rustc_apfloat::ieee::Quad;
use smallvec::SmallVec;

use super::{dimensions_fit, tag};
use crate::number::IntType;
use crate::value::{Array, Code, Field, Form, Shape};
use crate::{Sym, Value};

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

/// A value whose items are yet to be read.
enum Container {
    Complex,
    List,
    Tuple,
    Map,
    /// With its shape.
    Struct(Value),
    Array(Sym, Box<[usize]>),
    Code(Form),
}

/// What follows a tag.
enum Opened {
    Whole(Value),
    /// With the number of its items.
    Container(Container, usize),
}

/// What a decoder has met that is equal now, and was not in release 43f28d9.
#[derive(Clone, Copy, Default)]
pub struct Spellings {
    /// Whether a struct [is respelled](Value::is_respelled).
    pub has_unusual: bool,
    /// Entries of maps that gave way to one with an equal key.
    pub merged_keys: usize,
}

/// Reads one piece that an [`Encoder`](super::Encoder) wrote.
pub struct Decoder<'a> {
    rest: &'a [u8],
    len: usize,
    symbols: Vec<Sym>,
    shapes: HashMap<Layout, Value>,
    handles: std::vec::IntoIter<Value>,
    /// Whether structs get [literal shapes](Shape::of_literal_struct).
    pub is_literal: bool,
    pub spellings: Spellings,
}

impl<'a> Decoder<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self {
            rest: bytes,
            len: bytes.len(),
            symbols: Vec::new(),
            shapes: HashMap::new(),
            handles: Default::default(),
            is_literal: false,
            spellings: Spellings::default(),
        }
    }

    /// For what [`encode_message`](super::encode_message) gave.
    pub fn with_handles(bytes: &'a [u8], handles: Vec<Value>) -> Self {
        Self { handles: handles.into_iter(), ..Self::new(bytes) }
    }

    pub fn is_at_end(&self) -> bool {
        self.rest.is_empty()
    }

    /// How many bytes have been read.
    pub fn offset(&self) -> usize {
        self.len - self.rest.len()
    }

    #[cold]
    pub fn malformed<T>(&self, cause: impl Into<String>) -> Decoded<T> {
        Err(Malformed { offset: self.offset(), cause: cause.into() })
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

    /// Reads all that an encoder can write. No limit of this process applies, since another may
    /// have stored the value under other limits.
    #[inline]
    pub fn value(&mut self) -> Decoded<Value> {
        match self.open()? {
            Opened::Whole(value) => Ok(value),
            Opened::Container(container, count) => self.fill(container, count),
        }
    }

    /// Does not recurse, so depth costs memory in proportion to the input, and no stack.
    fn fill(&mut self, container: Container, count: usize) -> Decoded<Value> {
        let mut items: SmallVec<[Value; 8]> = SmallVec::new();
        let mut outer: Vec<(Container, usize, usize)> = Vec::new();
        let (mut container, mut start, mut count) = (container, 0, count);
        loop {
            if items.len() - start < count {
                match self.open()? {
                    Opened::Whole(item) => items.push(item),
                    Opened::Container(inner, inner_count) => {
                        outer.push((std::mem::replace(&mut container, inner), start, count));
                        (start, count) = (items.len(), inner_count);
                    }
                }
                continue;
            }
            let value = self.close(container, &mut items[start..])?;
            let Some(enclosing) = outer.pop() else { return Ok(value) };
            items.truncate(start);
            items.push(value);
            (container, start, count) = enclosing;
        }
    }

    fn close(&mut self, container: Container, items: &mut [Value]) -> Decoded<Value> {
        let taken = |items: &mut [Value]| items.iter_mut().map(Value::take).collect::<Vec<_>>();
        Ok(match (container, items) {
            (Container::Complex, [re, im]) if re.is_real() && im.is_real() => {
                Value::complex(re.take(), im.take())
            }
            (Container::List, [items @ .., tail]) => {
                Value::list_with_tail(taken(items), tail.take())
            }
            (Container::Complex | Container::List, _) => {
                return self.malformed("a part of a complex number is not real");
            }
            (Container::Tuple, items) => Value::tuple(items.iter_mut().map(Value::take)),
            (Container::Map, items) => {
                let map = Value::map(
                    items.chunks_exact_mut(2).map(|pair| (pair[0].take(), pair[1].take())),
                );
                self.spellings.merged_keys +=
                    items.len() / 2 - map.as_map().map_or(0, |map| map.len());
                map
            }
            (Container::Struct(shape), items) => {
                let record = Value::record(&shape, |at| items[at].take());
                self.spellings.has_unusual |= record.is_respelled();
                record
            }
            (Container::Array(item_type, dimensions), items) => {
                Array { item_type, dimensions, items: taken(items).into() }.into()
            }
            (Container::Code(form), items) => Code::node(form, taken(items), None),
        })
    }

    #[inline]
    fn open(&mut self) -> Decoded<Opened> {
        Ok(Opened::Whole(match self.byte()? {
            tag::INT => self.signed()?.into(),
            tag::SYM => self.symbol()?.into(),
            tag::STR => Value::from_bytes(self.blob()?),
            other => return self.open_rarer(other),
        }))
    }

    fn open_rarer(&mut self, tag: u8) -> Decoded<Opened> {
        Ok(match tag {
            tag::COMPLEX => Opened::Container(Container::Complex, 2),
            tag::LIST => Opened::Container(Container::List, self.count()? + 1),
            tag::TUPLE => Opened::Container(Container::Tuple, self.count()?),
            tag::MAP => Opened::Container(Container::Map, 2 * self.count()?),
            tag::STRUCT => self.structure()?,
            tag::ARRAY => self.array()?,
            tag::CODE => match (self.count()?, Form::from_byte(self.byte()?)) {
                (count, Some(form)) => Opened::Container(Container::Code(form), count),
                _ => return self.malformed("code has an unknown form"),
            },
            _ => Opened::Whole(self.scalar(tag)?),
        })
    }

    fn scalar(&mut self, tag: u8) -> Decoded<Value> {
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
            tag::CHAR => match u32::try_from(self.number()?).ok().and_then(char::from_u32) {
                Some(character) => character.into(),
                None => return self.malformed("a character is outside Unicode"),
            },
            tag::NIL => Value::list([]),
            tag::HANDLE if let Some(handle) = self.handles.next() => handle,
            _ => return self.malformed(format!("{tag} is not the tag of a value")),
        })
    }

    fn structure(&mut self) -> Decoded<Opened> {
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
                let make =
                    if self.is_literal { Shape::of_literal_struct } else { Shape::of_struct };
                let shape = Value::from(make(module, layout.1.iter().map(field)));
                self.shapes.insert(layout, shape.clone());
                shape
            }
        };
        Ok(Opened::Container(Container::Struct(shape), count))
    }

    fn array(&mut self) -> Decoded<Opened> {
        let rank = self.count()?;
        let lengths = (0..rank).map(|_| self.number().map(|length| length as usize));
        let dimensions: Box<[usize]> = lengths.collect::<Decoded<_>>()?;
        let (item_type, count) = (self.symbol()?, self.count()?);
        if !dimensions_fit(&dimensions, count) {
            return self.malformed("the dimensions of an array do not fit its items");
        }
        Ok(Opened::Container(Container::Array(item_type, dimensions), count))
    }
}
