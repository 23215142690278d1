//! A tenant's recent requests, reads and misses, counted in full. Every use counts as a read.

use super::counters::{Counter, Counts};

/// The share of the past that is left after a second: of the rates, and of the noisier miss ratio.
const RATE_LEFT: f64 = 0.7;
const MISSES_LEFT: f64 = 0.8;
/// With light traffic the miss ratio covers about this many reads, however long they take.
const LEAST_READS: f64 = 500.0;

/// A rate is measured over at least this many seconds, so that it stays finite.
const LEAST_SECONDS: f64 = 0.01;

/// How fast a count rises.
#[derive(Clone, Copy, Default)]
pub struct Meter {
    total: u64,
    pub per_second: f64,
}

impl Meter {
    /// For a count that does not start at 0.
    pub(super) fn starting_at(total: u64) -> Self {
        Self {
            total,
            per_second: 0.0,
        }
    }

    /// Returns how far the count has risen.
    fn update(&mut self, total: u64, seconds: f64) -> f64 {
        let rise = total.saturating_sub(self.total) as f64;
        let rate = rise / seconds.max(LEAST_SECONDS);
        let left = if self.per_second == 0.0 {
            0.0
        } else {
            RATE_LEFT.powf(seconds)
        };
        *self = Self {
            total,
            per_second: rate + (self.per_second - rate) * left,
        };
        rise
    }
}

#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub ticks: Meter,
    pub reads: Meter,
    total_misses: u64,
    /// Sums that fade together. The last is the tenant's bytes at each of those reads.
    recent_reads: f64,
    recent_misses: f64,
    bytes_at_reads: f64,
}

/// How the recent reads went.
#[derive(Clone, Copy, Debug)]
pub struct Measured {
    pub miss_ratio: f64,
    /// What the tenant held at the time, without its overhead.
    pub item_bytes: f64,
}

impl Traffic {
    /// Call about once a second.
    pub(super) fn update(&mut self, ticks: u64, counts: &Counts, item_bytes: u64, seconds: f64) {
        self.ticks.update(ticks, seconds);
        let total_misses = counts[Counter::GetMisses]
            + counts[Counter::TouchMisses]
            + counts[Counter::ChangeMisses];
        let total_hits =
            counts[Counter::GetHits] + counts[Counter::TouchHits] + counts[Counter::ChangeHits];
        let reads = self.reads.update(total_misses + total_hits, seconds);
        let misses = (total_misses - self.total_misses) as f64;
        self.total_misses = total_misses;

        let left = MISSES_LEFT.powf(seconds).max(1.0 - reads / LEAST_READS);
        self.recent_reads = self.recent_reads * left + reads;
        self.recent_misses = self.recent_misses * left + misses;
        self.bytes_at_reads = self.bytes_at_reads * left + reads * item_bytes as f64;
    }

    /// `None` until the tenant has read something.
    pub fn measured(&self) -> Option<Measured> {
        (self.recent_reads > 0.0).then(|| Measured {
            miss_ratio: self.recent_misses / self.recent_reads,
            item_bytes: self.bytes_at_reads / self.recent_reads,
        })
    }
}
