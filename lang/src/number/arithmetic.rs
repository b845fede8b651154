//! `+ - * / mod` on all that they apply to.

use super::{
    complex, division_by_zero, size_in_bits, to_big, to_f32, to_f64, to_f128, to_ratio, too_large,
    wrong_operands,
};
use crate::value::Kind;
use crate::{Fault, FaultKind, Value, View, limits};
use num_bigint::BigInt;
use num_integer::Integer;
use num_rational::BigRational;
use num_traits::Zero;
use rustc_apfloat::Float;
use rustc_apfloat::ieee::Quad;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Modulo,
}

use Arithmetic::*;

/// The result takes the wider type of the two operands.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Width {
    Integer,
    Ratio,
    F32,
    F64,
    F128,
    Complex,
}

pub(super) fn width(value: &Value) -> Option<Width> {
    Some(match value.kind() {
        Kind::Int | Kind::BigInt => Width::Integer,
        Kind::Ratio => Width::Ratio,
        Kind::F32 => Width::F32,
        Kind::F64 => Width::F64,
        Kind::F128 => Width::F128,
        Kind::Complex => Width::Complex,
        _ => return None,
    })
}

impl Width {
    /// The float of this width that is nearest to a real number.
    fn nearest(self, value: &Value) -> Option<Value> {
        match self {
            Self::F32 => to_f32(value).map(Value::from),
            Self::F64 => to_f64(value).map(Value::from),
            _ => to_f128(value).map(Value::from),
        }
    }

    fn finite(self, exact: &Value) -> Result<Value, Fault> {
        self.nearest(exact)
            .filter(|float| to_ratio(float).is_some())
            .ok_or_else(|| too_large(exact))
    }

    /// False for an integer or a ratio that would become zero or infinite as such a float.
    fn holds(self, value: &Value) -> bool {
        size_in_bits(value) < 120
            || !value.is_true()
            || self
                .nearest(value)
                .is_some_and(|float| float.is_true() && to_ratio(&float).is_some())
    }
}

