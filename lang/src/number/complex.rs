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

pub(super) fn apply(operation: Arithmetic, a: &Value, b: &Value) -> Result<Value, Fault> {
    let (a, b) = (parts(a), parts(b));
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
