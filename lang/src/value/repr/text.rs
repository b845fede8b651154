//! Strings, inline or in a buffer with room to grow.

use super::{Kind, Value, allocate};
use std::{ptr, slice};

const SHORT_STR_MAX: usize = 14;

impl Value {
    /// A string. It may hold any bytes.
    #[inline]
    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self::joined(bytes, &[], bytes.len())
    }

    /// Strings that fit are always inline, so short ones are equal exactly when their words are.
    #[inline]
    fn joined(first: &[u8], second: &[u8], capacity: usize) -> Self {
        let len = first.len() + second.len();
        if len <= SHORT_STR_MAX {
            let text = packed(first) | packed(second) << (8 * first.len());
            let raw = Kind::ShortStr as u128 | (len as u128) << 8 | text << 16;
            return Self { head: raw as u64, bits: (raw >> 64) as u64 };
        }
        let address = allocate(capacity.max(len), 1);
        // SAFETY: the new buffer holds at least `len` bytes.
        unsafe {
            let buffer = address.add(1).cast::<u8>();
            buffer.copy_from_nonoverlapping(first.as_ptr(), first.len());
            buffer.add(first.len()).copy_from_nonoverlapping(second.as_ptr(), second.len());
        }
        Self::object(Kind::Str, len, address)
    }

    /// The bytes of a string.
    #[inline(always)]
    pub fn as_bytes(&self) -> Option<&[u8]> {
        // SAFETY: `joined` wrote that many bytes, after the first two of the value or after the header.
        unsafe {
            match self.kind() {
                Kind::ShortStr => Some(slice::from_raw_parts(
                    ptr::from_ref(self).cast::<u8>().add(2),
                    self.cast_byte() as usize,
                )),
                Kind::Str => Some(slice::from_raw_parts(self.address().add(1).cast(), self.size())),
                _ => None,
            }
        }
    }

    /// Adds to the end of a string, in place when nobody else holds it.
    pub(crate) fn append_bytes(&mut self, more: &[u8]) {
        let len = self.as_bytes().map_or(0, <[u8]>::len) + more.len();
        let growing = self.kind() == Kind::Str && self.is_unique();
        if growing && self.header().is_some_and(|header| len <= header.len as usize) {
            // SAFETY: the buffer is ours alone and has room; `more` cannot borrow from it.
            unsafe {
                let end = self.address().add(1).cast::<u8>().add(self.size());
                end.copy_from_nonoverlapping(more.as_ptr(), more.len());
            }
            self.head = Kind::Str as u64 | (len as u64) << 32;
        } else {
            let capacity = if growing { (len + len / 2).min(u32::MAX as usize) } else { len };
            *self = Self::joined(self.as_bytes().unwrap_or_default(), more, capacity);
        }
    }
}

/// Up to 16 bytes as a number. Copying them through memory would stall the reads that follow.
#[inline(always)]
fn packed(bytes: &[u8]) -> u128 {
    let ends = |first: u64, last: u64, width: usize| {
        u128::from(first) | u128::from(last) << (8 * (bytes.len() - width))
    };
    if let Some((first, last)) = bytes.first_chunk().zip(bytes.last_chunk()) {
        ends(u64::from_le_bytes(*first), u64::from_le_bytes(*last), 8)
    } else if let Some((first, last)) = bytes.first_chunk().zip(bytes.last_chunk()) {
        ends(u32::from_le_bytes(*first).into(), u32::from_le_bytes(*last).into(), 4)
    } else {
        bytes.iter().rfold(0u32, |number, &byte| number << 8 | u32::from(byte)).into()
    }
}
