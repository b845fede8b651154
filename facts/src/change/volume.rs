//! An amount of facts, by their number and by the size of their values.

use std::ops::{Add, Sub};

use crate::base::Fact;
use crate::base::limits::FACT_BYTES;

#[derive(Clone, Copy, Default)]
pub(crate) struct Volume {
    pub rows: u64,
    /// The sum of [`Fact::weight`].
    pub weight: u64,
}

impl Volume {
    pub fn of<'a>(facts: impl IntoIterator<Item = &'a Fact>) -> Volume {
        let one = |fact: &Fact| Volume { rows: 1, weight: fact.weight() };
        facts.into_iter().map(one).fold(Volume::default(), Add::add)
    }

    pub fn of_rows(rows: usize) -> Volume {
        Volume { rows: rows as u64, weight: 0 }
    }

    /// About the bytes that it takes in a database.
    pub fn memory(self) -> u64 {
        self.rows * FACT_BYTES + self.weight
    }
}

impl Add for Volume {
    type Output = Volume;

    fn add(self, other: Volume) -> Volume {
        Volume { rows: self.rows + other.rows, weight: self.weight + other.weight }
    }
}

/// Stops at zero.
impl Sub for Volume {
    type Output = Volume;

    fn sub(self, other: Volume) -> Volume {
        Volume {
            rows: self.rows.saturating_sub(other.rows),
            weight: self.weight.saturating_sub(other.weight),
        }
    }
}
