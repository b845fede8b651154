//! Which stripe a subject belongs to, and sets of stripes as bits.

use super::Fact;
use super::limits::STRIPES;

pub(crate) const ALL_STRIPES: u64 = u64::MAX;

#[inline]
pub(crate) fn stripe_of(subject_hash: u64) -> usize {
    (subject_hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - STRIPES.ilog2())) as usize
}

#[inline]
pub(crate) fn stripe_bit(fact: &Fact) -> u64 {
    1 << stripe_of(fact.subject().hash64())
}

/// The numbers of the bits that are set, rising.
#[inline]
pub(crate) fn members(mut set: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let member = (set != 0).then(|| set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(member)
    })
}

/// Quick for the usual set of at most one, since a portable build has no instruction for this.
#[inline(always)]
pub(crate) fn count(set: u64) -> u32 {
    #[inline(never)]
    fn of_several(set: u64) -> u32 {
        set.count_ones()
    }
    if set & set.wrapping_sub(1) == 0 { u32::from(set != 0) } else { of_several(set) }
}
