//! One family's requests, as estimated from request samples of them.

use std::collections::VecDeque;

use super::request_samples::RequestSample;

/// The typical size and TTL are the medians of this many of the latest writes that were sampled.
const LATEST_WRITES: usize = 31;

#[derive(Clone, Copy, Default)]
pub struct Reads {
    pub all: f64,
    pub hits: f64,
}

impl Reads {
    /// 0 with no reads.
    pub fn hit_ratio(&self) -> f64 {
        self.hits / self.all.max(f64::MIN_POSITIVE)
    }

    fn add(&mut self, other: Self) {
        self.all += other.all;
        self.hits += other.hits;
    }
}

#[derive(Clone, Copy)]
struct Written {
    value_bytes: u32,
    ttl_seconds: u32,
}

#[derive(Clone, Default)]
pub struct Traffic {
    /// Since the family was found.
    pub reads: Reads,
    /// The same, but each counts for less as it ages.
    pub recent_reads: Reads,
    pub recent_writes: f64,
    writes: f64,
    first_hits: f64,
    latest_writes: VecDeque<Written>,
}

impl Traffic {
    /// Counts a request that stands for `weight` of them.
    pub fn count(&mut self, request_sample: RequestSample, weight: f64) {
        match request_sample {
            RequestSample::Miss { .. } => self.count_reads(weight, 0.0),
            RequestSample::LaterHit => self.count_reads(weight, weight),
            RequestSample::FirstHit => {
                self.count_reads(weight, weight);
                self.first_hits += weight;
            }
            RequestSample::Write {
                value_bytes,
                ttl_seconds,
            } => {
                self.writes += weight;
                self.recent_writes += weight;
                self.latest_writes.truncate(LATEST_WRITES - 1);
                self.latest_writes.push_front(Written {
                    value_bytes,
                    ttl_seconds,
                });
            }
        }
    }

    fn count_reads(&mut self, all: f64, hits: f64) {
        self.reads.add(Reads { all, hits });
        self.recent_reads.add(Reads { all, hits });
    }

    /// Leaves this share of what is recent.
    pub fn fade(&mut self, kept: f64) {
        self.recent_reads.all *= kept;
        self.recent_reads.hits *= kept;
        self.recent_writes *= kept;
    }

    /// Takes in the traffic of another family.
    pub fn absorb(&mut self, other: &Self) {
        self.reads.add(other.reads);
        self.recent_reads.add(other.recent_reads);
        self.recent_writes += other.recent_writes;
        self.writes += other.writes;
        self.first_hits += other.first_hits;
        let room = LATEST_WRITES - self.latest_writes.len();
        self.latest_writes
            .extend(other.latest_writes.iter().take(room));
    }

    pub fn recent_requests(&self) -> f64 {
        self.recent_reads.all + self.recent_writes
    }

    /// The share of the values written that have not been read. `None` with no writes.
    pub fn never_read(&self) -> Option<f64> {
        (self.writes > 0.0).then(|| (1.0 - self.first_hits / self.writes).max(0.0))
    }

    pub fn typical_value_bytes(&self) -> Option<u32> {
        self.median(|written| written.value_bytes)
    }

    /// 0 if it is typical not to expire.
    pub fn typical_ttl_seconds(&self) -> Option<u32> {
        // The wrap sorts "never" after every time.
        let one_less = self.median(|written| written.ttl_seconds.wrapping_sub(1))?;
        Some(one_less.wrapping_add(1))
    }

    fn median(&self, figure: impl Fn(&Written) -> u32) -> Option<u32> {
        let mut figures: Vec<u32> = self.latest_writes.iter().map(figure).collect();
        figures.sort_unstable();
        figures.get(figures.len() / 2).copied()
    }
}
