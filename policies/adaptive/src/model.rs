//! From how stays have ended to what an item is worth, in three steps:
//!
//! 1. [`Model::count`] counts each stay that ends, by class, age bucket and ending.
//! 2. [`chances`] turns counts into the chance of a read in each bucket, as a life table does. Many
//!    classes have few stays, so a class leans on its read group, that group on all keys, and all
//!    keys on a fixed guess.
//! 3. [`worth_by_age`] turns those chances into hits per tick.
//!
//! [`Model::learn`] runs the last two now and then, so that ranking an item is only a look-up.
//!
//! The tenant is charged for a policy's memory, so the tables are of `f32`, and reach only as far
//! as the oldest stay that has been seen.

use crate::class::{BUCKETS, CLASSES, GAP_BANDS, age_bucket, bucket_start};

/// With nothing known, this share of the stays that reach a bucket is taken to be read in it.
const PRIOR_CHANCE: f32 = 0.02;
/// The estimate for a wider population counts as much as this many stays of a narrower one.
const PRIOR_STAYS: f32 = 10.0;
/// No read is ruled out, so that an item's cost and size always count in its rank.
const LEAST_READ_CHANCE: f32 = 1e-6;
/// The share of the evidence for a [`Trend`] that is carried from one bucket to the next.
const TREND_KEPT: f32 = 0.8;

/// Counts halve once this many stays have ended for each tracked key, so that the model follows a
/// workload that changes.
const HALF_LIFE_STAYS_PER_KEY: f32 = 8.0;
/// With fewer tracked keys than this, counts fade no faster.
const LEAST_KEYS_FOR_HALF_LIFE: usize = 256;
/// However long it has been since the model last learned, this share of its counts is kept.
const LEAST_KEPT: f32 = 0.5;

/// Learning visits every tracked key, so it waits until one stay has ended for this many of them.
const KEYS_PER_STAY_BEFORE_LEARNING: usize = 8;
/// It also visits every class, so it waits for this many stays in any case.
const LEAST_STAYS_BEFORE_LEARNING: usize = 256;

/// The time from one access of a key until the next, or until now.
#[derive(Clone, Copy)]
pub struct Stay {
    pub class: usize,
    /// In ticks.
    pub age: u64,
}

/// How a stay ended.
#[derive(Clone, Copy)]
pub enum Ending {
    Read,
    /// Overwritten or deleted, so that keeping it was of no use.
    Gone,
    /// Its end was not seen. All that is known is that it lasted this long (it is *censored*).
    Unseen,
}

/// Stays by the age bucket in which they ended, and then in the order of [`Ending`].
type Counts = Vec<[f32; 3]>;

/// What becomes of a stay that reaches a bucket. If it is neither read nor gone, it goes on.
#[derive(Clone, Copy)]
struct Chance {
    read: f32,
    gone: f32,
}

/// What an item can be expected to earn, if it is kept for as long as pays best.
pub struct Prospect {
    pub hits_per_tick: f64,
    /// How long it is expected to be held to earn that.
    pub ticks: f64,
}

/// A [`Prospect`] as the tables store it, in half the room.
#[derive(Clone, Copy, Default)]
struct Worth {
    hits_per_tick: f32,
    ticks: f32,
}

#[derive(Default)]
pub struct Model {
    /// By class. Empty for a class that has not been seen.
    counts: Vec<Counts>,
    /// By class and then by age bucket. Empty for a class that has not been seen.
    class_worth: Vec<Vec<Worth>>,
    /// By read group and then by age bucket. It stands in for such a class.
    group_worth: Vec<Vec<Worth>>,
    ended_since_learning: usize,
}

impl Model {
    #[inline]
    pub fn count(&mut self, stay: Stay, ending: Ending) {
        self.counts.resize_with(CLASSES, Vec::new);
        count_one(&mut self.counts[stay.class], stay.age, ending);
        self.ended_since_learning += 1;
    }

    /// Whether enough stays have ended that it is time to [`learn`](Self::learn).
    #[inline]
    pub fn is_stale(&self, tracked_keys: usize) -> bool {
        let enough = tracked_keys / KEYS_PER_STAY_BEFORE_LEARNING;
        self.ended_since_learning > enough.max(LEAST_STAYS_BEFORE_LEARNING)
    }

    /// For an item of `class` that was last accessed `age` ticks ago.
    #[inline]
    pub fn prospect(&self, class: usize, age: u64) -> Prospect {
        let row = self.worth_of(class);
        if let Some(worth) = row.get(age_bucket(age)) {
            return Prospect {
                hits_per_tick: worth.hits_per_tick.into(),
                ticks: worth.ticks.into(),
            };
        }
        // No stay has been seen to last this long. Let the worth go on falling from the oldest age
        // that is known, in inverse proportion to the age.
        let scale = match row.last() {
            Some(oldest) => f64::from(oldest.hits_per_tick * bucket_start(row.len() - 1)),
            None => 1.0,
        };
        Prospect {
            hits_per_tick: scale / (age + 1) as f64,
            ticks: age as f64,
        }
    }

    /// By age bucket. Empty until the model has first learned.
    #[inline]
    fn worth_of(&self, class: usize) -> &[Worth] {
        if let Some(row) = self.class_worth.get(class)
            && !row.is_empty()
        {
            return row;
        }
        let group = class / GAP_BANDS;
        self.group_worth.get(group).map_or(&[], Vec::as_slice)
    }

