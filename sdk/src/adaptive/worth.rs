//! From the chance of a read at each age to the hits that an item can expect for each tick.

use super::class::{age_bucket, bucket_start};
use super::life_table::Chance;

/// For an age that no interval has been seen to reach.
const UNKNOWN_FLASH_CHANCE: f32 = 0.1;

/// What an item can be expected to earn, if it is kept for as long as pays best.
pub struct Prospect {
    pub hits_per_tick: f64,
    /// How long it is expected to be held to earn that.
    pub ticks: f64,
    /// That it would be read while on flash, if it went there now.
    pub flash_chance: f64,
}

/// A [`Prospect`] as the tables store it, in half the room.
#[derive(Clone, Copy, Default)]
pub struct Worth {
    hits_per_tick: f32,
    ticks: f32,
    flash_chance: f32,
}

/// Looks up an item that was last accessed `age` ticks ago in a result of [`worth_by_age`].
#[inline]
pub fn prospect_at(row: &[Worth], age: u64) -> Prospect {
    if let Some(worth) = row.get(age_bucket(age)) {
        return Prospect {
            hits_per_tick: worth.hits_per_tick.into(),
            ticks: worth.ticks.into(),
            flash_chance: worth.flash_chance.into(),
        };
    }
    // No interval has been seen to last this long. Let the worth go on falling from the oldest age
    // that is known, in inverse proportion to the age.
    let scale = match row.last() {
        Some(oldest) => f64::from(oldest.hits_per_tick * bucket_start(row.len() - 1)),
        None => 1.0,
    };
    Prospect {
        hits_per_tick: scale / (age + 1) as f64,
        ticks: age as f64,
        flash_chance: UNKNOWN_FLASH_CHANCE.into(),
    }
}

/// For each age, the best ratio of expected hits to expected time, over all later ages at which
/// the item might be given up. So an item in a loop is worth keeping through the quiet ages that
/// come before its read.
///
/// Going from the oldest age to the youngest, a bucket takes in the runs after it for as long as
/// they earn more than it does. Each run is taken in only once, so the time is linear.
pub fn worth_by_age(chances: &[Chance], lap_ticks: Option<u64>) -> Vec<Worth> {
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
            flash_chance: lap_ticks
                .map_or(0.0, |lap_ticks| chance_within(chances, bucket, lap_ticks)),
        };
        later_runs.push(run);
    }
    row
}

/// That an interval which has reached `bucket` ends in a read within `ticks` more.
fn chance_within(chances: &[Chance], bucket: usize, ticks: u64) -> f32 {
    let last = age_bucket((bucket_start(bucket) as u64).saturating_add(ticks));
    let mut read = 0.0;
    let mut survives = 1.0;
    for chance in chances.iter().take(last + 1).skip(bucket) {
        read += survives * chance.read;
        survives *= 1.0 - chance.read - chance.gone;
    }
    read
}

/// What to expect of one interval that enters a run of neighbouring buckets.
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
