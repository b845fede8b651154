//! The leaves of a tree.
//!
//! Each comparison with a fact reads its row, which is mostly a miss in the cache. So a leaf of the
//! subject index keeps a byte of the hash of each subject and of each predicate, and a look-up reads
//! only the rows that it is after.

use kc3_lang::Value;

use super::{Order, Probe};
use crate::base::stripes::{count, members};
use crate::base::{Fact, prefetch};

// With the fact that makes it overflow, a leaf fills a block of the allocator exactly.
const TAGGED_SIZE: usize = 63;
const PLAIN_SIZE: usize = 255;
/// Up to this many tagged rows are all read, side by side. More are searched.
const FEW_ROWS: u32 = 8;

/// The most facts that a leaf keeps.
pub(super) fn leaf_size(order: Order) -> usize {
    if order == Order::Spo { TAGGED_SIZE } else { PLAIN_SIZE }
}

#[derive(Clone)]
pub(crate) struct Leaf {
    facts: Vec<Fact>,
    /// In the subject index, a tag for each fact, with room for the one that makes it split.
    tags: [u16; TAGGED_SIZE + 1],
}

#[inline]
fn tag(subject: &Value, predicate: Option<&Value>) -> u16 {
    u16::from_le_bytes([subject.hash64() as u8, predicate.map_or(0, |it| it.hash64() as u8)])
}

#[inline]
fn tag_of(fact: &Fact) -> u16 {
    tag(fact.subject(), Some(fact.predicate()))
}

/// A bit for each tag whose `known` bits are `wanted`.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn fitting(tags: &[u16; 16], known: u16, wanted: u16) -> u64 {
    use safe_arch::{cmp_eq_mask_i16_m128i, m128i, move_mask_i8_m128i, pack_i16_to_i8_m128i};
    let (halves, [known, wanted]) = (tags.as_chunks::<8>().0, [[known; 8], [wanted; 8]]);
    let fit =
        |at: usize| cmp_eq_mask_i16_m128i(m128i::from(halves[at]) & known.into(), wanted.into());
    move_mask_i8_m128i(pack_i16_to_i8_m128i(fit(0), fit(1))) as u64
}

#[cfg(not(target_arch = "x86_64"))]
#[inline(always)]
fn fitting(tags: &[u16; 16], known: u16, wanted: u16) -> u64 {
    use wide::u16x16;
    let known_bits = u16x16::from_array(*tags) & u16x16::splat(known);
    known_bits.simd_eq(u16x16::splat(wanted)).to_bitmask().into()
}

impl Default for Leaf {
    fn default() -> Leaf {
        Leaf { facts: Vec::new(), tags: [0; _] }
    }
}

impl Leaf {
    pub fn new(order: Order, facts: Vec<Fact>) -> Leaf {
        let mut tags = [0; _];
        if order == Order::Spo {
            tags.iter_mut().zip(&facts).for_each(|(slot, fact)| *slot = tag_of(fact));
        }
        Leaf { facts, tags }
    }

    #[inline]
    pub fn facts(&self) -> &[Fact] {
        &self.facts
    }

    /// Moves facts between this leaf and the next, until this one has `len`.
    pub fn shift(&mut self, next: &mut Leaf, len: usize, order: Order) {
        let (own, other) = (self.facts.len(), next.facts.len());
        if order == Order::Spo {
            let mut tags = [0; 2 * (TAGGED_SIZE + 1)];
            tags[..own].copy_from_slice(&self.tags[..own]);
            tags[own..own + other].copy_from_slice(&next.tags[..other]);
            self.tags[..len].copy_from_slice(&tags[..len]);
            next.tags[..own + other - len].copy_from_slice(&tags[len..own + other]);
        }
        for leaf in [&mut *self, &mut *next] {
            leaf.facts.reserve_exact(leaf_size(order) + 1 - leaf.facts.len());
        }
        if len < own {
            next.facts.splice(0..0, self.facts.drain(len..));
        } else {
            self.facts.extend(next.facts.drain(..len - own));
        }
    }

    /// The places whose tags fit, as a set of bits.
    #[inline]
    fn tagged(&self, subject: &Value, predicate: Option<&Value>) -> u64 {
        let (wanted, known) =
            (tag(subject, predicate), if predicate.is_some() { 0xffff } else { 0x00ff });
        let sixteens = self.tags.as_chunks().0.iter();
        let set = sixteens.rfold(0, |set, tags| set << 16 | fitting(tags, known, wanted));
        set & ((1 << self.facts.len()) - 1)
    }

    /// The places that may match a probe with a subject, if they are few. They are asked for.
    #[inline]
    pub fn few_places(&self, probe: &Probe) -> Option<u64> {
        let set = self.tagged(probe.subject()?, probe.terms[1]);
        (count(set) <= FEW_ROWS).then(|| {
            members(set).for_each(|at| prefetch::to_read(&self.facts[at]));
            set
        })
    }

    /// Shows the matches and their places to `visit`. False if it had enough, or no more can follow.
    #[inline]
    pub fn visit<'a>(
        &'a self,
        probe: &Probe,
        mut visit: impl FnMut(usize, &'a Fact) -> bool,
    ) -> bool {
        let (mut start, mut end) = (0, self.facts.len());
        if let Some(subject) = probe.subject() {
            let set = self.tagged(subject, probe.terms[1]);
            if count(set) <= FEW_ROWS {
                members(set).for_each(|at| self.facts[at].prefetch());
                return members(set)
                    .all(|at| !probe.matches(&self.facts[at]) || visit(at, &self.facts[at]));
            }
            (start, end) = (set.trailing_zeros() as usize, set.ilog2() as usize + 1);
        }
        start += self.facts[start..end].partition_point(|fact| probe.locate(fact).is_lt());
        (start..end).all(|at| probe.matches(&self.facts[at]) && visit(at, &self.facts[at]))
    }

    /// The place of the only match.
    #[inline]
    fn only(&self, probe: &Probe) -> Option<usize> {
        let mut only = None;
        self.visit(probe, |at, _| {
            only = only.xor(Some(at));
            only.is_some()
        });
        only
    }

    /// `None` if an equal fact is there.
    pub fn insert(&mut self, probe: &Probe, fact: &Fact) -> Option<()> {
        let at = self.facts.binary_search_by(|held| probe.locate(held)).err()?;
        if probe.order == Order::Spo {
            self.tags.copy_within(at..self.facts.len(), at + 1);
            self.tags[at] = tag_of(fact);
        }
        if self.facts.len() == self.facts.capacity() {
            self.facts.reserve_exact(
                (self.facts.len() + 1).next_power_of_two().max(4) - self.facts.len(),
            );
        }
        self.facts.insert(at, fact.clone());
        Some(())
    }

    pub fn remove(&mut self, probe: &Probe) -> Option<Fact> {
        let at = self.only(probe)?;
        if probe.order == Order::Spo {
            self.tags.copy_within(at + 1.., at);
        }
        Some(self.facts.remove(at))
    }

    /// Puts `fact` in the place of the only match of `siblings`. Unless the leaf is the whole tree,
    /// a later fact of this leaf must show that no other match follows.
    #[inline]
    pub fn swap(&mut self, siblings: &Probe, fact: &Fact, is_root: bool) -> Option<Fact> {
        let at = self.only(siblings).filter(|at| is_root || at + 1 < self.facts.len())?;
        Some(std::mem::replace(&mut self.facts[at], fact.clone()))
    }
}
