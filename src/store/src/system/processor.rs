//! Loading memory into the processor's cache ahead of need, and writing past that cache.

/// Starts loading the cache line of `address`. It is only a hint, so any address will do.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and every x86-64 processor has the instruction.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults, and changes no register.
    unsafe {
        std::arch::asm!(
            "prfm pldl1keep, [{}]",
            in(reg) address,
            options(nostack, preserves_flags, readonly)
        );
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

/// Copies without first loading what it overwrites, on x86-64. Elsewhere it is a plain copy.
pub fn copy_uncached(to: &mut [u8], from: &[u8]) {
    assert_eq!(to.len(), from.len());
    #[cfg(target_arch = "x86_64")]
    // SAFETY: any bytes are a valid vector, each load is inside `from`, and the fence comes before
    // `to` is used again.
    unsafe {
        use std::arch::x86_64::{__m128i, _mm_loadu_si128, _mm_sfence, _mm_stream_si128};
        // A streaming store needs an aligned address, so both ends are copied in the usual way.
        let (head, vectors, tail) = to.align_to_mut::<__m128i>();
        let (from_middle, from_tail) = from[head.len()..].split_at(size_of_val(vectors));
        head.copy_from_slice(&from[..head.len()]);
        tail.copy_from_slice(from_tail);
        let (from_vectors, _) = from_middle.as_chunks::<{ size_of::<__m128i>() }>();
        for (vector, bytes) in vectors.iter_mut().zip(from_vectors) {
            _mm_stream_si128(vector, _mm_loadu_si128(bytes.as_ptr().cast()));
        }
        // A later `Release` store does not order streaming stores. This does.
        _mm_sfence();
    }
    #[cfg(not(target_arch = "x86_64"))]
    to.copy_from_slice(from);
}
