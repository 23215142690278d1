//! Follows a sample of one tenant's keys, in the cache or not, and notes how each interval ends.
//!
//! The sample is the keys whose hashes are at most a threshold, which moves to keep the table
//! within its bounds. Nothing here has a fixed time: evidence fades at the pace at which the
//! tenant's items turn over, be that seconds or days.

use std::cmp::Reverse;

use hashbrown::HashTable;

use super::Curve;
use super::event::{Event, Touch, rate_of, spread};
use super::evidence::{Evidence, Window};
use super::forecast::{Estimate, Forecast};
use super::grid::Grid;
use super::interval::ReuseInterval;
use super::life_table::Ending;
use super::lru_twin::LruTwin;
use super::profile::Profile;
use crate::time::Now;

/// A full table is cut to this share, so that it is not full again at once.
const FILL_AFTER_THINNING: f64 = 0.8;
/// The rate falls by this factor at a time.
const RATE_STEP: f64 = 0.85;
/// A table that is emptier than this samples more keys.
const SPARSE_FILL: f64 = 0.25;

/// How much to follow. An interval's *depth* is the bytes of all younger ones, as in an LRU stack.
#[derive(Clone, Copy)]
pub struct Bounds {
    pub intervals: usize,
    /// Down to this depth every sampled interval is followed. Further down, ever fewer are.
    pub close_bytes: f64,
    /// An interval that sinks deeper than this is given up.
    pub furthest_bytes: f64,
    pub highest_rate: f64,
    /// What the tenant's items take. It is no more than `close_bytes`.
    pub held_bytes: f64,
}

pub struct Tracker {
    intervals: HashTable<ReuseInterval>,
    bounds: Bounds,
    threshold: u64,
    evidence: Evidence,
    lru_twin: LruTwin,
    usual_age_seconds: f64,
    advanced_to: Now,
    last_event: Now,
}

impl Tracker {
    /// With the table's own bytes and its empty slots.
    pub const BYTES_PER_INTERVAL: usize = (size_of::<ReuseInterval>() + 1) * 8 / 7;

    pub fn new(bounds: Bounds, now: Now) -> Self {
        let grid = Grid::for_sample(bounds.intervals);
        Self {
            intervals: HashTable::new(),
            bounds,
            threshold: u64::MAX,
            evidence: Evidence {
                grid,
                profiles: Vec::new(),
                window: Window::default(),
            },
            lru_twin: LruTwin::default(),
            usual_age_seconds: 0.0,
            advanced_to: now,
            last_event: now,
        }
    }

    pub fn threshold(&self) -> u64 {
        self.threshold
    }

    pub fn rate(&self) -> f64 {
        rate_of(self.threshold)
    }

    pub fn intervals(&self) -> usize {
        self.intervals.len()
    }

    pub fn heap_bytes(&self) -> usize {
        self.intervals.allocation_size()
            + self
                .evidence
                .profiles
                .iter()
                .map(Profile::heap_bytes)
                .sum::<usize>()
    }

    /// Up to the last event. `recent_reads` are those since the last call of `advance`.
    pub fn window(&self, recent_reads: u64) -> Window {
        let window = self.evidence.window;
        let recent_seconds = self.last_event.since(self.advanced_to).as_secs_f64();
        Window {
            seconds: window.seconds + recent_seconds,
            reads: window.reads + recent_reads as f64,
            ..window
        }
    }

    pub fn profile(&mut self, class: u8) -> &mut Profile {
        self.evidence.profile(class)
    }

    /// One for each class, by number.
    pub fn forecasts(&self, estimate: Estimate) -> Vec<Forecast> {
        let seconds = self.window(0).seconds.max(1e-3);
        self.evidence
            .profiles
            .iter()
            .map(|profile| Forecast::new(profile, seconds, estimate))
            .collect()
    }

    /// How much more of its reads the tenant would have missed under LRU.
    pub fn excess_lru_miss_ratio(&self) -> f64 {
        self.lru_twin.excess_miss_ratio()
    }

