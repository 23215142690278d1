//! Loading memory into the processor's cache ahead of need, searching a cache line at once, and writing past that cache.

use std::sync::atomic::AtomicU64;

/// Eight words that fill a cache line.
#[repr(C, align(64))]
pub struct Line(pub [AtomicU64; 8]);

impl Line {
    /// A bit for each word whose top `BITS` bits, 32 at most, are `wanted`. Each word is loaded as if by `Acquire`.
    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    pub fn matching<const BITS: u32>(&self, wanted: u32) -> u32 {
        use std::arch::x86_64::*;
        /// For `_mm_shuffle_ps`: the high half of each word, of one vector and then of the other.
        const HIGH_HALVES: i32 = 0b11_01_11_01;

        // SAFETY: every x86-64 processor has these instructions, and the loads are of this aligned line. Rust has no
        // atomic vector load, so they are in assembly. The processor never tears an aligned word, and every load of
        // its acquires. The compiler cannot reorder the block either, since for all it knows that writes to memory.
        unsafe {
            let vectors: [__m128; 4] = {
                let (first, second, third, fourth);
                std::arch::asm!(
                    "movaps {0}, [{line}]",
                    "movaps {1}, [{line} + 16]",
                    "movaps {2}, [{line} + 32]",
                    "movaps {3}, [{line} + 48]",
                    out(xmm_reg) first, out(xmm_reg) second, out(xmm_reg) third, out(xmm_reg) fourth,
                    line = in(reg) self,
                    options(nostack, preserves_flags)
                );
                [first, second, third, fourth]
            };
            let mask = _mm_set1_epi32((u32::MAX << (u32::BITS - BITS)).cast_signed());
            let wanted = _mm_set1_epi32((wanted << (u32::BITS - BITS)).cast_signed());
            let of_four_words = |low: __m128, high: __m128| {
                let halves = _mm_castps_si128(_mm_shuffle_ps::<HIGH_HALVES>(low, high));
                let are_equal = _mm_cmpeq_epi32(_mm_and_si128(halves, mask), wanted);
                _mm_movemask_ps(_mm_castsi128_ps(are_equal)).cast_unsigned()
            };
            of_four_words(vectors[0], vectors[1]) | (of_four_words(vectors[2], vectors[3]) << 4)
        }
    }

    #[cfg(not(target_arch = "x86_64"))]
    #[inline(always)]
    pub fn matching<const BITS: u32>(&self, wanted: u32) -> u32 {
        self.matching_word_by_word::<BITS>(wanted)
    }

    /// It has no branches, so that a lookup mispredicts at most once.
    #[cfg(any(test, not(target_arch = "x86_64")))]
    #[inline(always)]
    fn matching_word_by_word<const BITS: u32>(&self, wanted: u32) -> u32 {
        let mut bits = 0;
        for (number, word) in self.0.iter().enumerate() {
            let top = word.load(std::sync::atomic::Ordering::Acquire) >> (u64::BITS - BITS);
            bits |= u32::from(top == u64::from(wanted)) << number;
        }
        bits
    }
}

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_set_of_words_is_found_whatever_their_lower_bits() {
        const BITS: u32 = 26;
        for wanted in [0u32, 1, 0x2aa_aaaa, (1 << BITS) - 1] {
            for expected in 0..256u32 {
                let line = Line(std::array::from_fn(|number| {
                    let differs = u32::from(expected >> number & 1 == 0);
                    let top = wanted ^ (differs << ((expected + number as u32) % BITS));
                    let rest = u64::MAX >> BITS >> (expected % 3 * 12);
                    AtomicU64::new(u64::from(top) << (u64::BITS - BITS) | rest)
                }));
                assert_eq!(line.matching::<BITS>(wanted), expected);
                assert_eq!(line.matching_word_by_word::<BITS>(wanted), expected);
            }
        }
    }
}
