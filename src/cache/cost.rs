//! What a miss costs, measured as the time from the miss to the write of the same key.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use crate::time::Now;

const TIME_BITS: u32 = 40;
const TIME_MASK: u64 = (1 << TIME_BITS) - 1;
/// A write this long after a miss is taken to be unrelated.
const LONGEST_MICROS: u64 = 10_000_000;
/// Differences among shorter times are mostly network and scheduling jitter, so they count as their mean.
const JITTER_MICROS: u32 = 500;

/// Recent misses of all tenants. A new one overwrites whatever shares its slot.
pub struct MissTimes(Box<[AtomicU64]>);

impl MissTimes {
    pub fn new(memory: u64) -> Self {
        let slots = if memory == 0 { 0 } else { (memory >> 13).clamp(1 << 10, 1 << 16).next_power_of_two() };
        Self((0..slots).map(|_| AtomicU64::new(0)).collect())
    }

    pub fn bytes(&self) -> u64 {
        size_of_val(&*self.0) as u64
    }

    #[inline]
    fn slot(&self, hash: u64) -> Option<&AtomicU64> {
        self.0.get(hash as usize & self.0.len().wrapping_sub(1))
    }

    #[inline]
    pub fn missed(&self, hash: u64, now: Now) {
        if let Some(slot) = self.slot(hash) {
            slot.store(hash & !TIME_MASK | now.unix_micros & TIME_MASK, Relaxed);
        }
    }

    /// The microseconds since the key last missed, if that is known.
    #[inline]
    pub fn since_miss(&self, hash: u64, now: Now) -> Option<u32> {
        let entry = self.slot(hash)?.load(Relaxed);
        let micros = now.unix_micros.wrapping_sub(entry) & TIME_MASK;
        (entry & !TIME_MASK == hash & !TIME_MASK && (1..=LONGEST_MICROS).contains(&micros)).then_some(micros as u32)
    }

    pub fn forget(&self, hash: u64) {
        self.slot(hash).inspect(|slot| slot.store(0, Relaxed));
    }
}

/// An average of roughly the last 128 values. An update may be lost to another thread's.
#[derive(Default)]
struct RunningMean(AtomicU32);

impl RunningMean {
    fn get(&self) -> f32 {
        f32::from_bits(self.0.load(Relaxed))
    }

    fn add(&self, value: u32) {
        let mean = self.get();
        let mean = if mean == 0.0 { value as f32 } else { mean + (value as f32 - mean) / 128.0 };
        self.0.store(mean.to_bits(), Relaxed);
    }
}

/// One tenant's costs.
#[derive(Default)]
pub struct Costs {
    mean: RunningMean,
    mean_of_short: RunningMean,
    /// Recent measurements by power of two, and their number.
    octaves: [AtomicU32; 26],
    measured: AtomicU32,
}

impl Costs {
    /// At least 1.
    #[inline]
    pub fn mean(&self) -> u32 {
        (self.mean.get().round() as u32).max(1)
    }

    /// An item stores 0 when its cost is unknown, and so follows the mean.
    #[inline]
    pub fn or_mean(&self, cost: u32) -> u32 {
        if cost == 0 { self.mean() } else { cost }
    }

    pub fn count(&self, cost: u32) {
        self.mean.add(cost);
    }

    /// The cost that a measurement stands for, or `None` if it is an outlier: far above the mean, with none like it.
    pub fn weigh(&self, micros: u32) -> Option<u32> {
        let octave = micros.ilog2() as usize + 1;
        self.octaves[octave].fetch_add(1, Relaxed);
        let measured = self.measured.fetch_add(1, Relaxed);
        if measured >= 8192 {
            self.octaves.iter().chain([&self.measured]).for_each(|count| count.store(count.load(Relaxed) / 2, Relaxed));
        }
        if micros < JITTER_MICROS {
            self.mean_of_short.add(micros);
            return Some((self.mean_of_short.get() as u32).max(1));
        }
        let alike: u32 = self.octaves[octave - 1..=octave + 1].iter().map(|count| count.load(Relaxed)).sum();
        (measured < 100 || alike > 2 || micros / 16 < self.mean()).then_some(micros)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_lone_slow_fill_is_ignored_but_a_slow_backend_is_not() {
        let costs = Costs::default();
        (0..200).for_each(|_| costs.count(costs.weigh(1000).unwrap()));
        let slow: Vec<_> = (0..4).map(|_| costs.weigh(200_000)).collect();
        assert_eq!(slow, [None, None, Some(200_000), Some(200_000)]);
    }

    #[test]
    fn only_a_recent_miss_of_the_same_key_is_timed() {
        let (misses, now) = (MissTimes::new(1 << 20), Now::SIMULATION_START);
        misses.missed(7 << 50, now);
        assert_eq!(misses.since_miss(7 << 50, now.after(Duration::from_millis(3))), Some(3000));
        assert_eq!(misses.since_miss(8 << 50, now.after(Duration::from_millis(3))), None);
        assert_eq!(misses.since_miss(7 << 50, now.after(Duration::from_secs(11))), None);
    }
}
