//! How long requests take inside the server, how long writes wait for room, and reads for flash.
//!
//! A request's time runs from when its worker learns of it until the socket has its reply. That
//! includes its wait for a turn and for room, but not the network. Requests that arrive together
//! on one connection count as one.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// The upper bounds of the buckets within each power of ten, in tenths.
const STEPS: [u64; 6] = [10, 15, 20, 30, 50, 70];
const LOWEST_BOUND_NANOS: u64 = 1000;
/// Seven powers of ten, and then 10 s.
const BOUNDS: usize = 7 * STEPS.len() + 1;
pub const BOUNDS_NANOS: [u64; BOUNDS] = {
    let mut bounds = [0; BOUNDS];
    let mut number = 0;
    while number < BOUNDS {
        let power = 10u64.pow((number / STEPS.len()) as u32);
        bounds[number] = LOWEST_BOUND_NANOS * power * STEPS[number % STEPS.len()] / 10;
        number += 1;
    }
    bounds
};
/// The last is for all that is above the highest bound.
const BUCKETS: usize = BOUNDS + 1;
/// What `status` shows covers this many seconds.
const RECENT_SECONDS: usize = 60;

pub struct Histogram {
    counts: [AtomicU64; BUCKETS],
    total_nanos: AtomicU64,
}

impl Default for Histogram {
    fn default() -> Self {
        Self {
            counts: std::array::from_fn(|_| AtomicU64::new(0)),
            total_nanos: AtomicU64::new(0),
        }
    }
}

impl Histogram {
    /// A time that is a sample stands for `weight` times.
    #[inline]
    pub fn record(&self, time: Duration, weight: u64) {
        let nanos = time.as_nanos() as u64;
        let bucket = BOUNDS_NANOS.partition_point(|&bound| bound < nanos);
        self.counts[bucket].fetch_add(weight, Relaxed);
        self.total_nanos.fetch_add(nanos * weight, Relaxed);
    }
}

/// What some histograms have counted.
#[derive(Clone, Copy)]
pub struct Tally {
    pub counts: [u64; BUCKETS],
    pub total_seconds: f64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Percentiles {
    pub count: u64,
    pub p50_micros: f64,
    pub p99_micros: f64,
    pub p999_micros: f64,
}

impl Tally {
    const EMPTY: Self = Self {
        counts: [0; BUCKETS],
        total_seconds: 0.0,
    };

    fn add(mut self, histogram: &Histogram) -> Self {
        for (sum, count) in self.counts.iter_mut().zip(&histogram.counts) {
            *sum += count.load(Relaxed);
        }
        self.total_seconds += histogram.total_nanos.load(Relaxed) as f64 / 1e9;
        self
    }

    /// Of what has been counted since `earlier`. `None` if that is nothing.
    pub fn percentiles_since(&self, earlier: &Self) -> Option<Percentiles> {
        let counts = std::array::from_fn(|bucket| self.counts[bucket] - earlier.counts[bucket]);
        let count: u64 = counts.iter().sum();
        let at = |share: f64| micros_at(&counts, share * count as f64);
        (count > 0).then(|| Percentiles {
            count,
            p50_micros: at(0.5),
            p99_micros: at(0.99),
            p999_micros: at(0.999),
        })
    }
}

/// The time that `rank` of the counted ones are below. Like Prometheus, this takes the times in a
/// bucket to be evenly spread.
fn micros_at(counts: &[u64; BUCKETS], mut rank: f64) -> f64 {
    let mut lower = 0.0;
    for (&count, bound) in counts.iter().zip(BOUNDS_NANOS) {
        let upper = bound as f64 / 1000.0;
        if rank <= count as f64 {
            return lower + (upper - lower) * rank / count as f64;
        }
        rank -= count as f64;
        lower = upper;
    }
    lower
}

/// Everything since the start.
#[derive(Clone, Copy)]
pub struct Tallies {
    pub requests: Tally,
    pub write_waits: Tally,
    pub flash_reads: Tally,
}

impl Default for Tallies {
    fn default() -> Self {
        Self {
            requests: Tally::EMPTY,
            write_waits: Tally::EMPTY,
            flash_reads: Tally::EMPTY,
        }
    }
}

/// Over some span of time. Each is `None` if there was nothing to time.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Latency {
    pub requests: Option<Percentiles>,
    pub write_waits: Option<Percentiles>,
    /// From when a connection asks for its records until it has them all.
    #[serde(default)]
    pub flash_reads: Option<Percentiles>,
}

impl Tallies {
    pub fn since(&self, earlier: &Self) -> Latency {
        Latency {
            requests: self.requests.percentiles_since(&earlier.requests),
            write_waits: self.write_waits.percentiles_since(&earlier.write_waits),
            flash_reads: self.flash_reads.percentiles_since(&earlier.flash_reads),
        }
    }
}

pub struct Timings {
    /// By worker, so that they share no cache line.
    pub requests: Box<[CachePadded<Histogram>]>,
    pub write_waits: Histogram,
    pub flash_reads: CachePadded<Histogram>,
    /// At the end of each recent second, oldest first. It is never empty.
    past: Mutex<VecDeque<Tallies>>,
}

impl Timings {
    pub fn new(workers: usize) -> Self {
        Self {
            requests: (0..workers).map(|_| CachePadded::default()).collect(),
            write_waits: Histogram::default(),
            flash_reads: CachePadded::default(),
            past: Mutex::new([Tallies::default()].into()),
        }
    }

    pub fn tallies(&self) -> Tallies {
        let by_worker = self.requests.iter();
        Tallies {
            requests: by_worker.fold(Tally::EMPTY, |sum, histogram| sum.add(histogram)),
            write_waits: Tally::EMPTY.add(&self.write_waits),
            flash_reads: Tally::EMPTY.add(&self.flash_reads),
        }
    }

    /// Call once a second.
    pub fn close_second(&self) {
        let mut past = self.past.lock();
        if past.len() == RECENT_SECONDS {
            past.pop_front();
        }
        past.push_back(self.tallies());
    }

    /// Over the last minute.
    pub fn recent(&self) -> Latency {
        let earlier = self.past.lock()[0];
        self.tallies().since(&earlier)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_lie_in_the_bucket_of_the_true_ones() {
        let timings = Timings::new(2);
        timings.requests[0].record(Duration::from_micros(20), 980);
        timings.requests[1].record(Duration::from_micros(650), 15);
        timings.requests[1].record(Duration::from_secs(30), 5);
        let recent = timings.recent();
        let requests = recent.requests.unwrap();
        assert_eq!(requests.count, 1000);
        assert!((15.0..=20.0).contains(&requests.p50_micros));
        assert!((500.0..=700.0).contains(&requests.p99_micros));
        assert_eq!(requests.p999_micros, 10e6);
        assert!(recent.write_waits.is_none());
    }

    #[test]
    fn a_time_is_recent_for_a_minute() {
        let timings = Timings::new(1);
        timings.write_waits.record(Duration::from_millis(1), 1);
        for _ in 1..RECENT_SECONDS {
            timings.close_second();
        }
        assert!(timings.recent().write_waits.is_some());
        timings.close_second();
        assert!(timings.recent().write_waits.is_none());
        assert_eq!(timings.tallies().write_waits.total_seconds, 0.001);
    }
}
