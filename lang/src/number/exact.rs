//! Real numbers by their exact value: conversion, comparison and hashing across types.

use super::in_lowest_terms;
use crate::{Value, View};
use num_bigint::{BigInt, BigUint, Sign};
use num_integer::Integer;
use num_rational::BigRational;
use num_traits::{One, Signed, ToPrimitive, Zero};
use rustc_apfloat::ieee::{Double, Quad, Single};
use rustc_apfloat::{Float, FloatConvert};
use std::cmp::Ordering;

const QUAD_FRACTION_BITS: u32 = 112;
const QUAD_BIAS: i64 = 16383;

fn widen(float: f64) -> Quad {
    Double::from_bits(float.to_bits().into()).convert(&mut false).value
}

/// A finite float as `mantissa * 2^exponent`.
fn split(float: Quad) -> (i128, i64) {
    let bits = float.to_bits();
    let field = (bits >> QUAD_FRACTION_BITS & 0x7fff) as i64;
    let fraction = (bits & ((1 << QUAD_FRACTION_BITS) - 1)) as i128;
    let mantissa = if field == 0 { fraction } else { fraction | 1 << QUAD_FRACTION_BITS };
    let exponent = field.max(1) - QUAD_BIAS - i64::from(QUAD_FRACTION_BITS);
    (if float.is_negative() { -mantissa } else { mantissa }, exponent)
}

/// Any float, without loss.
fn float_of(value: &Value) -> Option<Quad> {
    match value.view() {
        View::F32(float) => Some(widen(float.into())),
        View::F64(float) => Some(widen(float)),
        View::F128(float) => Some(float),
        _ => None,
    }
}

/// The exact value of a finite real number, not always reduced.
pub fn to_ratio(value: &Value) -> Option<BigRational> {
    match value.view() {
        View::Int(integer) => Some(BigInt::from(integer).into()),
        View::BigInt(integer) => Some(integer.clone().into()),
        View::Ratio(ratio) => Some(ratio.clone()),
        _ => {
            let (mantissa, exponent) = split(float_of(value).filter(|float| float.is_finite())?);
            if mantissa == 0 {
                return Some(BigRational::zero());
            }
            let zeros = mantissa.trailing_zeros();
            let (mantissa, exponent) =
                (BigInt::from(mantissa >> zeros), exponent + i64::from(zeros));
            Some(BigRational::new_raw(
                mantissa << exponent.max(0),
                BigInt::one() << (-exponent).max(0),
            ))
        }
    }
}

/// The nearest `F64` to a real number.
#[inline]
pub fn to_f64(value: &Value) -> Option<f64> {
    match value.view() {
        View::Int(integer) => Some(integer as f64),
        View::F64(float) => Some(float),
        View::F32(float) => Some(float.into()),
        View::BigInt(integer) => integer.to_f64(),
        View::Ratio(ratio) => ratio.to_f64(),
        View::F128(float) => {
            let narrow: Double = float.convert(&mut false).value;
            Some(f64::from_bits(narrow.to_bits() as u64))
        }
        _ => None,
    }
}

/// The nearest `F32` to a real number. By way of an `F64` it would be rounded twice.
pub fn to_f32(value: &Value) -> Option<f32> {
    match value.view() {
        View::Int(integer) => Some(integer as f32),
        View::F64(float) => Some(float as f32),
        View::F32(float) => Some(float),
        _ => {
            let narrow: Single =
                float_of(value).or_else(|| cut_to(value, 60))?.convert(&mut false).value;
            Some(f32::from_bits(narrow.to_bits() as u32))
        }
    }
}

/// The nearest `F128` to a real number.
pub fn to_f128(value: &Value) -> Option<Quad> {
    float_of(value).or_else(|| cut_to(value, 120))
}

