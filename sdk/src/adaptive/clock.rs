//! Chooses whether ages are measured in requests or in real time.
//!
//! A job that runs every minute is regular in real time, however busy the tenant is meanwhile. But
//! when all traffic slows down for the night, keys still come back after as many requests as by
//! day. So the times between reads are counted both ways, and the clock wins by which they are more
//! regular.

use crate::seconds_since;

use super::class::{BUCKETS, age_bucket};

/// The clock changes only for a gain of this many bits a read, so that it seldom does.
const LEAST_GAIN_BITS: f32 = 0.03;
/// Each choice leaves this share of the counts.
const KEPT: f32 = 0.98;
/// Real time is too rough to measure less than this.
const LEAST_SECONDS: f64 = 2.0;
/// For counting in buckets, a second is this many ticks. Any number would do.
const NOMINAL_TICKS_PER_SECOND: f64 = 1000.0;
/// The first choice waits for this many reads.
const LEAST_READS: f32 = 256.0;

/// Reads by the bucket of their age in ticks, and in real time.
type Counts = [[f32; 2]; BUCKETS];

#[derive(Default)]
pub struct Clock {
    /// Set while real time is in use. Real time is then given as ticks at this rate, so that what
    /// was learned by the other clock still roughly holds.
    ticks_per_second: Option<f64>,
    /// By the slot of the family.
    reads: Vec<Option<Box<Counts>>>,
    /// The sums of the ages of those reads, which give the usual rate.
    ticks: f64,
    seconds: f64,
}

impl Clock {
    /// The time from the tick `start` to the tick `end`.
    #[inline]
    pub fn between(&self, start: u64, end: u64) -> u64 {
        match self.ticks_per_second {
            Some(rate) => ((seconds_since(start) - seconds_since(end)) * rate) as u64,
            None => end.saturating_sub(start),
        }
    }

    /// The time from a tick until the present batch, whose tick is `now`.
    #[inline]
    pub fn since(&self, start: u64, now: u64) -> u64 {
        match self.ticks_per_second {
            Some(rate) => (seconds_since(start) * rate) as u64,
            None => now.saturating_sub(start),
        }
    }

    /// How far this clock moves in a second, if the tenant has so many requests a second.
    #[inline]
    pub fn pace(&self, requests_per_second: f64) -> f64 {
        self.ticks_per_second.unwrap_or(requests_per_second)
    }

    /// Counts a read at the tick `end`, of a key that was last accessed at `start`.
    pub fn count_read(&mut self, family: usize, start: u64, end: u64) {
        let seconds = seconds_since(start) - seconds_since(end);
        if seconds < LEAST_SECONDS {
            return;
        }
        let ticks = end.saturating_sub(start);
        if self.reads.len() <= family {
            self.reads.resize(family + 1, None);
        }
        let counts = self.reads[family].get_or_insert_with(|| Box::new([[0.0; 2]; BUCKETS]));
        counts[age_bucket(ticks)][0] += 1.0;
        counts[age_bucket((seconds * NOMINAL_TICKS_PER_SECOND) as u64)][1] += 1.0;
        self.ticks += ticks as f64;
        self.seconds += seconds;
    }

    /// Changes to the other clock, if that is clearly the better one.
    pub fn choose(&mut self) {
        let mut reads = 0.0;
        let mut bits_saved_by_real_time = 0.0;
        for counts in self.reads.iter_mut().flatten() {
            for [in_ticks, in_real_time] in counts.iter_mut() {
                // The entropies of the two spreads, less the term that they have in common.
                bits_saved_by_real_time += times_its_log(*in_real_time) - times_its_log(*in_ticks);
                reads += *in_ticks;
                *in_ticks *= KEPT;
                *in_real_time *= KEPT;
            }
        }
        if reads >= LEAST_READS {
            let gain = bits_saved_by_real_time / reads;
            if gain < -LEAST_GAIN_BITS {
                self.ticks_per_second = None;
            } else if gain > LEAST_GAIN_BITS && self.ticks_per_second.is_none() {
                self.ticks_per_second = Some(self.ticks / self.seconds);
            }
        }
        self.ticks *= f64::from(KEPT);
        self.seconds *= f64::from(KEPT);
    }
}

fn times_its_log(count: f32) -> f32 {
    if count > 1.0 {
        count * count.log2()
    } else {
        0.0
    }
}
