//! What a tenant's misses cost, in microseconds.
//!
//! Unless a client or a rule states a cost, it is measured as the time from a miss to the write of
//! the same key. Such times are noisy. So outliers are dropped, short times count as their mean,
//! and a time stays with its key only as far as keys are seen to repeat their times.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use parking_lot::Mutex;

/// What an item stores when it has no cost of its own, and so follows the mean.
const UNKNOWN_COST: u32 = 0;
/// A running mean follows roughly this many of the latest values.
const MEAN_WINDOW: f32 = 128.0;
/// Differences among shorter times are mostly network and scheduling jitter.
const JITTER_MICROS: u32 = 500;

/// The powers of two up to the longest time that is measured, 10 s, and a spare one at each end.
const OCTAVES: usize = 26;
/// After this many measurements all counts are halved, so that old ones fade.
const MEASUREMENTS_BEFORE_HALVING: u32 = 8192;
/// With fewer measurements than this, too little is known to call any an outlier.
const LEAST_MEASUREMENTS: u32 = 100;
/// An outlier is at least this many times the mean,
const OUTLIER_FACTOR: u32 = 16;
/// and at most this many measurements, itself included, are within an octave of it.
const MOST_ALIKE_FOR_OUTLIER: u32 = 2;

/// The keys whose last time is remembered.
const REPEAT_KEYS: usize = 256;
/// The mean of the times' logarithms follows roughly this many of the latest.
const LOG_MEAN_WINDOW: f32 = 512.0;
/// Until this many keys have been measured again, every measurement is trusted.
const LEAST_PAIRS: u32 = 16;
/// The variances follow roughly this many of the latest pairs.
const MOST_PAIRS: u32 = 256;
/// Avoids a division by zero when all times are the same.
const LEAST_VARIANCE: f32 = 1e-3;
/// Trust is 0 up to this correlation between a key's times, and rises to 1 over the span above it.
const UNTRUSTED_CORRELATION: f32 = 0.3;
const CORRELATION_SPAN: f32 = 0.4;
/// 2^64 over the golden ratio. Multiplying by it mixes all bits into the high ones.
const SCATTER: u64 = 0x9e37_79b9_7f4a_7c15;

/// Any worker that writes may change it. These are estimates, so an update may be lost to another.
#[derive(Default)]
pub struct Costs {
    mean: RunningMean,
    /// Of the times below [`JITTER_MICROS`].
    mean_of_short: RunningMean,
    /// Recent measurements by power of two, and their number.
    octaves: [AtomicU32; OCTAVES],
    measurements: AtomicU32,
    repeats: Mutex<Repeats>,
    /// 1 less the trust of `repeats`, as the bits of an `f32`.
    distrust: AtomicU32,
}

impl Costs {
    /// At least 1.
    #[inline]
    pub fn mean(&self) -> u32 {
        (self.mean.get().round() as u32).max(1)
    }

    /// The cost to assume for an item that stores `cost`.
    #[inline]
    pub fn or_mean(&self, cost: u32) -> u32 {
        if cost == UNKNOWN_COST {
            self.mean()
        } else {
            cost
        }
    }

    pub fn count(&self, cost: u32) {
        self.mean.add(cost);
    }

    /// The cost to store with a key for which this time, above 0, was measured: the less it is
    /// trusted, the nearer the mean. `None` for an outlier.
    pub fn cost_for(&self, micros: u32) -> Option<u32> {
        let micros = self.denoise(micros)?;
        let trust = 1.0 - f32::from_bits(self.distrust.load(Relaxed));
        if trust == 0.0 {
            return Some(UNKNOWN_COST);
        }
        let mean = self.mean() as f32;
        let cost = mean * (micros as f32 / mean).powf(trust);
        Some(cost.round().max(1.0) as u32)
    }

    /// Counts a measurement above 0. `items` is how many the tenant holds.
    pub fn count_measured(&self, hash: u64, micros: u32, items: u64) {
        if micros < JITTER_MICROS {
            self.mean_of_short.add(micros);
        }
        let denoised = self.denoise(micros);
        self.octaves[octave_of(micros)].fetch_add(1, Relaxed);
        if self.measurements.fetch_add(1, Relaxed) >= MEASUREMENTS_BEFORE_HALVING {
            self.halve_counts();
        }
        let Some(micros) = denoised else { return };
        self.count(micros);
        if let Some(mut repeats) = self.repeats.try_lock() {
            repeats.observe(hash, micros, items);
            self.distrust
                .store((1.0 - repeats.trust()).to_bits(), Relaxed);
        }
    }

    /// The time that a measurement stands for, or `None` if it is an outlier.
    fn denoise(&self, micros: u32) -> Option<u32> {
        if micros < JITTER_MICROS {
            let mean = self.mean_of_short.get() as u32;
            return Some(if mean == 0 { micros } else { mean });
        }
        let octave = octave_of(micros);
        let alike: u32 = self.octaves[octave - 1..=octave + 1]
            .iter()
            .map(|count| count.load(Relaxed))
            .sum();
        let is_outlier = self.measurements.load(Relaxed) >= LEAST_MEASUREMENTS
            && alike < MOST_ALIKE_FOR_OUTLIER
            && micros / OUTLIER_FACTOR >= self.mean();
        if is_outlier { None } else { Some(micros) }
    }

