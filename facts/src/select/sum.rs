//! Sums that lose nothing, and so do not depend on the order of their terms.

use kc3_lang::number::{to_f32, to_f64, to_f128, to_ratio};
use kc3_lang::{Value, View};
use num_bigint::BigInt;
use num_rational::BigRational;

/// Floats below this cannot overflow, however many are added.
const SAFE_FLOAT: f64 = 1e280;

#[derive(Default)]
pub(super) struct Sum {
    pub count: u64,
    integers: i128,
    /// Floats that do not overlap, whose sum is exactly that of the floats so far.
    partials: Vec<f64>,
    others: Option<Box<BigRational>>,
    /// Of the widest float among the terms; 0 without one.
    float_bits: u8,
    has_ratios: bool,
    /// The sum of the infinities and NaNs.
    beyond: f64,
}

impl Sum {
    /// False if the value is no real number.
    #[inline]
    pub fn add(&mut self, value: &Value) -> bool {
        self.count += 1;
        if let Some(integer) = value.as_int() {
            self.integers += i128::from(integer);
            return true;
        }
        match value.view() {
            View::F32(_) => self.float_bits = self.float_bits.max(32),
            View::F64(_) => self.float_bits = self.float_bits.max(64),
            View::F128(_) => self.float_bits = 128,
            other => self.has_ratios |= matches!(other, View::Ratio(_)),
        }
        match value.view() {
            View::F64(float) if float.abs() < SAFE_FLOAT => self.add_float(float),
            View::F32(float) if float.is_finite() => self.add_float(float.into()),
            _ if let Some(ratio) = to_ratio(value) => self.add_ratio(&ratio),
            _ if let Some(float) = to_f64(value) => self.beyond += float,
            _ => return false,
        }
        true
    }

    fn add_float(&mut self, mut float: f64) {
        self.partials.retain_mut(|partial| {
            let sum = float + *partial;
            let part = sum - float;
            // What the addition rounded away.
            *partial = (float - (sum - part)) + (*partial - part);
            float = sum;
            *partial != 0.0
        });
        self.partials.push(float);
    }

    fn add_ratio(&mut self, ratio: &BigRational) {
        **self.others.get_or_insert_default() += ratio;
    }

    pub fn merge(&mut self, other: Sum) {
        (self.count, self.integers) = (self.count + other.count, self.integers + other.integers);
        self.float_bits = self.float_bits.max(other.float_bits);
        (self.has_ratios, self.beyond) =
            (self.has_ratios | other.has_ratios, self.beyond + other.beyond);
        other.partials.into_iter().for_each(|float| self.add_float(float));
        other.others.inspect(|ratio| self.add_ratio(ratio));
    }

    /// The sum over `divisor`. With a float among the terms it is the nearest of the widest type.
    pub fn over(self, divisor: u64) -> Value {
        if self.beyond != 0.0 {
            return self.beyond.into();
        } else if self.float_bits == 0 && self.others.is_none() && divisor == 1 {
            return self.integers.into();
        }
        let floats = self.partials.iter().filter_map(|float| to_ratio(&(*float).into()));
        let terms = floats.chain(self.others.map(|ratio| *ratio));
        let sum =
            terms.fold(BigRational::from(BigInt::from(self.integers)), |sum, term| sum + term);
        match sum / BigInt::from(divisor) {
            exact if self.float_bits == 32 => to_f32(&exact.into()).into(),
            exact if self.float_bits == 64 => to_f64(&exact.into()).into(),
            exact if self.float_bits == 128 => to_f128(&exact.into()).into(),
            exact if exact.is_integer() && !self.has_ratios => exact.to_integer().into(),
            exact => exact.into(),
        }
    }
}
