//! Numbers of any size where an `F64` is wanted.

use super::{size_in_bits, to_f64, to_ratio};
use crate::{Fault, FaultKind, Value, print};
use num_rational::BigRational;

/// The nearest `F64`. A finite number that has none is an error, and never infinity.
#[inline]
pub fn to_finite_f64(value: &Value) -> Result<f64, Fault> {
    match to_f64(value) {
        Some(float) if float.is_infinite() && to_ratio(value).is_some() => Err(too_large(value)),
        Some(float) => Ok(float),
        None => Err(Fault::expected("a real number", value)),
    }
}

#[cold]
pub(crate) fn too_large(value: &Value) -> Fault {
    let shown = match size_in_bits(value) {
        0..256 => print::brief(value),
        bits => format!("a number of {bits} bits"),
    };
    Fault::new(FaultKind::Range, format!("{shown} is too large for the float"))
        .with_hint("integers and ratios have no such limit")
}

/// A number that is too large or too small for an `F64`, as `(m, e)` for `m * 2^e`, with `e` even.
pub(super) fn scaled(value: &Value) -> Option<(f64, f64)> {
    if to_f64(value)?.is_normal() || !value.is_true() || value.as_f64().is_some() {
        return None;
    }
    let (top, bottom) = to_ratio(value)?.into_raw();
    let shift = (top.bits() as i64 - bottom.bits() as i64) & !1;
    let near_one = BigRational::new_raw(top << (-shift).max(0), bottom << shift.max(0));
    Some((to_f64(&near_one.into())?, shift as f64))
}

/// `log`, one of the logarithms of `f64`, for a real number of any size.
pub fn logarithm(value: &Value, log: fn(f64) -> f64) -> Result<f64, Fault> {
    match scaled(value) {
        Some((mantissa, exponent)) => Ok(log(mantissa) + exponent * log(2.0)),
        None => to_finite_f64(value).map(log),
    }
}

/// A real number of any size to the power `exponent`.
pub fn float_power(base: &Value, exponent: f64) -> Result<f64, Fault> {
    let Some((mantissa, scale)) = scaled(base) else {
        let float = to_finite_f64(base)?;
        // Unlike `powf`, the root is correctly rounded.
        return Ok(if exponent == 0.5 && float > 0.0 {
            float.sqrt()
        } else {
            float.powf(exponent)
        });
    };
    let result = match exponent.abs() < 2.0 {
        true => mantissa.powf(exponent) * (scale * exponent).exp2(),
        false => mantissa.signum().powf(exponent) * (scale * exponent).exp2(),
    };
    if result.is_infinite() { Err(too_large(base)) } else { Ok(result) }
}