    fn halve_counts(&self) {
        for count in self.octaves.iter().chain([&self.measurements]) {
            count.store(count.load(Relaxed) / 2, Relaxed);
        }
    }
}

fn octave_of(micros: u32) -> usize {
    micros.ilog2() as usize + 1
}

/// The bits of an `f32`, which is 0 before the first value.
#[derive(Default)]
struct RunningMean(AtomicU32);

impl RunningMean {
    fn get(&self) -> f32 {
        f32::from_bits(self.0.load(Relaxed))
    }

    fn add(&self, value: u32) {
        let old = self.get();
        let new = if old == 0.0 {
            value as f32
        } else {
            old + (value as f32 - old) / MEAN_WINDOW
        };
        self.0.store(new.to_bits(), Relaxed);
    }
}

/// Whether a key that is measured twice takes about the same time. If not, the differences between
/// keys are noise too. All times here are logarithms.
#[derive(Default)]
struct Repeats {
    /// Some of the keys, placed by their hash.
    keys: Vec<LastTime>,
    mean: f32,
    variance: f32,
    variance_within_keys: f32,
    pairs: u32,
}

#[derive(Clone, Copy, Default)]
struct LastTime {
    /// Part of the key's hash, made odd. 0 marks an empty place.
    tag: u32,
    time: f32,
}

impl Repeats {
    fn observe(&mut self, hash: u64, micros: u32, items: u64) {
        let tag = ((hash >> 32) as u32) | 1;
        let time = (micros as f32).log2();
        self.keys.resize(REPEAT_KEYS, LastTime::default());
        let weight = if self.mean == 0.0 {
            1.0
        } else {
            1.0 / LOG_MEAN_WINDOW
        };
        self.mean += (time - self.mean) * weight;

        let place = hash as usize % REPEAT_KEYS;
        let last = self.keys[place];
        if last.tag == tag {
            self.count_pair(last.time, time);
        }
        if last.tag == 0 || last.tag == tag || self.displaces_another(hash, items) {
            self.keys[place] = LastTime { tag, time };
        }
    }

    fn count_pair(&mut self, earlier: f32, later: f32) {
        self.pairs = (self.pairs + 1).min(MOST_PAIRS);
        let pairs = self.pairs as f32;
        let around_mean = ((later - self.mean).powi(2) + (earlier - self.mean).powi(2)) / 2.0;
        self.variance += (around_mean - self.variance) / pairs;
        let within_key = (later - earlier).powi(2) / 2.0;
        self.variance_within_keys += (within_key - self.variance_within_keys) / pairs;
    }

    /// A key misses again only once it has left the cache. So the odds are such that it keeps its
    /// place here for about as long as the tenant's items take to turn over twice.
    fn displaces_another(&self, hash: u64, items: u64) -> bool {
        // The mean keeps changing, so the same key draws differently each time.
        let draw = (hash ^ u64::from(self.mean.to_bits())).wrapping_mul(SCATTER) >> 32;
        let one_in = 2 * items / REPEAT_KEYS as u64 + 1;
        draw * one_in < (1 << 32)
    }

    /// How far to trust a single measurement, from 0 to 1.
    fn trust(&self) -> f32 {
        if self.pairs < LEAST_PAIRS {
            return 1.0;
        }
        let correlation = 1.0 - self.variance_within_keys / self.variance.max(LEAST_VARIANCE);
        ((correlation - UNTRUSTED_CORRELATION) / CORRELATION_SPAN).clamp(0.0, 1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Costs {
        fn measured(&self, hash: u64, micros: u32, items: u64) -> Option<u32> {
            let cost = self.cost_for(micros);
            self.count_measured(hash, micros, items);
            cost
        }
    }

    #[test]
    fn a_lone_slow_fill_is_ignored_but_a_slow_backend_is_not() {
        let costs = Costs::default();
        for _ in 0..200 {
            costs.measured(1, 1000, 1);
        }
        let slow: Vec<_> = (0..4)
            .map(|_| costs.measured(2, 200_000, 1).is_some())
            .collect();
        assert_eq!(slow, [false, false, true, true]);
    }

    /// Measures 500 keys ten times over, and returns the last two costs. `is_slow` is given the key
    /// and a random number.
    fn last_costs(is_slow: fn(u64, u64) -> bool) -> Vec<Option<u32>> {
        let scramble = |n: u64| xxhash_rust::xxh3::xxh3_64(&n.to_le_bytes());
        let costs = Costs::default();
        let mut stored = Vec::new();
        for n in 0..5000 {
            let key = n % 500;
            let slow = is_slow(key, scramble(n));
            let micros = if slow { 20_000 } else { 1000 };
            stored.push(costs.measured(scramble(key), micros, 300));
        }
        stored.split_off(4998)
    }

    #[test]
    fn times_that_belong_to_the_key_are_kept_and_noise_is_not() {
        let by_key = last_costs(|key, _| key % 2 == 0);
        assert_eq!(by_key, [Some(20_000), Some(1000)]);
        let by_chance = last_costs(|_, chance| chance % 2 == 0);
        assert_eq!(by_chance, [Some(0), Some(0)]);
    }
}
