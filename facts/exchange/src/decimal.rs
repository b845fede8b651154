//! Numbers written in decimal.

use kc3_lang::{Value, number};
use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::{Signed, Zero};

/// Reducing a ratio takes quadratic time, so an exact decimal may have only so many digits.
const MOST_DIGITS: usize = 4096;

pub fn all_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Digits with an optional sign.
pub fn integer(text: &str) -> Option<Value> {
    text.parse::<i64>()
        .map(Value::from)
        .ok()
        .or_else(|| number::parse_integer(text.as_bytes(), 10).map(Value::from))
}

/// An integer if it has only digits and a sign, else the nearest float, if that is finite.
pub fn nearest(text: &str) -> Option<Value> {
    let whole = (!text.bytes().any(|it| matches!(it, b'.' | b'e' | b'E'))).then(|| integer(text));
    whole
        .flatten()
        .or_else(|| text.parse::<f64>().ok().filter(|it| it.is_finite()).map(Value::from))
}

/// As [`nearest`], but a ratio where a float would lose some of the digits.
pub fn lossless(text: &str) -> Option<Value> {
    let value = nearest(text)?;
    match value.as_f64() {
        Some(float) if !keeps_digits(float, text) => ratio(text),
        _ => Some(value),
    }
}

fn keeps_digits(float: f64, text: &str) -> bool {
    if text.len() <= f64::DIGITS as usize && float.is_normal() {
        return true;
    }
    let significant = |text: &str| {
        let mantissa = text.split(['e', 'E']).next().unwrap_or(text);
        mantissa.replace(['-', '+', '.'], "").trim_matches('0').to_owned()
    };
    // Programs print a float with the fewest digits that tell it apart, or with a fixed number.
    let digits = significant(text);
    digits == significant(&format!("{float:e}"))
        || (1..=MOST_DIGITS).contains(&digits.len())
            && digits == significant(&format!("{float:.*e}", digits.len() - 1))
}

/// The exact value of a number such as `-1.25` or `1.25e-3`.
pub fn ratio(text: &str) -> Option<Value> {
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let exponent = i64::from(exponent.parse::<i32>().ok()?) - fraction.len() as i64;
    if mantissa.len().max(exponent.unsigned_abs() as usize) > MOST_DIGITS
        || fraction.starts_with(['-', '+'])
    {
        return None;
    }
    let ten_to = |power: i64| BigInt::from(10).pow(power.max(0) as u32);
    let digits = number::parse_integer(format!("{whole}{fraction}").as_bytes(), 10)?;
    Some(BigRational::new(digits * ten_to(exponent), ten_to(-exponent)).into())
}

/// All the digits of a ratio, with a point, if they come to an end.
pub fn digits_of(ratio: &BigRational) -> Option<String> {
    // A denominator made of twos and fives divides ten to the power of its bits.
    let places = ratio.denom().bits() as usize;
    if places.max(ratio.numer().bits() as usize) > 4 * MOST_DIGITS {
        return None;
    }
    let scaled = ratio.numer().abs() * BigInt::from(10).pow(places as u32);
    if !(&scaled % ratio.denom()).is_zero() {
        return None;
    }
    let digits = format!("{:0>1$}", (scaled / ratio.denom()).to_string(), places + 1);
    let (whole, fraction) = digits.split_at(digits.len() - places);
    let sign = if ratio.is_negative() { "-" } else { "" };
    Some(format!("{sign}{whole}.{:0<1}", fraction.trim_end_matches('0')))
}
