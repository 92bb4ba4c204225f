//! Asking the processor to fetch memory, without waiting for it.

/// Starts to bring the line at `address` into the cache. On other processors than x86 it does nothing.
#[inline]
#[allow(unsafe_code)]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction. It is only a hint: it reads nothing for the
    // program and cannot fault, so the memory may be freed or written meanwhile, or never have existed.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    let _ = address;
}
