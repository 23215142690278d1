//! What a miss costs, measured as the time from the miss to the write of the same key.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::time::Now;

const TIME_BITS: u32 = 40;
const TIME_MASK: u64 = (1 << TIME_BITS) - 1;
/// A write this long after a miss is taken to be unrelated.
const LONGEST_MICROS: u64 = 10_000_000;
/// Differences among shorter times are mostly network and scheduling jitter, so they count as their mean.
const JITTER_MICROS: u32 = 500;
const REPEAT_KEYS: usize = 256;
const LEAST_PAIRS: u32 = 16;

/// Recent misses of all tenants. A new one overwrites whatever shares its slot.
pub struct MissTimes(Box<[AtomicU64]>);

impl MissTimes {
    /// In a simulation a write follows its miss at once, so one slot does.
    pub fn new(memory: u64, real_time: bool) -> Self {
        let slots = if real_time {
            (memory >> 13).clamp(1 << 10, 1 << 16).next_power_of_two()
        } else {
            1
        };
        Self((0..slots).map(|_| AtomicU64::new(0)).collect())
    }

    pub fn bytes(&self) -> u64 {
        size_of_val(&*self.0) as u64
    }

    #[inline]
    fn slot(&self, hash: u64) -> &AtomicU64 {
        &self.0[hash as usize & (self.0.len() - 1)]
    }

    #[inline]
    pub fn missed(&self, hash: u64, now: Now) {
        self.slot(hash)
            .store(hash & !TIME_MASK | now.unix_micros & TIME_MASK, Relaxed);
    }

    /// The microseconds since the key last missed, if that is known.
    #[inline]
    pub fn since_miss(&self, hash: u64, now: Now) -> Option<u32> {
        let entry = self.slot(hash).load(Relaxed);
        let micros = now.unix_micros.wrapping_sub(entry) & TIME_MASK;
        (entry & !TIME_MASK == hash & !TIME_MASK && micros <= LONGEST_MICROS)
            .then_some(micros as u32)
    }

    pub fn forget(&self, hash: u64) {
        self.slot(hash).store(0, Relaxed);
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
        let mean = if mean == 0.0 {
            value as f32
        } else {
            mean + (value as f32 - mean) / 128.0
        };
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
    repeats: Mutex<Repeats>,
}

/// Whether a key that is measured twice takes about the same time. If not, differences between keys are noise too.
#[derive(Default)]
struct Repeats {
    /// Some of the keys: part of the hash, and the logarithm of the last time.
    keys: Vec<(u32, f32)>,
    mean: f32,
    variance: f32,
    variance_within_keys: f32,
    pairs: u32,
}

impl Repeats {
    /// Returns how far to trust a single measurement, from 0 to 1.
    fn trust(&mut self, hash: u64, micros: u32, items: u64) -> f32 {
        let (tag, time) = ((hash >> 32) as u32 | 1, (micros as f32).log2());
        self.keys.resize(REPEAT_KEYS, (0, 0.0));
        self.mean += (time - self.mean) * if self.mean == 0.0 { 1.0 } else { 1.0 / 512.0 };
        let slot = &mut self.keys[hash as usize % REPEAT_KEYS];
        if slot.0 == tag {
            self.pairs = (self.pairs + 1).min(256);
            let spread = ((time - self.mean).powi(2) + (slot.1 - self.mean).powi(2)) / 2.0;
            self.variance += (spread - self.variance) / self.pairs as f32;
            self.variance_within_keys +=
                ((time - slot.1).powi(2) / 2.0 - self.variance_within_keys) / self.pairs as f32;
        }
        // A key keeps its place for about as long as the tenant's cache takes to turn over twice.
        let lot = (hash ^ u64::from(self.mean.to_bits())).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        if slot.0 == 0 || slot.0 == tag || lot * (2 * items / REPEAT_KEYS as u64 + 1) < 1 << 32 {
            *slot = (tag, time);
        }
        let correlation = 1.0 - self.variance_within_keys / self.variance.max(1e-3);
        if self.pairs < LEAST_PAIRS {
            1.0
        } else {
            ((correlation - 0.3) / 0.4).clamp(0.0, 1.0)
        }
    }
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

    /// Counts a measurement, and returns the cost to store with its key: less trusted, it is nearer the mean.
    pub fn measured(&self, hash: u64, micros: u32, items: u64) -> Option<u32> {
        let micros = self.weigh(micros)?;
        self.count(micros);
        let trust = self
            .repeats
            .try_lock()
            .map_or(0.0, |mut repeats| repeats.trust(hash, micros, items));
        let mean = self.mean() as f32;
        Some(if trust == 0.0 {
            0
        } else {
            (mean * (micros as f32 / mean).powf(trust)).round().max(1.0) as u32
        })
    }

    /// The time that a measurement stands for, or `None` if it is an outlier: far above the mean, with none like it.
    fn weigh(&self, micros: u32) -> Option<u32> {
        let octave = micros.ilog2() as usize + 1;
        self.octaves[octave].fetch_add(1, Relaxed);
        let measured = self.measured.fetch_add(1, Relaxed);
        if measured >= 8192 {
            self.octaves
                .iter()
                .chain([&self.measured])
                .for_each(|count| count.store(count.load(Relaxed) / 2, Relaxed));
        }
        if micros < JITTER_MICROS {
            self.mean_of_short.add(micros);
            return Some((self.mean_of_short.get() as u32).max(1));
        }
        let alike: u32 = self.octaves[octave - 1..=octave + 1]
            .iter()
            .map(|count| count.load(Relaxed))
            .sum();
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
    fn times_that_belong_to_the_key_are_kept_and_noise_is_not() {
        let scramble = |n: u64| xxhash_rust::xxh3::xxh3_64(&n.to_le_bytes());
        let last_costs = |slow: fn(u64, u64) -> bool| {
            let costs = Costs::default();
            let measure = |n: u64| {
                costs.measured(
                    scramble(n % 500),
                    if slow(n % 500, scramble(n)) {
                        20_000
                    } else {
                        1000
                    },
                    300,
                )
            };
            (0..5000).map(measure).collect::<Vec<_>>().split_off(4998)
        };
        assert_eq!(
            last_costs(|key, _| key % 2 == 0),
            [Some(20_000), Some(1000)]
        );
        assert_eq!(last_costs(|_, chance| chance % 2 == 0), [Some(0), Some(0)]);
    }

    #[test]
    fn only_a_recent_miss_of_the_same_key_is_timed() {
        let (misses, now) = (MissTimes::new(1 << 20, true), Now::SIMULATION_START);
        misses.missed(7 << 50, now);
        assert_eq!(
            misses.since_miss(7 << 50, now.after(Duration::from_millis(3))),
            Some(3000)
        );
        assert_eq!(
            misses.since_miss(8 << 50, now.after(Duration::from_millis(3))),
            None
        );
        assert_eq!(
            misses.since_miss(7 << 50, now.after(Duration::from_secs(11))),
            None
        );
    }
}
