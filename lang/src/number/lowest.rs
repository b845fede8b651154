//! Common divisors and lowest terms.

use num_bigint::BigInt;
use num_integer::Integer;
use num_rational::BigRational;
use num_traits::Zero;

/// The binary method takes quadratic time in the larger number, so that is divided first.
pub fn gcd(a: &BigInt, b: &BigInt) -> BigInt {
    let (small, large) = if a.bits() < b.bits() { (a, b) } else { (b, a) };
    if small.is_zero() { large.gcd(small) } else { small.gcd(&(large % small)) }
}

pub fn in_lowest_terms(ratio: &BigRational) -> BigRational {
    let common = gcd(ratio.numer(), ratio.denom());
    BigRational::new_raw(ratio.numer() / &common, ratio.denom() / &common)
}
