//! How a cleaner takes turns with a worker on a core that they share.
//!
//! Left to itself, the system lets a thread run for milliseconds, and requests wait that long. So a
//! cleaner gives way after a short *stretch* of work, even in the middle of a pass. If no other
//! thread is ready, that costs one short system call.

use std::cell::Cell;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use parking_lot::Mutex;
use tenure_engine::cache::Cache;
use tenure_engine::cache::YieldPoint;
use tenure_wasm::thread_time;

/// A cleaner gives way at its first chance after this long. Each switch of threads has a cost, which
/// shorter stretches would pay more often.
const STRETCH: Duration = Duration::from_micros(80);
/// Longer stretches are counted as this long.
const LONGEST_COUNTED_MICROS: u64 = 1_000_000;
const SIGNIFICANT_DIGITS: u8 = 2;

/// The lengths of all cleaners' stretches, in microseconds of their own processor time.
pub struct Stretches(Mutex<Histogram<u64>>);

impl Default for Stretches {
    fn default() -> Self {
        let histogram = Histogram::new_with_max(LONGEST_COUNTED_MICROS, SIGNIFICANT_DIGITS);
        Self(Mutex::new(histogram.expect("these bounds are valid")))
    }
}

impl Stretches {
    pub fn count(&self) -> u64 {
        self.0.lock().len()
    }

    pub fn micros_at(&self, quantile: f64) -> u64 {
        self.0.lock().value_at_quantile(quantile)
    }
}

pub struct TimeSlice<'s> {
    cache: &'s Cache,
    stretches: &'s Stretches,
    ends_at: Cell<Instant>,
    /// The thread's processor time when the stretch began.
    began_at: Cell<Duration>,
    /// How long other threads had the core when it last gave way.
    last_absence: Cell<Duration>,
}

impl<'s> TimeSlice<'s> {
    pub fn new(cache: &'s Cache, stretches: &'s Stretches) -> Self {
        Self {
            cache,
            stretches,
            ends_at: Cell::new(Instant::now() + STRETCH),
            began_at: Cell::new(thread_time()),
            last_absence: Cell::default(),
        }
    }

    /// Ends the stretch with a sleep, and begins another.
    pub fn rest(&self, sleep: impl FnOnce()) {
        self.count_stretch();
        sleep();
        self.ends_at.set(Instant::now() + STRETCH);
    }

    pub fn give_way(&self) {
        self.count_stretch();
        let left_at = Instant::now();
        std::thread::yield_now();
        let back_at = Instant::now();
        // A thread that is always busy takes the core for milliseconds, time after time. A cleaner
        // that is behind then needs as long for itself, or writes and uploads would crawl.
        let absence = back_at - left_at;
        let usual_absence = absence.min(self.last_absence.replace(absence));
        let length = if self.cache.is_cleaner_behind() || self.cache.owes_loan() {
            STRETCH.max(usual_absence)
        } else {
            STRETCH
        };
        self.ends_at.set(back_at + length);
    }

    fn count_stretch(&self) {
        let now = thread_time();
        let length = now - self.began_at.replace(now);
        let mut histogram = self.stretches.0.lock();
        histogram.saturating_record(length.as_micros() as u64);
    }
}

impl YieldPoint for TimeSlice<'_> {
    fn offer(&self) {
        if Instant::now() >= self.ends_at.get() {
            self.give_way();
        }
    }
}
