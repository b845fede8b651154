//! What a transaction has read: patterns, not facts, so that an empty answer is protected too.
//!
//! A pattern is kept as a hash. A collision can only cause a needless conflict.

use hashbrown::HashSet;
use smallvec::SmallVec;

use crate::base::fact::{Fact, Hashes};
use crate::base::limits::BULK_WRITES;
use crate::base::stripes::{ALL_STRIPES, stripe_of};
use crate::index::Pattern;

/// In a shape: the pattern has an object, which this key leaves out.
const OBJECT_LEFT_OUT: u16 = 8;
const OBJECT: u16 = 4;
const LISTED_KEYS: usize = 16;

/// The hashes of a pattern's values, and its shape: one bit for each bound position.
#[derive(Clone, Copy)]
pub(crate) struct Read {
    hashes: Hashes,
    shape: u16,
}

impl Read {
    #[inline]
    pub fn new(pattern: Pattern) -> Read {
        let bit = |position: usize| u16::from(pattern[position].is_some()) << position;
        let hash = |position: usize| pattern[position].map_or(0, |value| value.hash64());
        Read { hashes: [hash(0), hash(1), hash(2)], shape: bit(0) | bit(1) | bit(2) }
    }

    /// The shape, and a hash that every fact that matches gives too, by `key_of`.
    pub fn shape_and_key(&self) -> (u16, u64) {
        (self.shape, key(self.shape, self.hashes))
    }

    #[inline]
    pub fn key_of(shape: u16, fact: Hashes) -> u64 {
        key(shape, fact)
    }

    /// The stripe that holds all matches, if one does.
    #[inline]
    pub fn stripe(&self) -> Option<usize> {
        (self.shape & 1 != 0).then(|| stripe_of(self.hashes[0]))
    }

    #[inline]
    pub fn stripes(&self) -> u64 {
        self.stripe().map_or(ALL_STRIPES, |stripe| 1 << stripe)
    }
}

/// What a write may change: one fact, or any fact with a subject and a predicate.
#[derive(Clone, Copy)]
pub(crate) struct Touch {
    hashes: Hashes,
    any_object: bool,
}

impl Touch {
    #[inline]
    pub fn new(fact: &Fact, any_object: bool) -> Touch {
        Touch { hashes: fact.hashes(), any_object }
    }
}

#[inline]
fn key(shape: u16, hashes: Hashes) -> u64 {
    (0..3).fold(u64::from(shape), |key, position| {
        let hash = hashes[position] * u64::from(shape >> position & 1);
        (key.rotate_left(23) ^ hash).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    })
}

#[derive(Clone, Default)]
pub(crate) struct ReadSet {
    stripes: u64,
    /// One bit for each shape that a key has.
    shapes: u16,
    listed: SmallVec<[u64; 4]>,
    more: Option<Box<HashSet<u64>>>,
}

impl ReadSet {
    #[inline]
    pub fn stripes(&self) -> u64 {
        self.stripes
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.stripes == 0
    }

    #[inline]
    pub fn insert(&mut self, read: &Read) {
        self.stripes |= read.stripes();
        self.insert_key(read.shape, read.hashes);
        if read.shape & OBJECT != 0 {
            self.insert_key(read.shape & !OBJECT | OBJECT_LEFT_OUT, read.hashes);
        }
    }

    #[inline]
    fn insert_key(&mut self, shape: u16, hashes: Hashes) {
        self.shapes |= 1 << shape;
        let key = key(shape, hashes);
        if self.listed.len() < LISTED_KEYS {
            self.listed.push(key);
        } else {
            self.more.get_or_insert_default().insert(key);
        }
    }

    /// Whether adding or removing a fact changes an answer.
    pub fn covers(&self, hashes: Hashes) -> bool {
        self.meets(&Touch { hashes, any_object: false })
    }

    pub fn meets(&self, touch: &Touch) -> bool {
        if self.stripes >> stripe_of(touch.hashes[0]) & 1 == 0 {
            return false;
        }
        let mut shapes = self.shapes & if touch.any_object { 0x0f0f } else { 0x00ff };
        while shapes != 0 {
            let key = key(shapes.trailing_zeros() as u16, touch.hashes);
            if self.listed.contains(&key) || (self.more.as_ref()).is_some_and(|m| m.contains(&key))
            {
                return true;
            }
            shapes &= shapes - 1;
        }
        false
    }
}

/// What some writes may change.
#[derive(Default)]
pub(crate) struct Footprint {
    touches: Vec<Touch>,
    everything: bool,
}

impl Footprint {
    pub fn everything() -> Footprint {
        Footprint { touches: Vec::new(), everything: true }
    }

    pub fn of(touches: impl Iterator<Item = Touch>) -> Footprint {
        Footprint { touches: touches.collect(), everything: false }
    }

    pub fn meets(&self, reads: &ReadSet) -> bool {
        !reads.is_empty() && (self.everything || self.touches.iter().any(|t| reads.meets(t)))
    }

    pub fn extend(&mut self, other: &Footprint) {
        self.everything |= other.everything || other.touches.len() > BULK_WRITES;
        if !self.everything {
            self.touches.extend(&other.touches);
        }
    }
}
