//! Reading the digits of an integer.

use num_bigint::BigUint;

/// By halves, since reading digit after digit takes quadratic time.
pub fn parse_digits(digits: &[u8], radix: u32) -> BigUint {
    const SHORT: usize = 4096;
    if digits.len() <= SHORT || radix.is_power_of_two() {
        return BigUint::parse_bytes(digits, radix).unwrap_or_default();
    }
    let (high, low) = digits.split_at(digits.len() / 2);
    parse_digits(high, radix) * BigUint::from(radix).pow(low.len() as u32)
        + parse_digits(low, radix)
}
