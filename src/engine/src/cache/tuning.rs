//! All in which a server's cache differs from a simulated one.
//!
//! A server has threads that run side by side, and must bound what learning costs them. A simulation
//! takes each step in turn, and must repeat exactly. The engine does not know which it is in.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use crate::ranking::{MAX_BATCH, TimePool};
use crate::time::Now;

#[derive(Clone)]
pub struct Tuning {
    /// Bounds on the free segments that are kept for the writes that come while the cleaner works.
    pub reserve_segments: RangeInclusive<usize>,
    /// Bounds on how many misses are remembered until their keys are written.
    pub remembered_misses: RangeInclusive<u64>,
    /// Whether the time from a miss to the write of its key says what the miss has cost.
    pub measures_costs: bool,
    /// The most items in one call of a policy, during which the cleaner cannot yield.
    pub most_batch_rows: usize,
    /// A busy tenant's samples are thinned to this.
    pub most_samples_per_second: f64,
    /// The time that all policies share. With `None` they may take as long as they like.
    pub policy_time: Option<Arc<TimePool>>,
    /// Reads the calling thread's processor time, by which compression is kept to its share. With
    /// `None` it takes as long as it likes, and writes wait for it.
    pub thread_time: Option<fn() -> Duration>,
    /// Whether to find out what compression would save the tenants that do not use it.
    pub estimates_compression: bool,
    pub finds_hot_keys: bool,
    pub remembers_removals: bool,
    /// Whether workers take ticks in blocks, which makes the clocks inexact. See `tenant/clock.rs`.
    pub leases_ticks: bool,
    /// Gives each new tenant the base of its CAS values.
    pub cas_base: fn(Now) -> u64,
}

impl Tuning {
    /// For one thread in virtual time. Its cleaner is never late, and a write follows its miss at
    /// once.
    pub fn in_line() -> Self {
        Self {
            reserve_segments: 1..=1,
            remembered_misses: 1..=1,
            measures_costs: false,
            most_batch_rows: MAX_BATCH,
            most_samples_per_second: f64::INFINITY,
            policy_time: None,
            thread_time: None,
            estimates_compression: false,
            finds_hot_keys: false,
            remembers_removals: false,
            leases_ticks: false,
            cas_base: |now| u64::from(now.second()) << 20,
        }
    }

    /// As in a simulation, where nothing is gained by hurrying.
    pub fn is_cleaned_in_line(&self) -> bool {
        self.thread_time.is_none()
    }

    /// Also gives the processor time that `work` has taken, or zero if that cannot be told.
    pub fn timed<R>(&self, work: impl FnOnce() -> R) -> (R, Duration) {
        let read = || self.thread_time.map_or(Duration::ZERO, |read| read());
        let before = read();
        let result = work();
        (result, read() - before)
    }
}
