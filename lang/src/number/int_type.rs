//! The integer types. They show in `type`, `~`, arrays, structs and C calls; arithmetic ignores them.

use crate::{Sym, Value, View};
use num_bigint::{BigInt, Sign};
use num_traits::ToPrimitive;
use std::sync::LazyLock;

/// The numbers are stored in database files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum IntType {
    U8 = 1,
    U16,
    U32,
    U64,
    Uw,
    S8,
    S16,
    S32,
    S64,
    Sw,
    Integer,
}

use IntType::*;

const ALL: [IntType; 11] = [U8, U16, U32, U64, Uw, S8, S16, S32, S64, Sw, Integer];
static NAMES: LazyLock<[Sym; 11]> = LazyLock::new(|| {
    ["U8", "U16", "U32", "U64", "Uw", "S8", "S16", "S32", "S64", "Sw", "Integer"].map(Sym::new)
});

impl IntType {
    pub fn name(self) -> Sym {
        NAMES[self as usize - 1]
    }

    pub fn from_name(name: Sym) -> Option<Self> {
        NAMES.iter().position(|&other| other == name).map(|index| ALL[index])
    }

    pub fn from_byte(byte: u8) -> Option<Self> {
        ALL.get(usize::from(byte).checked_sub(1)?).copied()
    }

    /// The type that a cast gave to an integer.
    pub fn cast_of(value: &Value) -> Option<Self> {
        Self::from_byte(value.cast_byte()).filter(|_| value.is_integer())
    }

    /// The type of an integer.
    pub fn of(value: &Value) -> Option<Self> {
        Self::cast_of(value).or_else(|| Self::smallest_for(value))
    }

    /// The type that an integer has without a cast.
    pub fn smallest_for(value: &Value) -> Option<Self> {
        Some(match value.view() {
            View::Int(0..=0xff) => U8,
            View::Int(0..=0xffff) => U16,
            View::Int(0..=0xffff_ffff) => U32,
            View::Int(0..) => U64,
            View::Int(-0x7f..) => S8,
            View::Int(-0x7fff..) => S16,
            View::Int(-0x7fff_ffff..) => S32,
            View::Int(-0x7fff_ffff_ffff_ffff..) => S64,
            View::BigInt(big) if big.to_u64().is_some() => U64,
            View::Int(_) | View::BigInt(_) => Integer,
            _ => return None,
        })
    }

    /// `None` for `Integer`.
    pub fn bits(self) -> Option<u32> {
        match self {
            U8 | S8 => Some(8),
            U16 | S16 => Some(16),
            U32 | S32 => Some(32),
            U64 | Uw | S64 | Sw => Some(64),
            Integer => None,
        }
    }

    pub fn is_signed(self) -> bool {
        self as u8 >= S8 as u8
    }

    /// Casts as C does.
    #[inline]
    pub fn wrap(self, integer: i128) -> Value {
        let unused = 128 - self.bits().unwrap_or(128);
        let wrapped = if self.is_signed() {
            integer << unused >> unused
        } else {
            ((integer as u128) << unused >> unused) as i128
        };
        Value::from(wrapped).with_cast_byte(self as u8)
    }

    pub fn wrap_big(self, integer: &BigInt) -> Value {
        if self == Integer {
            return Value::from(integer.clone()).with_cast_byte(self as u8);
        }
        let low = i128::from(integer.iter_u64_digits().next().unwrap_or(0));
        self.wrap(if integer.sign() == Sign::Minus { -low } else { low })
    }
}
