//! From how intervals have ended to the chance of a read at each age, as an actuary's life table does.

use super::class::age_bucket;

/// With nothing known, this share of the intervals that reach a bucket is taken to be read in it.
const PRIOR_CHANCE: f32 = 0.02;
/// The estimate for a wider population counts as much as this many intervals of a narrower one.
const PRIOR_INTERVALS: f32 = 30.0;
/// No read is ruled out, so that an item's cost and size always count in its rank.
const LEAST_READ_CHANCE: f32 = 1e-6;
/// The share of the evidence for a [`Trend`] that is carried from one bucket to the next.
const TREND_KEPT: f32 = 0.8;

/// How an interval ended.
#[derive(Clone, Copy)]
pub enum Ending {
    Read,
    /// Overwritten or deleted, so that keeping it was of no use.
    Gone,
    /// Its end was not seen. All that is known is that it lasted this long (it is *censored*).
    Unseen,
    /// It has not ended yet. This is like `Unseen`, but counts only until the next fading.
    NotYet,
}

/// What becomes of an interval that reaches a bucket. If it is neither read nor gone, it goes on.
#[derive(Clone, Copy)]
pub struct Chance {
    pub read: f32,
    pub gone: f32,
}

impl Chance {
    pub const GUESS: Self = Self {
        read: PRIOR_CHANCE,
        gone: 0.0,
    };
}

/// Intervals by the age bucket in which they ended, and then in the order of [`Ending`]. It reaches
/// only as far as the oldest, since the tenant is charged for a policy's memory.
#[derive(Clone, Default)]
pub struct LifeTable(Vec<[f32; 4]>);

impl LifeTable {
    pub fn buckets(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn count(&mut self, age: u64, ending: Ending) {
        let bucket = age_bucket(age);
        self.reach(bucket + 1);
        self.0[bucket][ending as usize] += 1.0;
    }

    #[inline]
    fn reach(&mut self, buckets: usize) {
        if self.0.len() < buckets {
            self.0.reserve_exact(buckets - self.0.len());
            self.0.resize(buckets, [0.0; 4]);
        }
    }

    pub fn add(&mut self, other: &Self) {
        self.reach(other.buckets());
        let sums = self.0.as_flattened_mut();
        for (sum, count) in sums.iter_mut().zip(other.0.as_flattened()) {
            *sum += count;
        }
    }

    /// Keeps this share of the intervals that have ended, and forgets those that have not.
    pub fn fade(&mut self, kept: f32) {
        for [read, gone, unseen, not_yet] in &mut self.0 {
            *read *= kept;
            *gone *= kept;
            *unseen *= kept;
            *not_yet = 0.0;
        }
    }

    /// The chances in each bucket: what this table shows, drawn toward those of a `wider`
    /// population where it shows little.
    pub fn chances(&self, wider: &[Chance]) -> Vec<Chance> {
        let mut chances = Vec::with_capacity(wider.len());
        let mut trend = Trend::default();
        // The intervals that reach the bucket. All of them reach the first.
        let mut reaching: f32 = self.0.as_flattened().iter().sum();
        for (bucket, wide) in wider.iter().enumerate() {
            let [read, gone, unseen, not_yet] = self.0.get(bucket).copied().unwrap_or_default();
            // One that went out of sight here was watched for half of the bucket, on average.
            let out_of_sight = unseen + not_yet;
            let watched = (reaching - out_of_sight / 2.0).max(0.0);
            let blend = |seen: f32, prior: f32| {
                (seen + PRIOR_INTERVALS * prior) / (watched + PRIOR_INTERVALS)
            };

            let read_prior = (wide.read * trend.factor()).min(1.0);
            let read_chance = blend(read, read_prior).clamp(LEAST_READ_CHANCE, 1.0);
            chances.push(Chance {
                read: read_chance,
                gone: blend(gone, wide.gone).min(1.0 - read_chance),
            });

            trend.record(read, watched * wide.read);
            reaching -= read + gone + out_of_sight;
        }
        chances
    }
}

/// How a population's reads have compared with a wider one's in the last few buckets. If it has run
/// above or below the wider one at younger ages, it is expected to go on doing so.
#[derive(Default)]
struct Trend {
    seen_reads: f32,
    expected_reads: f32,
}

impl Trend {
    /// Near 1 while there is little evidence.
    fn factor(&self) -> f32 {
        (self.seen_reads + 1.0) / (self.expected_reads + 1.0)
    }

    fn record(&mut self, seen_reads: f32, expected_reads: f32) {
        self.seen_reads = self.seen_reads * TREND_KEPT + seen_reads;
        self.expected_reads = self.expected_reads * TREND_KEPT + expected_reads;
    }
}
