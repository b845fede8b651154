//! Powers and square roots.

use super::arithmetic::{Width, width};
use super::{
    Arithmetic, float_power, in_lowest_terms, negate, size_in_bits, to_big, to_f64, to_f128,
    to_finite_f64, wrong_operands,
};
use crate::{Fault, Value, View, limits};
use num_bigint::{BigInt, BigUint};
use num_complex::Complex;
use num_rational::BigRational;
use num_traits::{Pow, Signed, ToPrimitive};
use rustc_apfloat::Float;
use rustc_apfloat::ieee::Quad;

/// `base ** exponent`: exact for an exact base and a whole exponent, so `2 ** -1` is `1/2`.
pub fn power(base: &Value, exponent: &Value) -> Result<Value, Fault> {
    let wrong = || wrong_operands("**", base, exponent);
    let (base_width, exponent_width) = width(base).zip(width(exponent)).ok_or_else(wrong)?;
    if let View::Ratio(ratio) = exponent.view()
        && in_lowest_terms(ratio).is_integer()
    {
        return power(base, &ratio.to_integer().into());
    }
    if let Some(whole) = to_big(exponent).filter(|_| !matches!(base_width, Width::F32 | Width::F64))
    {
        let result = whole_power(base, whole.magnitude())?;
        return if whole.is_negative() {
            // The division of integers would truncate.
            let truncates = match result.view() {
                View::Complex(re, im) => size_in_bits(re) + size_in_bits(im) > 1,
                _ => size_in_bits(&result) > 1,
            };
            let one = if truncates { BigRational::from(BigInt::from(1)).into() } else { 1.into() };
            Arithmetic::Divide.apply(one, &result)
        } else {
            Ok(result)
        };
    }
    if base_width.max(exponent_width) == Width::Complex {
        let result = to_complex(base)?.powc(to_complex(exponent)?);
        return Ok(Value::complex(result.re.into(), result.im.into()));
    }
    let mut result = float_power(base, to_f64(exponent).ok_or_else(wrong)?)?;
    // As a float, a large exponent is always even.
    if let (Some(whole), Some(float)) = (to_big(exponent), to_f64(base))
        && whole.bit(0)
    {
        result = result.copysign(float);
    }
    Ok(if base_width.max(exponent_width) == Width::F32 {
        (result as f32).into()
    } else {
        result.into()
    })
}

fn whole_power(base: &Value, exponent: &BigUint) -> Result<Value, Fault> {
    if let Some(small) = base.as_int().zip(exponent.to_u32()).and_then(|(a, n)| a.checked_pow(n)) {
        return Ok(small.into());
    }
    let checked = |integer: &BigInt| -> Result<BigInt, Fault> {
        let bits_each = match integer.abs().to_f64() {
            Some(magnitude) if magnitude.is_finite() => magnitude.max(1.0).log2(),
            _ => integer.bits() as f64,
        };
        let times = exponent.to_f64().unwrap_or(f64::MAX).min(f64::MAX);
        limits::INTEGER_BITS.check((bits_each * times) as usize)?;
        Ok(Pow::pow(integer, exponent))
    };
    match base.view() {
        View::Int(integer) => Ok(checked(&integer.into())?.into()),
        View::BigInt(integer) => Ok(checked(integer)?.into()),
        View::Ratio(ratio) => {
            let ratio = in_lowest_terms(ratio);
            Ok(BigRational::new_raw(checked(ratio.numer())?, checked(ratio.denom())?).into())
        }
        _ => {
            let is_unit = matches!(base.view(), View::Complex(re, im) if size_in_bits(re) + size_in_bits(im) <= 1);
            if !is_unit {
                let times = exponent.to_usize().unwrap_or(usize::MAX);
                limits::INTEGER_BITS
                    .check((size_in_bits(base) as usize).saturating_mul(times) / 2)?;
            }
            (0..exponent.bits()).rev().try_fold(Value::from(1), |result, bit| {
                let squared = Arithmetic::Multiply.apply(result.clone(), &result)?;
                if exponent.bit(bit) {
                    Arithmetic::Multiply.apply(squared, base)
                } else {
                    Ok(squared)
                }
            })
        }
    }
}

fn to_complex(value: &Value) -> Result<Complex<f64>, Fault> {
    match value.view() {
        View::Complex(re, im) => Ok(Complex::new(to_finite_f64(re)?, to_finite_f64(im)?)),
        _ => to_finite_f64(value).map(Complex::from),
    }
}

/// A float for a fixed-width integer, an integer for an `Integer`, a ratio for a ratio that is a
/// square, and a complex number for a negative one.
pub fn square_root(value: &Value) -> Result<Value, Fault> {
    let wrong = || Fault::expected("a number", value);
    if value.is_real() && *value < Value::from(0) {
        return Ok(Value::complex(0.into(), square_root(&negate(value)?)?));
    }
    let inexact = || match value.as_f64() {
        Some(float) => Ok(float.sqrt()),
        None if value.is_real() => float_power(value, 0.5),
        None => Err(wrong()),
    };
    Ok(match value.view() {
        _ if super::IntType::of(value) == Some(super::IntType::Integer) => {
            to_big(value).ok_or_else(wrong)?.sqrt().into()
        }
        View::Ratio(ratio) => {
            let ratio = in_lowest_terms(ratio);
            let root = BigRational::new_raw(ratio.numer().sqrt(), ratio.denom().sqrt());
            let is_exact = root.numer().pow(2u32) == *ratio.numer()
                && root.denom().pow(2u32) == *ratio.denom();
            if is_exact { root.into() } else { inexact()?.into() }
        }
        View::F32(float) => float.sqrt().into(),
        View::F128(float) if float.is_finite_non_zero() => {
            quad_root(float).ok_or_else(wrong)?.into()
        }
        View::F128(_) => value.clone(),
        View::Complex(..) => {
            let root = to_complex(value)?.sqrt();
            Value::complex(root.re.into(), root.im.into())
        }
        _ => inexact()?.into(),
    })
}

/// Newton's method from the `F64` root; each step doubles the correct bits.
fn quad_root(float: Quad) -> Option<Quad> {
    let half_exponent = float.ilogb() / 2;
    let scaled = float.scalbn(-2 * half_exponent);
    let mut root = to_f128(&to_f64(&scaled.into())?.sqrt().into())?;
    for _ in 0..3 {
        root = (root + (scaled / root).value).value.scalbn(-1);
    }
    Some(root.scalbn(half_exponent))
}
