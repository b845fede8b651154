//! Bit operations, as on unbounded two's complement.

use super::{IntType, to_big, wrong_operands};
use crate::{Fault, Value, limits};
use num_bigint::BigInt;
use num_traits::{Signed, ToPrimitive, Zero};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bitwise {
    And,
    Or,
    Xor,
    ShiftLeft,
    ShiftRight,
}

impl Bitwise {
    pub fn symbol(self) -> &'static str {
        ["&", "bor", "^", "<<", ">>"][self as usize]
    }

    /// `None` when the result may not fit.
    #[inline(always)]
    pub fn on_ints(self, a: i64, b: i64) -> Option<i64> {
        match self {
            Self::And => Some(a & b),
            Self::Or => Some(a | b),
            Self::Xor => Some(a ^ b),
            Self::ShiftLeft => {
                (0..64).contains(&b).then(|| a << b).filter(|shifted| shifted >> b == a)
            }
            Self::ShiftRight => (b >= 0).then(|| a >> b.min(63)),
        }
    }

    pub fn apply(self, a: &Value, b: &Value) -> Result<Value, Fault> {
        if let Some(result) = a.as_int().zip(b.as_int()).and_then(|(a, b)| self.on_ints(a, b)) {
            return Ok(result.into());
        }
        let (x, y) = to_big(a).zip(to_big(b)).ok_or_else(|| wrong_operands(self.symbol(), a, b))?;
        Ok(Value::from(match self {
            Self::And => &*x & &*y,
            Self::Or => &*x | &*y,
            Self::Xor => &*x ^ &*y,
            Self::ShiftLeft | Self::ShiftRight => {
                let distance = y.magnitude().to_usize().unwrap_or(usize::MAX);
                if (self == Self::ShiftLeft) == y.is_negative() {
                    &*x >> distance.min(x.bits() as usize + 1)
                } else if x.is_zero() {
                    BigInt::ZERO
                } else {
                    limits::INTEGER_BITS.check(distance.saturating_add(x.bits() as usize))?;
                    &*x << distance
                }
            }
        }))
    }
}

/// `~`, within the width of the integer's type.
pub fn complement(value: &Value) -> Result<Value, Fault> {
    let (int_type, integer) = IntType::of(value)
        .zip(to_big(value))
        .ok_or_else(|| Fault::expected("an integer after `~`", value))?;
    Ok(int_type.wrap_big(&!&*integer))
}
