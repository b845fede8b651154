//! Division by a constant, as a multiplication: the method of Granlund and Montgomery.

pub struct Divisor {
    pub value: i64,
    pub reciprocal: u64,
    pub shift: u32,
}

impl Divisor {
    /// `None` below 2.
    pub fn new(value: i64) -> Option<Self> {
        let shift = (value.checked_sub(1).filter(|&below| below > 0)?).ilog2();
        Some(Self {
            value,
            reciprocal: ((1u128 << (64 + shift)) / value as u128 + 1) as u64,
            shift,
        })
    }

    /// The quotient and the remainder; `None` for a negative number.
    #[inline(always)]
    pub fn divide(&self, number: i64) -> Option<(i64, i64)> {
        let high = (u128::from(u64::try_from(number).ok()?) * u128::from(self.reciprocal)) >> 64;
        let quotient = (high as u64 >> self.shift) as i64;
        Some((quotient, number - quotient * self.value))
    }
}

#[cfg(test)]
mod tests {
    use super::Divisor;

    #[test]
    fn it_agrees_with_division_at_the_edges() {
        let edges: Vec<i64> = (0..63)
            .flat_map(|bits| (-3..=3).map(move |off| (1i64 << bits) + off))
            .chain([i64::MAX, 1_000_003])
            .collect();
        for divisor in edges.iter().filter_map(|&value| Divisor::new(value)) {
            let (value, top) = (divisor.value, i64::MAX / divisor.value * divisor.value);
            for number in edges.iter().copied().chain([top, top - 1, value - 1]) {
                assert_eq!(
                    divisor.divide(number),
                    (number >= 0).then(|| (number / value, number % value)),
                    "{number} / {value}"
                );
            }
        }
    }
}