impl Arithmetic {
    pub fn symbol(self) -> &'static str {
        ["+", "-", "*", "/", "mod"][self as usize]
    }

    /// `None` on overflow and on division by zero.
    #[inline(always)]
    pub fn on_ints(self, a: i64, b: i64) -> Option<i64> {
        // A 32-bit division is several times quicker on many processors.
        let narrow = (a | b) as u64 >> 32 == 0 && b != 0;
        match self {
            Add => a.checked_add(b),
            Subtract => a.checked_sub(b),
            Multiply => a.checked_mul(b),
            Divide if narrow => Some((a as u32 / b as u32).into()),
            Divide => a.checked_div(b),
            Modulo if narrow => Some((a as u32 % b as u32).into()),
            Modulo => a
                .checked_rem(b)
                .map(|rest| if rest != 0 && (rest ^ b) < 0 { rest + b } else { rest }),
        }
    }

    #[inline(always)]
    pub fn on_floats(self, a: f64, b: f64) -> f64 {
        match self {
            Add => a + b,
            Subtract => a - b,
            Multiply => a * b,
            Divide => a / b,
            Modulo => {
                let rest = a % b;
                if rest != 0.0 && (rest < 0.0) != (b < 0.0) { rest + b } else { rest }
            }
        }
    }

    /// `a` is reused for the result when nobody else holds it.
    pub fn apply(self, a: Value, b: &Value) -> Result<Value, Fault> {
        if let Some(result) = a.as_int().zip(b.as_int()).and_then(|(a, b)| self.on_ints(a, b)) {
            return Ok(result.into());
        }
        let Some(width) = width(&a).zip(width(b)).map(|(a, b)| a.max(b)) else {
            return self.on_other_types(a, b);
        };
        let result = match width {
            Width::Integer => return self.on_integers(a, b),
            Width::Ratio => {
                to_ratio(&a).zip(to_ratio(b)).map(|(a, b)| self.on_ratios(a, b)).transpose()?
            }
            Width::F32 | Width::F64 | Width::F128 if !width.holds(&a) || !width.holds(b) => {
                return self.past_floats(width, &a, b);
            }
            Width::F32 => to_f32(&a)
                .zip(to_f32(b))
                .map(|(a, b)| (self.on_floats(a.into(), b.into()) as f32).into()),
            Width::F64 => to_f64(&a).zip(to_f64(b)).map(|(a, b)| self.on_floats(a, b).into()),
            Width::F128 => to_f128(&a).zip(to_f128(b)).map(|(a, b)| self.on_quads(a, b).into()),
            Width::Complex if self == Modulo => None,
            Width::Complex => Some(complex::apply(self, &a, b)?),
        };
        result.ok_or_else(|| wrong_operands(self.symbol(), &a, b))
    }

    /// A float, and an exact number that no float of its `width` comes near.
    #[cold]
    fn past_floats(self, width: Width, a: &Value, b: &Value) -> Result<Value, Fault> {
        let (exact, float) = if width.holds(a) { (b, a) } else { (a, b) };
        match to_ratio(a).zip(to_ratio(b)) {
            Some((x, y)) if float.is_true() || matches!(self, Add | Subtract) => {
                width.finite(&self.on_ratios(x, y)?)
            }
            // Beside infinity or NaN, and in a product with zero, only its sign counts.
            _ => {
                let sign = Value::from(if *exact < Value::from(0) { -1 } else { 1 });
                if width.holds(a) {
                    return self.apply(a.clone(), &sign);
                }
                match self.apply(sign.clone(), b)? {
                    remainder if self == Modulo && remainder == sign => width.finite(a),
                    result => Ok(result),
                }
            }
        }
    }

    fn on_integers(self, mut a: Value, b: &Value) -> Result<Value, Fault> {
        let (a_bits, b_bits) = (size_in_bits(&a), size_in_bits(b));
        match self {
            Add | Subtract => limits::INTEGER_BITS.check(a_bits.max(b_bits) as usize)?,
            Multiply => limits::INTEGER_BITS.check((a_bits + b_bits).saturating_sub(1) as usize)?,
            Divide | Modulo if b_bits == 0 => return Err(division_by_zero()),
            Divide | Modulo => {}
        }
        if matches!(self, Add | Subtract | Multiply)
            && let Some(big) = a.unique_payload::<BigInt>()
        {
            match (self, b.view()) {
                (Add, View::Int(b)) => *big += b,
                (Add, View::BigInt(b)) => *big += b,
                (Subtract, View::Int(b)) => *big -= b,
                (Subtract, View::BigInt(b)) => *big -= b,
                (_, View::Int(b)) => *big *= b,
                (_, View::BigInt(b)) => *big *= b,
                _ => {}
            }
            return Ok(if big.bits() > 64 {
                a.with_cast_byte(0)
            } else {
                std::mem::take(big).into()
            });
        }
        let Some((x, y)) = to_big(&a).zip(to_big(b)) else {
            return Err(wrong_operands(self.symbol(), &a, b));
        };
        Ok(Value::from(match self {
            Add => &*x + &*y,
            Subtract => &*x - &*y,
            Multiply => &*x * &*y,
            Divide => &*x / &*y,
            Modulo => x.mod_floor(&y),
        }))
    }

    fn on_ratios(self, a: BigRational, b: BigRational) -> Result<Value, Fault> {
        let size = |ratio: &BigRational| ratio.numer().bits().max(ratio.denom().bits()) as usize;
        limits::INTEGER_BITS.check(size(&a) + size(&b))?;
        Ok(Value::from(match self {
            Divide | Modulo if b.is_zero() => return Err(division_by_zero()),
            Add => a + b,
            Subtract => a - b,
            Multiply => a * b,
            Divide => a / b,
            Modulo => &a - (&a / &b).floor() * b,
        }))
    }

    fn on_quads(self, a: Quad, b: Quad) -> Quad {
        match self {
            Add => (a + b).value,
            Subtract => (a - b).value,
            Multiply => (a * b).value,
            Divide => (a / b).value,
            Modulo => {
                let rest = a.c_fmod(b).value;
                if !rest.is_zero() && rest.is_negative() != b.is_negative() {
                    (rest + b).value
                } else {
                    rest
                }
            }
        }
    }

    /// `+` also joins strings and lists, and times add and subtract.
    fn on_other_types(self, a: Value, b: &Value) -> Result<Value, Fault> {
        if self == Add {
            if let Some((_, second)) = a.as_bytes().zip(b.as_bytes()) {
                return a.with_appended(second);
            }
            if a.is_list() && b.is_list() {
                return a.followed_by(b);
            }
        }
        let (Some((a, b)), Add | Subtract) = (a.as_instant().zip(b.as_instant()), self) else {
            let fault = wrong_operands(self.symbol(), &a, b);
            let joins_text = self == Add && (a.as_bytes().is_some() || b.as_bytes().is_some());
            return Err(if joins_text {
                fault.with_hint("\"#{x}\" gives the text of any value")
            } else {
                fault
            });
        };
        Value::instant(if self == Add { a + b } else { a - b })
            .ok_or_else(|| Fault::new(FaultKind::Range, "the time is out of range"))
    }
}

pub fn negate(value: &Value) -> Result<Value, Fault> {
    Ok(match value.view() {
        View::Int(integer) => (-i128::from(integer)).into(),
        View::BigInt(integer) => (-integer).into(),
        View::Ratio(ratio) => BigRational::new_raw(-ratio.numer(), ratio.denom().clone()).into(),
        View::F32(float) => (-float).into(),
        View::F64(float) => (-float).into(),
        View::F128(float) => (-float).into(),
        View::Complex(re, im) => Value::complex(negate(re)?, negate(im)?),
        _ => return Err(Fault::expected("a number after `-`", value)),
    })
}