    /// For a change of policy.
    pub fn forget_order(&mut self) {
        self.lru_twin = LruTwin::default();
        self.evidence
            .profiles
            .iter_mut()
            .for_each(Profile::forget_order);
    }

    /// Starts from an earlier run's LRU curve, with times in seconds and misses per second.
    pub fn resume(&mut self, curve: &Curve, reads_per_second: f64) {
        let seconds = self.evidence.profile(0).resume(curve);
        let misses_with_no_memory = curve.at_bytes(0.0).misses;
        self.evidence.window = Window {
            seconds,
            reads: reads_per_second * seconds,
            sampled_reads: misses_with_no_memory * seconds,
        };
        self.usual_age_seconds = curve.at_bytes(self.bounds.close_bytes / 2.0).time;
    }

    pub fn record(&mut self, event: Event) {
        if event.hash > self.threshold {
            return;
        }
        self.last_event = self.last_event.max(Now {
            unix_micros: event.time,
        });
        let is_read = matches!(event.touch, Touch::Read | Touch::Miss);
        let stands_for = 1.0 / self.rate();
        let entry = self
            .intervals
            .find_entry(spread(event.hash), |interval| interval.hash == event.hash);
        if is_read {
            self.evidence.window.sampled_reads += stands_for;
            let interval = entry.as_ref().ok().map(|entry| entry.get());
            let age_micros = interval
                .filter(|interval| interval.expiry_micros() > event.time)
                .map(|interval| event.time.saturating_sub(interval.began_micros));
            let has_missed = matches!(event.touch, Touch::Miss);
            self.lru_twin.witness(age_micros, has_missed, stands_for);
        }
        let Ok(mut entry) = entry else {
            if let Some(interval) = ReuseInterval::begun_by(event, None, self.evidence.grid) {
                self.evidence.begin(&interval, stands_for);
                self.insert(interval, event.time);
            }
            return;
        };
        let ended = *entry.get();
        let has_expired = ended.expiry_micros() <= event.time;
        let ending = if is_read && !has_expired {
            Ending::Read {
                cost: ended.cost.into(),
            }
        } else {
            Ending::Gone
        };
        self.evidence.end(ended, event.time, ending);
        match ReuseInterval::begun_by(
            event,
            Some(ended).filter(|_| !has_expired),
            self.evidence.grid,
        ) {
            Some(interval) => {
                self.evidence.begin(&interval, stands_for);
                *entry.get_mut() = interval;
            }
            None => _ = entry.remove(),
        }
    }

    fn insert(&mut self, interval: ReuseInterval, now_micros: u64) {
        self.intervals
            .insert_unique(spread(interval.hash), interval, |interval| {
                spread(interval.hash)
            });
        // Removals leave tombstones, and a table that runs out of room among them would double.
        let is_about_to_grow = self.intervals.len() == self.intervals.capacity();
        if self.intervals.len() >= self.bounds.intervals
            || is_about_to_grow && self.intervals.len() * 2 > self.bounds.intervals
        {
            self.thin(now_micros);
        }
    }

    /// Brings the evidence up to `now`: the open intervals have lasted longer, and the past fades.
    /// `reads` are those since the last call, sampled or not.
    pub fn advance(&mut self, now: Now, reads: u64, bounds: Bounds) {
        let elapsed = now.since(self.advanced_to).as_secs_f64();
        self.advanced_to = self.advanced_to.max(now);
        self.bounds = bounds;
        if self.evidence.profiles.is_empty() && reads == 0 {
            return;
        }
        let median_age = self.age_open_intervals(now.unix_micros);
        // Weighed by time, so that a short burst does not erase the memory of the pause before it.
        let weight = (elapsed / self.usual_age_seconds.max(f64::MIN_POSITIVE)).min(1.0);
        self.usual_age_seconds += (median_age - self.usual_age_seconds) * weight;
        self.evidence.window.seconds += elapsed;
        self.evidence.window.reads += reads as f64;
        let left = self.evidence.fade(elapsed, self.usual_age_seconds);
        self.lru_twin.advance(reads, left);
        self.adjust_rate(now.unix_micros);
    }

