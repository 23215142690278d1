//! An item's second word, which holds all that a read changes, so that a read costs one store.
//!
//! ```text
//! lowest bit first
//! write to last access 26 | unfetched 1 | refill 1 | hits 8 | gap 8 | age when written 8 |
//! write tick, high 12
//! ```
//!
//! Times are *ticks*: counts of the tenant's requests. The tick of the write is exact, and has its
//! low 32 bits in a field of their own. The other times are rounded distances.

use super::bit_field::BitField;
use super::minifloat::Minifloat;

/// From the write to the last read. 0 until the first read.
const LAST_ACCESS: BitField = BitField { at: 0, bits: 26 };
const UNFETCHED: BitField = BitField { at: 26, bits: 1 };
const REFILL: BitField = BitField { at: 27, bits: 1 };
const HITS: BitField = BitField { at: 28, bits: 8 };
const GAP: BitField = BitField { at: 36, bits: 8 };
/// From the key's admission to the write.
const AGE: BitField = BitField { at: 44, bits: 8 };
const WRITTEN_HIGH: BitField = BitField { at: 52, bits: 12 };

/// The bits of the write tick that are stored, here and in the low half.
const WRITTEN_MASK: u64 = (1 << (WRITTEN_HIGH.bits + u32::BITS)) - 1;
/// A reader's `now` may be this many ticks behind the write that it looks at.
const MOST_LAG_TICKS: u64 = 1 << 32;

/// Exact below 2^22 ticks.
const LAST_ACCESS_CODE: Minifloat = Minifloat {
    bits: LAST_ACCESS.bits,
    mantissa_bits: 21,
};
/// Exact below 32 hits, then to one part in 16.
const HITS_CODE: Minifloat = Minifloat {
    bits: HITS.bits,
    mantissa_bits: 4,
};
/// For the gap and the age. Exact below 16 ticks, then to one part in 8.
const SPAN_CODE: Minifloat = Minifloat {
    bits: GAP.bits,
    mantissa_bits: 3,
};

/// How an item has been used, in its tenant's ticks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct History {
    /// When the key entered the cache.
    pub admitted: u64,
    /// When the present value was stored.
    pub written: u64,
    pub last_access: u64,
    pub hits: u32,
    /// The ticks between the last two accesses.
    pub gap: u64,
    /// The value has been used, as by a refused `add`, but no client has fetched it.
    pub is_unfetched: bool,
}

#[derive(Clone, Copy)]
pub struct Usage(pub u64);

impl History {
    /// Whether a client has fetched the item since it was last written, as memcached reports it.
    #[inline]
    pub fn was_read(self) -> bool {
        self.last_access > self.written && !self.is_unfetched
    }
}

impl Usage {
    #[inline]
    pub fn new(history: &History, refill: bool) -> Self {
        let written = history.written;
        let last_access = history.last_access.saturating_sub(written);
        // Each overwrite adds to an age that was rounded already, so it must round without bias.
        let age = written.saturating_sub(history.admitted);
        let exact = UNFETCHED.pack(history.is_unfetched.into())
            | REFILL.pack(refill.into())
            | WRITTEN_HIGH.pack(written >> u32::BITS);
        // A new key has nothing to round.
        if last_access | age | history.gap | u64::from(history.hits) == 0 {
            return Self(exact);
        }
        Self(
            exact
                | LAST_ACCESS.pack(LAST_ACCESS_CODE.encode(last_access))
                | HITS.pack(HITS_CODE.encode(history.hits.into()))
                | GAP.pack(SPAN_CODE.encode(history.gap))
                | AGE.pack(SPAN_CODE.encode_unbiased(age, noise(written))),
        )
    }

    #[inline]
    pub fn was_read(self) -> bool {
        LAST_ACCESS.get(self.0) != 0 && !self.is_unfetched()
    }

    #[inline]
    pub fn is_refill(self) -> bool {
        REFILL.get(self.0) != 0
    }

    #[inline]
    pub fn hits(self) -> u32 {
        HITS_CODE.decode(HITS.get(self.0)) as u32
    }

    /// The tick of the write: the latest that ends in the stored bits and is not far past `now`.
    #[inline]
    pub fn written(self, low_half: u32, now: u64) -> u64 {
        let stored = (WRITTEN_HIGH.get(self.0) << u32::BITS) | u64::from(low_half);
        let latest = now + MOST_LAG_TICKS;
        let ticks_before_latest = latest.wrapping_sub(stored) & WRITTEN_MASK;
        latest.wrapping_sub(ticks_before_latest)
    }

    #[inline]
    pub fn history(self, written: u64) -> History {
        // Most of what is evicted has been written once and never used.
        if [LAST_ACCESS, UNFETCHED, HITS, GAP, AGE]
            .iter()
            .all(|field| field.get(self.0) == 0)
        {
            return History {
                admitted: written,
                written,
                last_access: written,
                ..History::default()
            };
        }
        History {
            admitted: written.saturating_sub(SPAN_CODE.decode(AGE.get(self.0))),
            written,
            last_access: written + self.write_to_last_access(),
            hits: self.hits(),
            gap: SPAN_CODE.decode(GAP.get(self.0)),
            is_unfetched: self.is_unfetched(),
        }
    }

    /// The word after a read at `now`, or `None` if it changes too little to be worth storing:
    /// the rounded hits stay the same, and the last read was at most `slack` ticks ago.
    #[inline]
    pub fn after_read(self, written: u64, now: u64, slack: u64) -> Option<Self> {
        let last_access = self.write_to_last_access();
        let since_written = now.saturating_sub(written);
        // At least 1, so that an item that has been read differs from one that has not.
        let gap = since_written.saturating_sub(last_access).max(1);
        let old_hits_code = HITS.get(self.0);
        let hits_code = HITS_CODE.encode_unbiased(HITS_CODE.decode(old_hits_code) + 1, noise(now));

        let is_first_read = last_access == 0 || self.is_unfetched();
        if hits_code == old_hits_code && gap <= slack && !is_first_read {
            return None;
        }
        let mut word = UNFETCHED.replace(self.0, 0);
        word = LAST_ACCESS.replace(word, LAST_ACCESS_CODE.encode(last_access + gap));
        word = HITS.replace(word, hits_code);
        word = GAP.replace(word, SPAN_CODE.encode(gap));
        Some(Self(word))
    }

    /// Likewise after a use that does not fetch the value.
    #[inline]
    pub fn after_use(self, written: u64, now: u64) -> Self {
        let is_unfetched = self.write_to_last_access() == 0 || self.is_unfetched();
        let after = self.after_read(written, now, 0).unwrap_or(self);
        Self(UNFETCHED.replace(after.0, is_unfetched.into()))
    }

    #[inline]
    fn is_unfetched(self) -> bool {
        UNFETCHED.get(self.0) != 0
    }

    #[inline]
    fn write_to_last_access(self) -> u64 {
        LAST_ACCESS_CODE.decode(LAST_ACCESS.get(self.0))
    }
}

/// Random-looking bits for rounding. They are a hash of the tick, so a run can be repeated.
#[inline]
fn noise(tick: u64) -> u64 {
    let mixed = tick.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ (mixed >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93) >> 24
}
