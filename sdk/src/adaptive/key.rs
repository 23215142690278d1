//! What the tracker keeps of one key, in 20 bytes.

use crate::{Access, AccessKind};

use super::class::{Past, age_bucket, usual_gap_bucket};
use super::fair_time::{Kind, Origin};

/// Only this many bits of a tick are kept. No interval is as long.
const TICK_BITS: u32 = 48;
/// Keys fall into this many tiers by their hash, each followed twice as long as the next.
const TIERS: u32 = 5;

/// The bits of an `f32` that a span leaves out. Its sign bit is 0, so 16 are left.
const SPAN_SHIFT: u32 = 15;

const IN_USE: u8 = 1;
/// A client follows a miss with a write, which refills the cache and does not end an interval.
const AWAITING_FILL: u8 = 2;
/// Its value has not been read, and what becomes of it has yet to be counted.
const NEW_VALUE: u8 = 4;
const REFILL: u8 = 8;

#[derive(Clone, Copy, Default)]
pub struct Key {
    /// The tick at which its present interval began.
    since_low: u32,
    since_high: u16,
    /// Enough of its hash's low half to place it in a table of any size.
    pub hash_low: u16,
    /// The high half, which also says whether it is still in the sample.
    pub hash_high: u32,
    pub past: Past,
    pub kind: Kind,
    marks: u8,
    /// As its item would have them: the hits since it entered the cache, and the ticks from then
    /// until its present interval began. Those are the leading bits of a float.
    hits: u16,
    span: u16,
}

impl Key {
    /// The key of `access`, in an interval that begins with it.
    pub fn new(access: &Access, kind: Kind, past: Past) -> Self {
        Self {
            since_low: access.time as u32,
            since_high: (access.time >> u32::BITS) as u16,
            hash_low: access.key_hash as u16,
            hash_high: (access.key_hash >> 32) as u32,
            past,
            kind,
            marks: if access.is_refill {
                IN_USE | REFILL
            } else {
                IN_USE
            },
            hits: 0,
            span: 0,
        }
    }

    /// The key in the interval that begins with a read or a write of it.
    pub fn after(&self, access: &Access, kind: Kind) -> Self {
        let gap = access.time - self.since(access.time);
        let span = f32::from_bits(u32::from(self.span) << SPAN_SHIFT) + gap as f32;
        let mut next = Self::new(access, kind, self.past);
        let reads = self.past.reads() + 1;
        match access.kind {
            // It enters the cache anew.
            AccessKind::Miss => {
                next.past = Past::new(reads, age_bucket(gap));
                next.mark(AWAITING_FILL, true);
                return next;
            }
            AccessKind::Hit => {
                next.hits = self.hits.saturating_add(1);
                next.past = Past::new(reads, usual_gap_bucket(gap, span as u64, next.hits.into()));
            }
            AccessKind::Write | AccessKind::Delete => {
                next.hits = self.hits;
                next.set_new_value(true);
            }
        }
        let half_a_step = 1 << (SPAN_SHIFT - 1);
        next.span = ((span.to_bits() + half_a_step) >> SPAN_SHIFT) as u16;
        next
    }

    /// The tick at which its interval began. `now` is any tick near the present.
    #[inline]
    pub fn since(&self, now: u64) -> u64 {
        const UNKEPT_BITS: u32 = u64::BITS - TICK_BITS;
        let kept = (u64::from(self.since_high) << u32::BITS) | u64::from(self.since_low);
        // Workers' samples can come a little out of order, so this may be below zero.
        let age = (now.wrapping_sub(kept) << UNKEPT_BITS) as i64 >> UNKEPT_BITS;
        now.saturating_sub(age.max(0) as u64)
    }

    pub fn is_empty(&self) -> bool {
        (self.marks & IN_USE) == 0
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        self.hash_high == other.hash_high && self.hash_low == other.hash_low && !self.is_empty()
    }

    pub fn is_awaiting_fill(&self) -> bool {
        (self.marks & AWAITING_FILL) != 0
    }

    pub fn origin(&self) -> Origin {
        Origin::new((self.marks & REFILL) != 0)
    }

    pub fn has_new_value(&self) -> bool {
        (self.marks & NEW_VALUE) != 0
    }

    pub fn set_new_value(&mut self, is_new: bool) {
        self.mark(NEW_VALUE, is_new);
    }

    fn mark(&mut self, mark: u8, is_set: bool) {
        self.marks = if is_set {
            self.marks | mark
        } else {
            self.marks & !mark
        };
    }

    /// Its age, times a power of two that its tier picks. So some keys are followed far longer than
    /// the table could follow all, and a small tenant too learns of distant reads.
    ///
    /// For each of `long_levels`, a quarter of the keys are followed four times as long again.
    pub fn staleness(&self, now: u64, long_levels: u32) -> u64 {
        if self.is_empty() {
            return u64::MAX;
        }
        let level = (self.hash_high.trailing_zeros() / 2).min(long_levels);
        ((now - self.since(now)) << (self.hash_high % TIERS)) >> (2 * level)
    }
}