    /// Call before a forecast between two advances. The intervals that have ended since are counted
    /// already, and without those that go on, reads would seem likelier than they are.
    pub fn catch_up(&mut self) {
        if self.last_event > self.advanced_to {
            self.age_open_intervals(self.last_event.unix_micros);
        }
    }

    /// Returns the median age in seconds of the intervals that are followed closely.
    fn age_open_intervals(&mut self, now_micros: u64) -> f64 {
        let stands_for = 1.0 / self.rate();
        let mut bytes_by_age: Vec<f64> = Vec::new();
        self.evidence
            .profiles
            .iter_mut()
            .for_each(Profile::forget_open_intervals);
        self.intervals.retain(|interval| {
            if interval.expiry_micros() <= now_micros {
                self.evidence.end(*interval, now_micros, Ending::Gone);
                return false;
            }
            self.evidence.count_open(interval, now_micros);
            let bucket = usize::from(interval.bucket);
            bytes_by_age.resize(bytes_by_age.len().max(bucket + 1), 0.0);
            bytes_by_age[bucket] += f64::from(interval.size) * stands_for;
            true
        });
        self.lru_twin
            .fit(self.evidence.grid, &bytes_by_age, self.bounds.held_bytes);
        let mut bytes_to_median = bytes_by_age
            .iter()
            .sum::<f64>()
            .min(self.bounds.close_bytes)
            / 2.0;
        let median_bucket = bytes_by_age.iter().position(|bytes| {
            bytes_to_median -= bytes;
            bytes_to_median <= 0.0
        });
        median_bucket.map_or(self.usual_age_seconds, |bucket| {
            self.evidence.grid.end_seconds(bucket)
        })
    }

    fn adjust_rate(&mut self, now_micros: u64) {
        let highest = (self.bounds.highest_rate * u64::MAX as f64) as u64;
        if self.threshold > highest {
            self.threshold = highest.max(1);
            self.thin(now_micros);
        } else if self.intervals.len() >= self.bounds.intervals {
            self.thin(now_micros);
        } else if (self.intervals.len() as f64) < self.bounds.intervals as f64 * SPARSE_FILL {
            self.threshold = self
                .threshold
                .saturating_mul(2)
                .min(highest)
                .max(self.threshold);
        }
    }

    /// Drops some of the deep intervals, and lowers the rate if that is not enough.
    fn thin(&mut self, now_micros: u64) {
        let mut intervals: Vec<ReuseInterval> = self.intervals.drain().collect();
        intervals.sort_unstable_by_key(|interval| (Reverse(interval.began_micros), interval.hash));
        self.drop_deep_intervals(&mut intervals, now_micros);
        while intervals.len() as f64 > self.bounds.intervals as f64 * FILL_AFTER_THINNING {
            self.threshold = (self.threshold as f64 * RATE_STEP) as u64;
            self.drop_deep_intervals(&mut intervals, now_micros);
        }
        self.intervals = HashTable::with_capacity(self.bounds.intervals);
        for interval in intervals {
            self.intervals
                .insert_unique(spread(interval.hash), interval, |interval| {
                    spread(interval.hash)
                });
        }
    }

    /// `intervals` are youngest first. The threshold falls with depth, so each doubling of the depth
    /// takes the same number of slots, and a small table sees far.
    fn drop_deep_intervals(&mut self, intervals: &mut Vec<ReuseInterval>, now_micros: u64) {
        debug_assert!(intervals.is_sorted_by_key(|interval| Reverse(interval.began_micros)));
        let mut depth = 0.0f64;
        intervals.retain(|interval| {
            if depth > self.bounds.furthest_bytes {
                // No cache of this size could keep it until a read, so none is to be hoped for.
                self.evidence.end(*interval, now_micros, Ending::Gone);
                return false;
            }
            let rate = rate_of(self.threshold) * (self.bounds.close_bytes / depth).min(1.0);
            if rate_of(interval.hash) >= rate {
                self.evidence.censor(*interval, now_micros);
                return false;
            }
            depth += f64::from(interval.size) / rate;
            true
        });
    }
}