/// An exact number with about that many bits, of which the last says whether anything was cut.
fn cut_to(value: &Value, bits: i64) -> Option<Quad> {
    let ratio = to_ratio(value)?;
    let shift = bits - (ratio.numer().bits() as i64 - ratio.denom().bits() as i64);
    let top = ratio.numer().magnitude() << shift.max(0);
    let (quotient, remainder) = top.div_rem(&(ratio.denom().magnitude() << (-shift).max(0)));
    let kept = quotient.to_u128()? | u128::from(!remainder.is_zero());
    let float = Quad::from_u128(kept).value.scalbn((-shift).clamp(-100_000, 100_000) as i32);
    Some(if ratio.is_negative() { -float } else { float })
}

/// Orders two real numbers. NaN equals itself and comes last.
pub fn compare(a: &Value, b: &Value) -> Ordering {
    const EXACT_IN_F64: u64 = 1 << f64::MANTISSA_DIGITS;
    let as_f64 = |value: &Value| match value.view() {
        View::Int(integer) if integer.unsigned_abs() <= EXACT_IN_F64 => Some(integer as f64),
        View::F64(float) => Some(float),
        View::F32(float) => Some(float.into()),
        _ => None,
    };
    if let (Some(a), Some(b)) = (as_f64(a), as_f64(b)) {
        return a.partial_cmp(&b).unwrap_or_else(|| a.is_nan().cmp(&b.is_nan()));
    }
    let by_sign = |big: &BigInt| big.sign().cmp(&Sign::NoSign);
    match (a.view(), b.view()) {
        (View::Int(a), View::Int(b)) => a.cmp(&b),
        (View::BigInt(a), View::BigInt(b)) => a.cmp(b),
        (View::BigInt(a), View::Int(_)) => by_sign(a),
        (View::Int(_), View::BigInt(b)) => by_sign(b).reverse(),
        _ => match (to_ratio(a), to_ratio(b)) {
            // `Ratio::cmp` recurses as deep as the continued fraction is long.
            (Some(a), Some(b)) => (a.numer() * b.denom()).cmp(&(b.numer() * a.denom())),
            _ => beyond(a).cmp(&beyond(b)),
        },
    }
}

/// 0 for a finite number, -1 and 1 for the infinities, 2 for NaN.
fn beyond(value: &Value) -> i8 {
    match float_of(value) {
        Some(float) if float.is_nan() => 2,
        Some(float) if float.is_infinite() => 1 - 2 * i8::from(float.is_negative()),
        _ => 0,
    }
}

/// Numbers hash by their value modulo this prime, which each type can find cheaply.
const PRIME: u64 = (1 << 61) - 1;

#[inline(always)]
pub(crate) fn residue_of_int(integer: i64) -> u64 {
    if (integer as u64) < PRIME { integer as u64 } else { integer.rem_euclid(PRIME as i64) as u64 }
}

fn residue_of_big(integer: &BigInt) -> u64 {
    let magnitude = (integer.magnitude() % PRIME).to_u64().unwrap_or(0);
    if integer.is_negative() { (PRIME - magnitude) % PRIME } else { magnitude }
}

fn multiply(a: u64, b: u64) -> u64 {
    (u128::from(a) * u128::from(b) % u128::from(PRIME)) as u64
}

pub(crate) fn residue(value: &Value) -> u64 {
    match value.view() {
        View::Int(integer) => residue_of_int(integer),
        View::BigInt(integer) => residue_of_big(integer),
        View::Ratio(ratio) => {
            let ratio = in_lowest_terms(ratio);
            let inverse = BigUint::from(residue_of_big(ratio.denom())).modinv(&PRIME.into());
            multiply(residue_of_big(ratio.numer()), inverse.and_then(|it| it.to_u64()).unwrap_or(0))
        }
        _ => match float_of(value).filter(|float| float.is_finite()).map(split) {
            // 2^61 is 1 modulo the prime.
            Some((mantissa, exponent)) => {
                multiply(mantissa.rem_euclid(PRIME.into()) as u64, 1 << exponent.rem_euclid(61))
            }
            None => beyond(value) as u64,
        },
    }
}
