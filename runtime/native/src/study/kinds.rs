//! Sets of the kinds that a value may have.

use kc3_lang::Value;
use kc3_lang::value::{Kind, may_exist};
use std::ops::{BitAnd, BitOr, Sub};

/// A bit for each [`Kind`], by its number. `Int` stands for integers without a cast.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Kinds(pub u32);

impl Kinds {
    pub const UNSET_BIT: u32 = Kind::Var as u32 + 1;
    pub const NONE: Self = Self(0);
    pub const UNSET: Self = Self(1 << Self::UNSET_BIT);
    const CAST_INT: Self = Self(2 << Self::UNSET_BIT);
    pub const INT: Self = Self::only(Kind::Int);
    pub const ANY_INT: Self = Self(Self::INT.0 | Self::CAST_INT.0);
    pub const F64: Self = Self::only(Kind::F64);
    pub const VAR: Self = Self::only(Kind::Var);
    pub const HEAP: Self = Self(Self::UNSET.0 - (1 << Kind::Tuple as u32));
    /// What has to be read through.
    pub const CELLS: Self = Self(Self::all(&[Kind::Cow, Kind::Var]).0 | Self::UNSET.0);
    /// Those with one representation for each value.
    pub const CANONICAL: Self =
        Self::all(&[Kind::Void, Kind::Bool, Kind::Char, Kind::Sym, Kind::ShortStr, Kind::Nil]);
    /// The numbers that are not machine integers.
    pub const OTHER_NUMBERS: Self =
        Self::all(&[Kind::F32, Kind::F64, Kind::F128, Kind::BigInt, Kind::Ratio, Kind::Complex]);
    pub const EVERYTHING: Self = Self(Self::CAST_INT.0 * 2 - 1);

    pub const fn only(kind: Kind) -> Self {
        if matches!(kind, Kind::Unset) { Self::UNSET } else { Self(1 << kind as u32) }
    }

    pub const fn all(kinds: &[Kind]) -> Self {
        match kinds {
            [] => Self::NONE,
            [first, rest @ ..] => Self(Self::only(*first).0 | Self::all(rest).0),
        }
    }

    pub fn of(value: &Value) -> Self {
        let has_cast = value.kind() == Kind::Int && value.words().0 != Kind::Int as u64;
        if has_cast { Self::CAST_INT } else { Self::only(value.kind()) }
    }

    /// The kinds of cell of which the process has made none yet.
    pub fn unborn() -> Self {
        let unborn = [Kind::Cow, Kind::Var].into_iter().filter(|&kind| !may_exist(kind));
        unborn.fold(Self::NONE, |kinds, kind| kinds | Self::only(kind))
    }

    pub fn is_within(self, other: Self) -> bool {
        self - other == Self::NONE
    }

    pub fn meets(self, other: Self) -> bool {
        self & other != Self::NONE
    }

    /// The low byte of the first word, if all these values have the same.
    pub fn kind_byte(self) -> Option<u8> {
        match self {
            Self::ANY_INT | Self::CAST_INT => Some(Kind::Int as u8),
            Self::UNSET => Some(Kind::Unset as u8),
            _ => self.0.is_power_of_two().then(|| self.0.trailing_zeros() as u8),
        }
    }

    /// The whole first word, if all these values have the same.
    pub fn head(self) -> Option<u64> {
        let sized = Self::all(&[Kind::ShortStr, Kind::Str, Kind::Tuple, Kind::Trie, Kind::BigInt]);
        let varies = self.meets(sized | Self::CAST_INT | Self::UNSET);
        self.kind_byte().filter(|_| !varies).map(u64::from)
    }
}

impl BitOr for Kinds {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Kinds {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Kinds {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}
