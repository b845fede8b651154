//! Complex numbers whose parts are any real numbers.

use super::{Arithmetic, wrong_operands};
use crate::{Fault, Value, View};
use num_complex::Complex;
use num_traits::{Num, One, Zero};
use std::ops;

/// A real number, or the first error met in computing it: `num-complex` cannot fail by itself.
#[derive(Clone)]
struct Part(Result<Value, Fault>);

macro_rules! operators {
    ($($trait:ident $method:ident $operation:ident),*) => {$(
        impl ops::$trait for Part {
            type Output = Self;

            fn $method(self, other: Self) -> Self {
                Self(self.0.and_then(|a| Arithmetic::$operation.apply(a, &other.0?)))
            }
        }
    )*};
}

operators!(Add add Add, Sub sub Subtract, Mul mul Multiply, Div div Divide, Rem rem Modulo);

impl PartialEq for Part {
    fn eq(&self, other: &Self) -> bool {
        matches!((&self.0, &other.0), (Ok(a), Ok(b)) if a == b)
    }
}

impl Zero for Part {
    fn zero() -> Self {
        Self(Ok(0.into()))
    }

    fn is_zero(&self) -> bool {
        *self == Self::zero()
    }
}

impl One for Part {
    fn one() -> Self {
        Self(Ok(1.into()))
    }
}

impl Num for Part {
    type FromStrRadixErr = std::num::ParseIntError;

    fn from_str_radix(text: &str, radix: u32) -> Result<Self, Self::FromStrRadixErr> {
        i64::from_str_radix(text, radix).map(|integer| Self(Ok(integer.into())))
    }
}

fn parts(value: &Value) -> Complex<Part> {
    match value.view() {
        View::Complex(re, im) => Complex::new(Part(Ok(re.clone())), Part(Ok(im.clone()))),
        _ => Complex::new(Part(Ok(value.clone())), Part::zero()),
    }
}

/// A quotient is found from the squares of the divisor's parts. This is the size of the larger
/// part, if it is a float whose square may be out of range.
fn extreme_size(divisor: &Complex<Part>) -> Option<Part> {
    let size = |part: &Part| part.0.as_ref().ok().and_then(Value::as_f64).map_or(0.0, f64::abs);
    let size = size(&divisor.re).max(size(&divisor.im));
    let is_float_or_zero =
        |part: &Part| part.is_zero() || part.0.iter().any(|it| it.as_f64().is_some());
    let is_tiny = size < 1e-150 && is_float_or_zero(&divisor.re) && is_float_or_zero(&divisor.im);
    (size.is_normal() && (size > 1e150 || is_tiny)).then(|| Part(Ok(size.into())))
}

pub(super) fn apply(operation: Arithmetic, a: &Value, b: &Value) -> Result<Value, Fault> {
    let (mut a, mut b) = (parts(a), parts(b));
    if let (Arithmetic::Divide, Some(size)) = (operation, extreme_size(&b)) {
        (a, b) = (a.unscale(size.clone()), b.unscale(size));
    }
    let result = match operation {
        Arithmetic::Add => a + b,
        Arithmetic::Subtract => a - b,
        Arithmetic::Multiply => a * b,
        Arithmetic::Divide => a / b,
        Arithmetic::Modulo => a % b,
    };
    Ok(Value::complex(result.re.0?, result.im.0?))
}

/// `a +i b`.
pub fn plus_i(a: &Value, b: &Value) -> Result<Value, Fault> {
    if a.is_real() && b.is_real() {
        return Ok(Value::complex(a.clone(), b.clone()));
    }
    if super::arithmetic::width(a).zip(super::arithmetic::width(b)).is_none() {
        return Err(wrong_operands("+i", a, b));
    }
    let (a, b) = (parts(a), parts(b));
    Ok(Value::complex((a.re - b.im).0?, (a.im + b.re).0?))
}
