//! Enters the beginnings and ends of one tenant's intervals in its life tables, and lets them fade.

use super::grid::Grid;
use super::interval::ReuseInterval;
use super::life_table::Ending;
use super::profile::{Kind, Profile};

/// Evidence of an age halves in this many times that age, or this many times the usual age of the
/// tenant's items if that is longer. So a periodic job is remembered for several periods.
const HALF_LIFE_IN_AGES: f64 = 8.0;
/// However long nobody looked, what came in since then keeps this share of its weight.
const LEAST_LEFT_AFTER_FADING: f64 = 0.5;

/// The time that the evidence covers, counting what has faded as less.
#[derive(Clone, Copy, Default)]
pub struct Window {
    pub seconds: f64,
    pub reads: f64,
    /// The reads as scaled up from the sample. A few hot keys can put this far from the true
    /// count, but it is the figure that forecasts of hits agree with.
    pub sampled_reads: f64,
}

/// What the intervals have shown.
pub struct Evidence {
    pub grid: Grid,
    /// By class.
    pub profiles: Vec<Profile>,
    pub window: Window,
}

impl Evidence {
    pub fn profile(&mut self, class: u8) -> &mut Profile {
        let class = usize::from(class);
        while self.profiles.len() <= class {
            self.profiles.push(Profile::new(self.grid));
        }
        &mut self.profiles[class]
    }

    fn kind_of(&mut self, interval: &ReuseInterval) -> &mut Kind {
        self.profile(interval.class).kind(interval.kind)
    }

    pub fn begin(&mut self, interval: &ReuseInterval, stands_for: f64) {
        self.kind_of(interval).count_arrivals(
            stands_for,
            interval.size.into(),
            interval.cost.into(),
        );
    }

    /// Counts the buckets that an interval has lived through since it was last looked at.
    fn age(&mut self, interval: &mut ReuseInterval, now_micros: u64) {
        let known = usize::from(interval.bucket);
        let reached = self
            .grid
            .bucket_of(now_micros.saturating_sub(interval.began_micros));
        if reached > known {
            self.kind_of(interval)
                .lives
                .count_survival(known..reached, interval.size.into());
            interval.bucket = reached as u16;
        }
    }

    /// What an interval counts for in the bucket that it is partway through.
    fn partial_bytes(&self, interval: &ReuseInterval, now_micros: u64) -> f64 {
        let age_micros = now_micros.saturating_sub(interval.began_micros);
        f64::from(interval.size) * self.grid.part_of_bucket(age_micros, interval.bucket.into())
    }

    pub fn count_open(&mut self, interval: &mut ReuseInterval, now_micros: u64) {
        self.age(interval, now_micros);
        let bytes = self.partial_bytes(interval, now_micros);
        self.kind_of(interval)
            .lives
            .count_open(interval.bucket.into(), bytes);
    }

    /// Counts an interval that leaves the sample before its end.
    pub fn censor(&mut self, mut interval: ReuseInterval, now_micros: u64) {
        self.age(&mut interval, now_micros);
        let bytes = self.partial_bytes(&interval, now_micros);
        let bucket = usize::from(interval.bucket);
        self.kind_of(&interval)
            .lives
            .count_survival(bucket..bucket + 1, bytes);
    }

    pub fn end(&mut self, mut interval: ReuseInterval, now_micros: u64, ending: Ending) {
        let ended_micros = now_micros.min(interval.expiry_micros());
        self.age(&mut interval, ended_micros);
        self.kind_of(&interval).lives.count_ending(
            interval.bucket.into(),
            ending,
            1.0,
            interval.size.into(),
        );
    }

    /// Returns the share of the window that is left.
    pub fn fade(&mut self, elapsed_seconds: f64, usual_age_seconds: f64) -> f64 {
        let buckets = self
            .profiles
            .iter()
            .map(Profile::buckets)
            .max()
            .unwrap_or(0)
            + 1;
        let factor = |bucket: usize| {
            let age = self.grid.end_seconds(bucket).max(usual_age_seconds);
            (-elapsed_seconds / (HALF_LIFE_IN_AGES * age))
                .exp2()
                .max(LEAST_LEFT_AFTER_FADING)
        };
        let factors: Vec<f64> = (0..buckets).map(factor).collect();
        debug_assert!(
            factors
                .iter()
                .all(|factor| (LEAST_LEFT_AFTER_FADING..=1.0).contains(factor))
        );
        self.window.seconds *= factors[0];
        self.window.reads *= factors[0];
        self.window.sampled_reads *= factors[0];
        for profile in &mut self.profiles {
            profile.fade(&factors);
        }
        factors[0]
    }
}