    /// Works out every class's worth anew. Call it only when the model is stale: some stay has
    /// been counted by then, so `counts` has a row for each class.
    pub fn learn(&mut self, open_stays: impl Iterator<Item = Stay>, tracked_keys: usize) {
        // Without the stays that are still open, short stays would seem commoner than they are.
        // They go into a copy, since each is counted for good when it ends.
        let mut counts = self.counts.clone();
        for stay in open_stays {
            count_one(&mut counts[stay.class], stay.age, Ending::Unseen);
        }
        self.fade(tracked_keys);

        let longest_row = counts.iter().map(Vec::len).max().unwrap_or(0);
        let buckets = (longest_row + 1).min(BUCKETS);
        let guess = Chance {
            read: PRIOR_CHANCE,
            gone: 0.0,
        };
        let of_all = chances(&pool(&counts, buckets), &vec![guess; buckets]);

        self.class_worth.clear();
        self.group_worth.clear();
        for group in counts.chunks(GAP_BANDS) {
            let of_group = chances(&pool(group, buckets), &of_all);
            self.class_worth.extend(group.iter().map(|class| {
                if class.is_empty() {
                    Vec::new()
                } else {
                    worth_by_age(&chances(class, &of_group))
                }
            }));
            self.group_worth.push(worth_by_age(&of_group));
        }
    }

    /// Fades the counts for the stays that have ended since the last time.
    fn fade(&mut self, tracked_keys: usize) {
        let ended = std::mem::take(&mut self.ended_since_learning) as f32;
        let half_life = HALF_LIFE_STAYS_PER_KEY * tracked_keys.max(LEAST_KEYS_FOR_HALF_LIFE) as f32;
        let kept = (-ended / half_life).exp2().max(LEAST_KEPT);
        for count in self.counts.iter_mut().flatten().flatten() {
            *count *= kept;
        }
    }
}

#[inline]
fn count_one(counts: &mut Counts, age: u64, ending: Ending) {
    let bucket = age_bucket(age);
    if counts.len() <= bucket {
        counts.reserve_exact(bucket + 1 - counts.len());
        counts.resize(bucket + 1, [0.0; 3]);
    }
    counts[bucket][ending as usize] += 1.0;
}

/// Adds up the counts of several classes.
fn pool(classes: &[Counts], buckets: usize) -> Counts {
    let mut pooled = vec![[0.0; 3]; buckets];
    for class in classes {
        let sums = pooled.as_flattened_mut();
        for (sum, count) in sums.iter_mut().zip(class.as_flattened()) {
            *sum += count;
        }
    }
    pooled
}

/// The chances in each bucket: what `counts` show, drawn toward those of a `wider` population where
/// they show little.
fn chances(counts: &Counts, wider: &[Chance]) -> Vec<Chance> {
    let mut chances = Vec::with_capacity(wider.len());
    let mut trend = Trend::default();
    // The stays that reach the bucket. All of them reach the first.
    let mut reaching: f32 = counts.as_flattened().iter().sum();
    for (bucket, wide) in wider.iter().enumerate() {
        let [read, gone, unseen] = counts.get(bucket).copied().unwrap_or_default();
        // One that went out of sight here was watched for half of the bucket, on average.
        let watched = (reaching - unseen / 2.0).max(0.0);
        let blend = |seen: f32, prior: f32| (seen + PRIOR_STAYS * prior) / (watched + PRIOR_STAYS);

        let read_prior = (wide.read * trend.factor()).min(1.0);
        let read_chance = blend(read, read_prior).clamp(LEAST_READ_CHANCE, 1.0);
        chances.push(Chance {
            read: read_chance,
            gone: blend(gone, wide.gone).min(1.0 - read_chance),
        });

        trend.record(read, watched * wide.read);
        reaching -= read + gone + unseen;
    }
    chances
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

/// For each age, the best ratio of expected hits to expected time, over all later ages at which
/// the item might be given up. So an item in a loop is worth keeping through the quiet ages that
/// come before its read.
///
/// Going from the oldest age to the youngest, a bucket takes in the runs after it for as long as
/// they earn more than it does. Each run is taken in only once, so the time is linear.
fn worth_by_age(chances: &[Chance]) -> Vec<Worth> {
    let mut row = vec![Worth::default(); chances.len()];
    // These cover all the older buckets. The last is the youngest, and earns the most.
    let mut later_runs: Vec<Run> = Vec::new();
    for (bucket, &chance) in chances.iter().enumerate().rev() {
        let mut run = Run::of_bucket(bucket, chance);
        while let Some(next) = later_runs.last()
            && next.earns_more_than(&run)
        {
            run = run.followed_by(next);
            later_runs.pop();
        }
        row[bucket] = Worth {
            hits_per_tick: run.hits / run.ticks,
            ticks: run.ticks,
        };
        later_runs.push(run);
    }
    row
}

/// What to expect of one stay that enters a run of neighbouring buckets.
struct Run {
    hits: f32,
    /// How long it is held there.
    ticks: f32,
    /// The chance that it comes out at the far end.
    survives: f32,
}

impl Run {
    fn of_bucket(bucket: usize, Chance { read, gone }: Chance) -> Self {
        let width = bucket_start(bucket + 1) - bucket_start(bucket);
        Self {
            hits: read,
            // Those that end here do so halfway through, on average.
            ticks: width * (1.0 - (read + gone) / 2.0),
            survives: 1.0 - read - gone,
        }
    }

    /// Compares hits per tick, with no division.
    fn earns_more_than(&self, other: &Self) -> bool {
        self.hits * other.ticks > other.hits * self.ticks
    }

    fn followed_by(&self, next: &Self) -> Self {
        Self {
            hits: self.hits + self.survives * next.hits,
            ticks: self.ticks + self.survives * next.ticks,
            survives: self.survives * next.survives,
        }
    }
}
