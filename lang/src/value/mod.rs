//! Values: how to make them and how to look inside.

mod cell;
mod code;
mod garbage;
mod hash;
mod list;
mod map;
mod object;
mod order;
mod record;
mod repr;
mod spare;
mod trie;

pub use cell::{Cow, Var, may_exist};
pub use code::{Code, Form};
pub use garbage::Garbage;
pub use list::{Items, ListBuilder};
pub use map::Map;
pub use object::{Array, Function, Handle, Pointer};
pub use record::{Field, Record, Shape};
pub use repr::{Kind, Value, raw};
pub use spare::{free_spare_memory, keep_spare_memory};

use crate::bytecode::Proto;
use crate::number::IntType;
use crate::{Sym, sym};
use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::{ToPrimitive, Zero};
use rustc_apfloat::Float;
use rustc_apfloat::ieee::Quad;

/// A value opened for matching.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum View<'a> {
    Void,
    Bool(bool),
    Int(i64),
    /// Always outside the range of `i64`.
    BigInt(&'a BigInt),
    /// The denominator is positive. A literal is not reduced.
    Ratio(&'a BigRational),
    F32(f32),
    F64(f64),
    F128(Quad),
    Complex(&'a Value, &'a Value),
    Char(char),
    Sym(Sym),
    Str(&'a [u8]),
    Nil,
    Cons(&'a Value, &'a Value),
    Tuple(&'a [Value]),
    Map(Map<'a>),
    Struct(Record<'a>),
    Array(&'a Array),
    Code(&'a Code),
    Function(Function<'a>),
    Cow(&'a Cow),
    Var(&'a Var),
    Pointer(&'a Pointer),
    Handle(&'a dyn Handle),
}

impl Value {
    #[inline]
    pub fn view(&self) -> View<'_> {
        let view = match self.kind() {
            Kind::Void | Kind::Unset | Kind::Proto | Kind::Shape => None,
            Kind::Int => Some(View::Int(self.bits() as i64)),
            Kind::Bool => Some(View::Bool(self.bits() != 0)),
            Kind::F64 => Some(View::F64(f64::from_bits(self.bits()))),
            Kind::F32 => Some(View::F32(f32::from_bits(self.bits() as u32))),
            Kind::Char => self.as_char().map(View::Char),
            Kind::Sym => self.as_sym().map(View::Sym),
            Kind::ShortStr | Kind::Str => self.as_bytes().map(View::Str),
            Kind::Nil => Some(View::Nil),
            Kind::Tuple => self.as_tuple().map(View::Tuple),
            Kind::Cons => self.as_cons().map(|(head, tail)| View::Cons(head, tail)),
            Kind::Record | Kind::Trie => {
                self.as_struct().map(View::Struct).or(self.as_map().map(View::Map))
            }
            Kind::Closure => self.as_function().map(View::Function),
            Kind::Complex => self.pair(Kind::Complex).map(|[re, im]| View::Complex(re, im)),
            Kind::BigInt => self.payload().map(View::BigInt),
            Kind::Ratio => self.payload().map(View::Ratio),
            Kind::F128 => self.payload().copied().map(View::F128),
            Kind::Pointer => self.payload().map(View::Pointer),
            Kind::Array => self.payload().map(View::Array),
            Kind::Code => self.payload().map(View::Code),
            Kind::Handle => self.any_handle().map(View::Handle),
            Kind::Cow => self.payload().map(View::Cow),
            Kind::Var => self.payload().map(View::Var),
        };
        view.unwrap_or(View::Void)
    }

    /// What `type(x)` gives.
    pub fn type_name(&self) -> Sym {
        match self.view() {
            View::Void => sym!("Void"),
            View::Bool(_) => sym!("Bool"),
            View::Int(_) | View::BigInt(_) => IntType::of(self).unwrap_or(IntType::Integer).name(),
            View::Ratio(_) => sym!("Ratio"),
            View::F32(_) => sym!("F32"),
            View::F64(_) => sym!("F64"),
            View::F128(_) => sym!("F128"),
            View::Complex(..) => sym!("Complex"),
            View::Char(_) => sym!("Character"),
            View::Sym(_) => sym!("Sym"),
            View::Str(_) => sym!("Str"),
            View::Nil | View::Cons(..) => sym!("List"),
            View::Tuple(_) => sym!("Tuple"),
            View::Map(_) => sym!("Map"),
            View::Struct(record) => record.module().unwrap_or(sym!("Struct")),
            View::Array(array) => Sym::new(&format!("{}[]", array.item_type)),
            View::Code(code) => code.type_name(),
            View::Function(_) => sym!("Callable"),
            View::Cow(_) => sym!("Cow"),
            View::Var(_) => sym!("Var"),
            View::Pointer(pointer) => pointer.type_name,
            View::Handle(handle) => handle.type_name(),
        }
    }

    /// Everything is true but `void`, `false`, zero and the NUL character.
    #[inline(always)]
    pub fn is_true(&self) -> bool {
        match self.kind() {
            Kind::Int | Kind::Void | Kind::Unset | Kind::Bool | Kind::Char => self.bits() != 0,
            _ => !self.is_inexact_or_fractional_zero(),
        }
    }

    fn is_inexact_or_fractional_zero(&self) -> bool {
        match self.view() {
            View::F64(float) => float == 0.0,
            View::F32(float) => float == 0.0,
            View::F128(float) => float.is_zero(),
            View::Ratio(ratio) => ratio.numer().is_zero(),
            View::Complex(re, im) => !re.is_true() && !im.is_true(),
            _ => false,
        }
    }

    /// Leaves `void` behind.
    #[inline(always)]
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self::VOID)
    }

    #[inline(always)]
    pub fn is_void(&self) -> bool {
        self.kind() == Kind::Void
    }

    /// Whether it is a cow, a variable or an unset register: something to read through.
    #[inline(always)]
    pub fn is_cell(&self) -> bool {
        self.kind() >= Kind::Cow
    }

    /// A string with more bytes at its end, in place when nobody else holds it.
    pub fn with_appended(mut self, more: &[u8]) -> Result<Self, crate::Fault> {
        crate::limits::BYTES.check(self.as_bytes().map_or(0, <[u8]>::len) + more.len())?;
        self.append_bytes(more);
        Ok(self)
    }

    #[inline(always)]
    pub fn as_int(&self) -> Option<i64> {
        (self.kind() == Kind::Int).then_some(self.bits() as i64)
    }

    /// An `F64`; other numbers are not converted.
    #[inline(always)]
    pub fn as_f64(&self) -> Option<f64> {
        (self.kind() == Kind::F64).then_some(f64::from_bits(self.bits()))
    }

    #[inline(always)]
    pub fn as_bool(&self) -> Option<bool> {
        (self.kind() == Kind::Bool).then_some(self.bits() != 0)
    }

    #[inline]
    pub fn as_char(&self) -> Option<char> {
        char::from_u32(self.bits() as u32).filter(|_| self.kind() == Kind::Char)
    }

    /// A string that is valid UTF-8.
    pub fn as_str(&self) -> Option<&str> {
        std::str::from_utf8(self.as_bytes()?).ok()
    }

    pub fn is_integer(&self) -> bool {
        matches!(self.kind(), Kind::Int | Kind::BigInt)
    }

    /// An integer, a ratio or a float.
    #[inline]
    pub fn is_real(&self) -> bool {
        matches!(
            self.kind(),
            Kind::Int | Kind::BigInt | Kind::Ratio | Kind::F32 | Kind::F64 | Kind::F128
        )
    }

    #[inline(always)]
    pub fn tuple<I>(items: I) -> Self
    where
        I: IntoIterator<Item = Self, IntoIter: ExactSizeIterator>,
    {
        let mut items = items.into_iter();
        Self::slab(Kind::Tuple, items.len(), items.len(), |_| items.next().unwrap_or_default())
    }

    /// A triple that also has `.subject`, `.predicate`, `.object` and `.id`.
    #[inline]
    pub fn fact([subject, predicate, object]: [Self; 3], id: u64) -> Self {
        let id = Self::from(id as i64).with_cast_byte(IntType::Uw as u8);
        Self::slab_of(Kind::Tuple, 3, [subject, predicate, object, id])
    }

    /// The subject, predicate, object and id of a fact.
    #[inline]
    pub fn as_fact(&self) -> Option<&[Self; 4]> {
        self.as_tuple().filter(|items| items.len() == 3)?;
        self.slots().try_into().ok()
    }

    /// Hands over the items of a tuple, or the head and tail of a list.
    #[doc(hidden)]
    #[inline(always)]
    pub fn unpack(self, count: usize, mut take: impl FnMut(usize, Self)) {
        self.drain(|index, item| {
            if index < count {
                take(index, item);
            }
        });
    }

    /// Both parts are real numbers.
    pub fn complex(re: Self, im: Self) -> Self {
        Self::new_pair(Kind::Complex, re, im)
    }

    #[inline]
    pub fn as_code(&self) -> Option<&Code> {
        self.payload()
    }

    #[inline]
    pub fn as_array(&self) -> Option<&Array> {
        self.payload()
    }

    #[inline]
    pub fn as_cow(&self) -> Option<&Cow> {
        self.payload()
    }

    #[inline]
    pub fn as_var(&self) -> Option<&Var> {
        self.payload()
    }

    #[doc(hidden)]
    #[inline]
    pub fn as_proto(&self) -> Option<&Proto> {
        self.payload()
    }
}

impl Default for Value {
    #[inline(always)]
    fn default() -> Self {
        Self::VOID
    }
}

macro_rules! conversions {
    ($($type:ty => |$it:ident| $value:expr;)*) => {$(
        impl From<$type> for Value {
            #[inline(always)]
            fn from($it: $type) -> Self {
                $value
            }
        }
    )*};
}

conversions! {
    () => |_it| Self::VOID;
    bool => |it| Self::scalar(Kind::Bool, it.into());
    i64 => |it| Self::scalar(Kind::Int, it as u64);
    i32 => |it| i64::from(it).into();
    u32 => |it| i64::from(it).into();
    u64 => |it| i128::from(it).into();
    usize => |it| (it as u64).into();
    i128 => |it| i64::try_from(it).map_or_else(|_| Self::boxed(BigInt::from(it)), Self::from);
    f64 => |it| Self::scalar(Kind::F64, it.to_bits());
    f32 => |it| Self::scalar(Kind::F32, it.to_bits().into());
    char => |it| Self::scalar(Kind::Char, it.into());
    Sym => |it| Self::symbol(it);
    &str => |it| Self::from_bytes(it.as_bytes());
    String => |it| Self::from_bytes(it.as_bytes());
    BigInt => |it| it.to_i64().map_or_else(|| Self::boxed(it), Self::from);
    BigRational => |it| Self::boxed(it);
    Quad => |it| Self::boxed(it);
    Array => |it| Self::boxed(it);
    Code => |it| Self::boxed(it);
    Cow => |it| Self::boxed(it);
    Var => |it| Self::boxed(it);
    Pointer => |it| Self::boxed(it);
    Proto => |it| Self::boxed(it);
    Shape => |it| Self::boxed(it);
}

/// `None` is `void`.
impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(option: Option<T>) -> Self {
        option.map_or(Self::VOID, Into::into)
    }
}
