//! Reading the digits of an integer.

use num_bigint::{BigInt, BigUint};

/// By halves, since reading digit after digit takes quadratic time.
fn parse_digits(digits: &[u8], radix: u32) -> BigUint {
    const SHORT: usize = 4096;
    if digits.len() <= SHORT || radix.is_power_of_two() {
        return BigUint::parse_bytes(digits, radix).unwrap_or_default();
    }
    let (high, low) = digits.split_at(digits.len() / 2);
    parse_digits(high, radix) * BigUint::from(radix).pow(low.len() as u32)
        + parse_digits(low, radix)
}

/// The integer that an optional sign and nothing but digits spell.
pub fn parse_integer(text: &[u8], radix: u32) -> Option<BigInt> {
    let digits = text.strip_prefix(b"-").or(text.strip_prefix(b"+")).unwrap_or(text);
    let is_number = !digits.is_empty() && digits.iter().all(|it| char::from(*it).is_digit(radix));
    let magnitude = is_number.then(|| BigInt::from(parse_digits(digits, radix)))?;
    Some(if text.starts_with(b"-") { -magnitude } else { magnitude })
}
