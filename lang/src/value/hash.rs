//! Hashing. Equal values hash alike, and the seed is drawn once a process so that keys from outside
//! cannot be chosen to collide.

use super::order::{Rank, rank};
use super::{Kind, Value, View};
use crate::{deep, number};
use foldhash::quality::RandomState;
use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::LazyLock;

static SEED: LazyLock<RandomState> = LazyLock::new(RandomState::default);

/// As `hash_one`, which is not always inlined.
#[inline(always)]
#[expect(clippy::manual_hash_one)]
fn hash_inline(words: impl Hash) -> u64 {
    let mut state = SEED.build_hasher();
    words.hash(&mut state);
    state.finish()
}

impl Value {
    #[inline(always)]
    pub fn hash64(&self) -> u64 {
        match self.kind() {
            Kind::Int => hash_inline(number::residue_of_int(self.bits() as i64)),
            Kind::ShortStr => hash_inline(self.words()),
            Kind::Sym => self.as_sym().map_or(0, crate::Sym::hash64),
            _ => self.hash_compound(),
        }
    }

    #[inline(never)]
    fn hash_compound(&self) -> u64 {
        if let Some(items) = self.as_flat_tuple() {
            return SEED.hash_one((Rank::Tuple as u8, items));
        } else if self.is_real() {
            return SEED.hash_one(number::residue(self));
        }
        let view = self.view();
        let mut state = SEED.build_hasher();
        state.write_u8(rank(view) as u8);
        match view {
            View::Str(bytes) => state.write(bytes),
            View::Pointer(pointer) => state.write_usize(pointer.address),
            View::Handle(handle) => state.write_u64(handle.identity()),
            View::Cons(..) => deep(|| {
                let mut items = self.items();
                items.by_ref().for_each(|item| item.hash(&mut state));
                items.rest().hash(&mut state);
            }),
            View::Tuple(items) => deep(|| items.hash(&mut state)),
            View::Complex(..) => self.slots().hash(&mut state),
            View::Map(map) => deep(|| {
                // A sum, because equal maps may keep their keys in different orders.
                let mut sum = 0u64;
                map.for_each(|key, value| sum = sum.wrapping_add(SEED.hash_one((key, value))));
                state.write_u64(sum);
            }),
            View::Struct(_) if let Some(instant) = self.as_instant() => state.write_i128(instant),
            View::Struct(record) => deep(|| {
                record.module().hash(&mut state);
                record.compared().for_each(|(_, value)| value.hash(&mut state));
            }),
            View::Array(array) => deep(|| array.items.hash(&mut state)),
            View::Code(code) => deep(|| (code.form as u8, &code.items).hash(&mut state)),
            View::Function(function) => {
                deep(|| (&function.proto.source, function.captures).hash(&mut state))
            }
            _ => state.write_u64(self.bits()),
        }
        state.finish()
    }
}

impl Hash for Value {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.hash64());
    }
}
