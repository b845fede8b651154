//! The numeric tower: integers, ratios, floats and complex numbers.

mod arithmetic;
mod bitwise;
mod comparison;
mod complex;
mod digits;
mod divisor;
mod exact;
mod float_text;
mod int_type;
mod lowest;
mod magnitude;
mod power;

pub use arithmetic::{Arithmetic, negate};
pub use bitwise::{Bitwise, complement};
pub use comparison::Comparison;
pub use complex::plus_i;
pub use digits::parse_integer;
pub use divisor::Divisor;
pub use exact::{compare, to_f32, to_f64, to_f128, to_ratio};
pub(crate) use exact::{residue, residue_of_int};
pub(crate) use float_text::Decimal;
pub use int_type::IntType;
pub use lowest::{gcd, in_lowest_terms};
pub(crate) use magnitude::too_large;
pub use magnitude::{float_power, logarithm, to_finite_f64};
pub use power::{power, square_root};

use crate::{Fault, FaultKind, Value, View};
use num_bigint::BigInt;
use std::borrow::Cow;

/// Any integer.
pub fn to_big(value: &Value) -> Option<Cow<'_, BigInt>> {
    match value.view() {
        View::Int(integer) => Some(Cow::Owned(integer.into())),
        View::BigInt(integer) => Some(Cow::Borrowed(integer)),
        _ => None,
    }
}

/// Roughly how many bits a number takes, to foresee the cost and the size of a result.
pub fn size_in_bits(value: &Value) -> u64 {
    match value.view() {
        View::Int(integer) => (64 - integer.unsigned_abs().leading_zeros()).into(),
        View::BigInt(integer) => integer.bits(),
        View::Ratio(ratio) => ratio.numer().bits().max(ratio.denom().bits()),
        View::Complex(re, im) => size_in_bits(re).max(size_in_bits(im)),
        _ => 0,
    }
}

#[cold]
fn wrong_operands(operator: &str, a: &Value, b: &Value) -> Fault {
    let (a, b) = (crate::print::brief(a), crate::print::brief(b));
    Fault::new(FaultKind::Type, format!("`{operator}` does not apply to {a} and {b}"))
}

#[cold]
fn division_by_zero() -> Fault {
    Fault::new(FaultKind::DivisionByZero, "division by zero")
}
