//! C's `long double`, which is `F80` in a declaration and an `F64` as a value.

use rustc_apfloat::ieee::{self, Double};
use rustc_apfloat::{Float, FloatConvert};

#[cfg(target_arch = "x86_64")]
type Long = ieee::X87DoubleExtended;
#[cfg(all(not(target_arch = "x86_64"), target_vendor = "apple"))]
type Long = ieee::Double;
#[cfg(all(not(target_arch = "x86_64"), not(target_vendor = "apple")))]
type Long = ieee::Quad;

pub const BYTES: usize = if Long::BITS > 64 { 16 } else { 8 };

pub fn to_bytes(float: f64) -> Vec<u8> {
    let long: Long = Double::from_bits(float.to_bits().into()).convert(&mut false).value;
    long.to_bits().to_le_bytes()[..BYTES].into()
}

pub fn from_bytes(bytes: &[u8]) -> f64 {
    // The bytes past its bits are padding, and may hold anything.
    let bits =
        bytes[..Long::BITS / 8].iter().rev().fold(0, |bits, byte| bits << 8 | u128::from(*byte));
    let double: Double = Long::from_bits(bits).convert(&mut false).value;
    f64::from_bits(double.to_bits() as u64)
}
