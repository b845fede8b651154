//! The registers of a frame, without bounds checks.
//!
//! A call makes sure that the stack holds the callee's whole frame, and the compiler that no
//! instruction names a register outside it. Every register always holds a valid value.
#![allow(unsafe_code)]

use kc3_lang::Value;
use kc3_lang::bytecode::Reg;

#[derive(Clone, Copy)]
pub(super) struct Registers(pub(super) *mut Value);

impl Registers {
    #[inline(always)]
    pub(super) fn from(self, register: Reg) -> Self {
        Self(self.0.cast::<u64>().wrapping_add(register.words()).cast())
    }

    #[inline(always)]
    pub(super) fn skip(self, count: usize) -> Self {
        Self(self.0.wrapping_add(count))
    }

    #[inline(always)]
    pub(super) fn get<'a>(self) -> &'a Value {
        // SAFETY: see the module's note. No reference is kept across a write to the register.
        unsafe { &*self.0 }
    }

    #[inline(always)]
    pub(super) fn set(self, value: Value) {
        if self.get().is_heap() {
            self.release();
        }
        // SAFETY: as for `get`; what it held needs no dropping.
        unsafe { self.0.write(value) }
    }

    /// Out of line, so that the common case of a scalar runs straight through.
    #[cold]
    #[inline(never)]
    pub(super) fn release(self) {
        drop(self.take());
    }

    #[inline(always)]
    pub(super) fn take(self) -> Value {
        // SAFETY: as for `get`.
        unsafe { (*self.0).take() }
    }

    #[inline(always)]
    pub(super) fn fetch(self, take: bool) -> Value {
        if take { self.take() } else { self.get().clone() }
    }

    #[inline(always)]
    pub(super) fn clear(self, range: std::ops::Range<usize>) {
        for index in range {
            if self.skip(index).get().is_heap() {
                self.skip(index).release();
            }
        }
    }

    #[inline(always)]
    pub(super) fn slice<'a>(self, len: usize) -> &'a mut [Value] {
        // SAFETY: as for `get`.
        unsafe { std::slice::from_raw_parts_mut(self.0, len) }
    }
}
