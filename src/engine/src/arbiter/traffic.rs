//! A tenant's recent reads and misses, counted in full. Every use counts as a read.

use crate::cache::{Counter, Tenant};

/// The share of the past that is left after a second: of the rate, and of the noisier miss ratio.
const RATE_LEFT: f64 = 0.6;
const MISSES_LEFT: f64 = 0.8;
/// With light traffic the miss ratio covers about this many reads, however long they take.
const LEAST_READS: f64 = 500.0;

#[derive(Default)]
pub struct Traffic {
    /// The tenant's totals at the last update.
    total_reads: u64,
    total_misses: u64,
    pub reads_per_second: f64,
    /// Sums that fade together. The last is the tenant's bytes at each of those reads.
    reads: f64,
    misses: f64,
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
    pub fn update(&mut self, tenant: &Tenant, seconds: f64) {
        let counts = tenant.counters.total();
        let total_misses = counts[Counter::GetMisses]
            + counts[Counter::TouchMisses]
            + counts[Counter::ChangeMisses];
        let total_hits =
            counts[Counter::GetHits] + counts[Counter::TouchHits] + counts[Counter::ChangeHits];
        let total_reads = total_misses + total_hits;
        let reads = (total_reads - self.total_reads) as f64;
        let misses = (total_misses - self.total_misses) as f64;
        let is_first = self.total_reads == 0 && reads > 0.0;
        self.total_reads = total_reads;
        self.total_misses = total_misses;

        let left = RATE_LEFT.powf(seconds);
        let rate = reads / seconds.max(0.01);
        self.reads_per_second = if is_first {
            rate
        } else {
            rate + (self.reads_per_second - rate) * left
        };

        let left = MISSES_LEFT.powf(seconds).max(1.0 - reads / LEAST_READS);
        self.reads = self.reads * left + reads;
        self.misses = self.misses * left + misses;
        self.bytes_at_reads = self.bytes_at_reads * left + reads * tenant.item_bytes() as f64;
    }

    /// `None` until the tenant has read something.
    pub fn measured(&self) -> Option<Measured> {
        (self.reads > 0.0).then(|| Measured {
            miss_ratio: self.misses / self.reads,
            item_bytes: self.bytes_at_reads / self.reads,
        })
    }
}
