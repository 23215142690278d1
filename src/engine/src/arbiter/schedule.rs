//! When to study the cache again.
//!
//! A plan goes out of date as items are written, not as time passes. So studies follow the bytes
//! written, and a cache that turns over in a day is planned like one that turns over in a minute.

use std::time::Duration;

use crate::cache::Cache;
use crate::time::Now;

/// While partitions compete, a study is due each time that this share of the memory is written.
const STUDIES_PER_TURNOVER: u64 = 64;
/// Curves are also renewed after this many requests, or sooner while the cache is young.
const REQUESTS_PER_STUDY: u64 = 1000;
/// After a study, the next waits this many times as long as it took. That is 2% of a core.
const REST_PER_WORK: u32 = 50;

/// What a study had to do. Counted and not timed, so that a simulation repeats exactly.
#[derive(Default)]
pub struct Work {
    pub residents: usize,
    pub intervals: usize,
    pub partitions: usize,
    pub programme_steps: usize,
}

impl Work {
    /// Roughly, on one core of today.
    fn duration(&self) -> Duration {
        const NANOS_PER_RESIDENT: usize = 150;
        const NANOS_PER_INTERVAL: usize = 10;
        const NANOS_PER_PARTITION: usize = 30_000;
        let nanos = self.residents * NANOS_PER_RESIDENT
            + self.intervals * NANOS_PER_INTERVAL
            + self.partitions * NANOS_PER_PARTITION
            + self.programme_steps;
        Duration::from_nanos(nanos as u64)
    }
}

#[derive(Default)]
pub struct Schedule {
    rest_until: Now,
    /// The cache's totals at the last study.
    written_bytes: u64,
    requests: u64,
}

/// The bytes that are written between two studies, unless writes outrun the studies.
pub fn step_bytes(cache: &Cache) -> u64 {
    cache.memory() / STUDIES_PER_TURNOVER
}

impl Schedule {
    pub fn note_study(&mut self, cache: &Cache, requests: u64, work: &Work, now: Now) {
        self.rest_until = now.after(work.duration() * REST_PER_WORK);
        self.written_bytes = cache.store.written_bytes();
        self.requests = requests;
    }

    pub fn is_due_by_writes(&self, cache: &Cache, now: Now) -> bool {
        now >= self.rest_until
            && cache.store.written_bytes() - self.written_bytes >= step_bytes(cache)
    }

    /// `requests` are all that the cache has had.
    pub fn is_due_by_requests(&self, requests: u64, now: Now) -> bool {
        now >= self.rest_until
            && requests.abs_diff(self.requests) > REQUESTS_PER_STUDY.min(requests / 8)
    }
}
