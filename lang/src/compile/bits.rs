//! A small set of indexes.

use smallvec::SmallVec;

#[derive(Clone, Default, PartialEq)]
pub struct Bits(SmallVec<[u64; 2]>);

impl Bits {
    pub fn none(size: usize) -> Self {
        Self(smallvec::smallvec![0; size.div_ceil(64)])
    }

    pub fn has(&self, index: usize) -> bool {
        self.0.get(index / 64).is_some_and(|word| word >> (index % 64) & 1 == 1)
    }

    /// An index past the size is ignored.
    pub fn set(&mut self, index: usize, member: bool) {
        if let Some(word) = self.0.get_mut(index / 64) {
            *word = *word & !(1 << (index % 64)) | u64::from(member) << (index % 64);
        }
    }

    pub fn fill(&mut self) {
        self.0.fill(u64::MAX);
    }

    pub fn add_all(&mut self, other: &Self) {
        self.0.iter_mut().zip(&other.0).for_each(|(word, other)| *word |= other);
    }

    pub fn keep_common(&mut self, other: &Self) {
        self.0.iter_mut().zip(&other.0).for_each(|(word, other)| *word &= other);
    }
}
