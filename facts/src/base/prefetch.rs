//! Asking for memory before it is needed, so that several misses of the cache overlap.
#![allow(unsafe_code)]

macro_rules! hint {
    ($address:expr, $x86_64:literal, $aarch64:literal) => {
        // SAFETY: a prefetch changes nothing that a program can see, and no address makes it fault.
        unsafe {
            #[cfg(target_arch = "x86_64")]
            std::arch::asm!($x86_64, in(reg) $address, options(nostack, preserves_flags, readonly));
            #[cfg(target_arch = "aarch64")]
            std::arch::asm!($aarch64, in(reg) $address, options(nostack, preserves_flags, readonly));
        }
    };
}

#[inline(always)]
pub(crate) fn to_read<T>(address: *const T) {
    hint!(address, "prefetcht0 [{}]", "prfm pldl1keep, [{}]");
}

/// Also takes the line from the other cores.
#[inline(always)]
pub(crate) fn to_write<T>(address: *const T) {
    hint!(address, "prefetchw [{}]", "prfm pstl1keep, [{}]");
}
