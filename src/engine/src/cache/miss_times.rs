//! When keys last missed. A client that misses fetches the value elsewhere and then writes it, so
//! the time until that write shows what the miss cost.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::time::Now;

/// An entry has the low bits of the time in microseconds, and above them the key's hash.
const TIME_BITS: u32 = 40;
const TIME_MASK: u64 = (1 << TIME_BITS) - 1;
const HASH_MASK: u64 = !TIME_MASK;
/// A write longer than this after a miss is taken to be unrelated.
const LONGEST_MICROS: u64 = 10_000_000;

/// The table takes about a thousandth of the memory.
const MEMORY_BYTES_PER_SLOT: u64 = 8 << 10;

/// Recent misses of all tenants. Any worker overwrites whatever shares the slot of a new one.
pub struct MissTimes(Box<[AtomicU64]>);

impl MissTimes {
    pub fn new(memory: u64, slots: &RangeInclusive<u64>) -> Self {
        let slots = (memory / MEMORY_BYTES_PER_SLOT)
            .clamp(*slots.start(), *slots.end())
            .next_power_of_two();
        Self((0..slots).map(|_| AtomicU64::new(0)).collect())
    }

    pub fn bytes(&self) -> u64 {
        size_of_val(&*self.0) as u64
    }

    #[inline]
    fn slot(&self, hash: u64) -> &AtomicU64 {
        // The length is a power of two.
        &self.0[(hash as usize) & (self.0.len() - 1)]
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        tenure_store::prefetch(self.slot(hash));
    }

    #[inline]
    pub fn missed(&self, hash: u64, now: Now) {
        let entry = (hash & HASH_MASK) | (now.unix_micros & TIME_MASK);
        self.slot(hash).store(entry, Relaxed);
    }

    /// The microseconds since the key last missed, if that is known.
    #[inline]
    pub fn since_miss(&self, hash: u64, now: Now) -> Option<u32> {
        let entry = self.slot(hash).load(Relaxed);
        let is_same_key = (entry & HASH_MASK) == (hash & HASH_MASK);
        let micros = now.unix_micros.wrapping_sub(entry) & TIME_MASK;
        (is_same_key && micros <= LONGEST_MICROS).then_some(micros as u32)
    }

    pub fn forget(&self, hash: u64) {
        self.slot(hash).store(0, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn only_a_recent_miss_of_the_same_key_is_timed() {
        let misses = MissTimes::new(1 << 20, &(1..=1024));
        let now = Now::SIMULATION_START;
        let soon = now.after(Duration::from_millis(3));
        let late = now.after(Duration::from_secs(11));
        misses.missed(7 << 50, now);
        assert_eq!(misses.since_miss(7 << 50, soon), Some(3000));
        assert_eq!(misses.since_miss(8 << 50, soon), None);
        assert_eq!(misses.since_miss(7 << 50, late), None);
    }
}
