//! Each class's chance of a read at each age, and from that, what an item is worth.

use crate::class::{BUCKETS, GAPS, GROUPS, age_bucket, bucket_start};

const CLASSES: usize = GROUPS * GAPS;
/// With nothing known, this share of the keys that reach a bucket is taken to be read in it.
const PRIOR_CHANCE: f32 = 0.02;
/// How many keys' worth of evidence a wider estimate counts for against a narrower one.
const PRIOR_WEIGHT: f32 = 10.0;
/// Counts halve once as many stays have ended as this many times the keys that are followed.
const HALF_LIFE: f32 = 8.0;

#[derive(Clone, Copy)]
pub enum Ending {
    Read,
    /// Overwritten or deleted, so that keeping it was of no use.
    Gone,
    /// It is no longer followed, and all that is known is that it lasted this long.
    Unseen,
}

/// By age bucket and then by ending.
type Counts = Vec<[f32; 3]>;

/// By age bucket: the chances that a key which reaches it is read, and is gone.
type Chances = Vec<[f32; 2]>;

#[derive(Clone, Copy)]
struct Worth {
    hits_per_tick: f32,
    /// How long it takes to earn that.
    horizon: f32,
}

#[derive(Default)]
pub struct Model {
    /// These two are by class, and empty for a class that has not been seen.
    counts: Vec<Counts>,
    worth: Vec<Vec<Worth>>,
    /// For a class that has not been seen, by its group.
    group_worth: Vec<Vec<Worth>>,
    ended_since_learning: usize,
}

fn add(counts: &mut Counts, bucket: usize, ending: usize, weight: f32) {
    if counts.len() <= bucket {
        counts.reserve_exact(bucket + 1 - counts.len());
        counts.resize(bucket + 1, [0.0; 3]);
    }
    counts[bucket][ending] += weight;
}

fn pool<'c>(parts: impl Iterator<Item = &'c Counts>, buckets: usize) -> Counts {
    let mut sum = vec![[0.0; 3]; buckets];
    parts.for_each(|part| {
        sum.as_flattened_mut()
            .iter_mut()
            .zip(part.as_flattened())
            .for_each(|(sum, count)| *sum += count)
    });
    sum
}

impl Model {
    #[inline]
    pub fn count(&mut self, class: usize, age: u64, ending: Ending) {
        self.counts.resize_with(CLASSES, Vec::new);
        add(
            &mut self.counts[class],
            age_bucket(age),
            ending as usize,
            1.0,
        );
        self.ended_since_learning += 1;
    }

    #[inline]
    pub fn is_stale(&self, keys: usize) -> bool {
        self.ended_since_learning > (keys / 8).max(256)
    }

    /// Hits per tick, and the horizon in ticks over which they come.
    #[inline]
    pub fn worth(&self, class: usize, age: u64) -> (f64, f64) {
        let row = self
            .worth
            .get(class)
            .filter(|row| !row.is_empty())
            .or_else(|| self.group_worth.get(class / GAPS));
        match row.and_then(|row| row.get(age_bucket(age))) {
            Some(worth) => (worth.hits_per_tick.into(), worth.horizon.into()),
            // Nothing has been seen to last this long.
            None => {
                let known = row.and_then(|row| {
                    Some(f64::from(
                        row.last()?.hits_per_tick * bucket_start(row.len() - 1),
                    ))
                });
                (known.unwrap_or(1.0) / (age + 1) as f64, age as f64)
            }
        }
    }

    pub fn learn(&mut self, open_stays: impl Iterator<Item = (usize, u64)>, keys: usize) {
        let decay = (-(std::mem::take(&mut self.ended_since_learning) as f32)
            / (HALF_LIFE * keys.max(256) as f32))
            .exp2()
            .max(0.5);
        let mut counts = self.counts.clone();
        open_stays.for_each(|(class, age)| {
            add(
                &mut counts[class],
                age_bucket(age),
                Ending::Unseen as usize,
                1.0,
            )
        });
        self.counts
            .iter_mut()
            .flatten()
            .flatten()
            .for_each(|count| *count *= decay);

        let buckets = (counts.iter().map(Vec::len).max().unwrap_or(0) + 1).min(BUCKETS);
        let overall = chances(
            &pool(counts.iter(), buckets),
            &vec![[PRIOR_CHANCE, 0.0]; buckets],
        );
        self.worth.clear();
        self.group_worth.clear();
        for group in counts.chunks(GAPS) {
            let of_group = chances(&pool(group.iter(), buckets), &overall);
            self.worth.extend(group.iter().map(|own| {
                if own.is_empty() {
                    Vec::new()
                } else {
                    worth(&chances(own, &of_group))
                }
            }));
            self.group_worth.push(worth(&of_group));
        }
    }
}

/// The life-table estimate, shrunk toward a wider one. Where this population has run above or below the wider one at
/// younger ages, it is expected to go on doing so.
fn chances(counts: &Counts, wider: &Chances) -> Chances {
    let mut at_risk: f32 = counts.as_flattened().iter().sum();
    let (mut seen, mut expected) = (0.0, 0.0);
    let estimate = |(bucket, &[wide_read, wide_gone]): (usize, &[f32; 2])| {
        let [read, gone, unseen] = counts.get(bucket).copied().unwrap_or_default();
        let exposed = (at_risk - unseen / 2.0).max(0.0);
        at_risk -= read + gone + unseen;
        let trend = (seen + 1.0) / (expected + 1.0);
        (seen, expected) = (seen * 0.8 + read, expected * 0.8 + exposed * wide_read);
        let shrink =
            |count: f32, prior: f32| (count + PRIOR_WEIGHT * prior) / (exposed + PRIOR_WEIGHT);
        let read = shrink(read, (wide_read * trend).min(1.0)).clamp(1e-6, 1.0);
        [read, shrink(gone, wide_gone).min(1.0 - read)]
    };
    wider.iter().enumerate().map(estimate).collect()
}

/// For each age, the best ratio of expected hits to expected time, over all later ages at which to give up.
///
/// Going from the oldest age to the youngest, a bucket joins the runs after it for as long as they earn more than it
/// does, so each bucket is merged once.
fn worth(chances: &Chances) -> Vec<Worth> {
    /// For one key that enters it.
    struct Run {
        hits: f32,
        time: f32,
        survives: f32,
    }
    let (mut runs, mut row) = (
        Vec::<Run>::new(),
        vec![
            Worth {
                hits_per_tick: 0.0,
                horizon: 0.0
            };
            chances.len()
        ],
    );
    for (bucket, &[read, gone]) in chances.iter().enumerate().rev() {
        let width = bucket_start(bucket + 1) - bucket_start(bucket);
        let extend = |run: &mut Run, next: &Run| {
            let better = next.hits * run.time > run.hits * next.time;
            if better {
                *run = Run {
                    hits: run.hits + run.survives * next.hits,
                    time: run.time + run.survives * next.time,
                    survives: run.survives * next.survives,
                };
            }
            better
        };
        let mut run = Run {
            hits: read,
            time: width * (1.0 - (read + gone) / 2.0),
            survives: 1.0 - read - gone,
        };
        while runs.last().is_some_and(|next| extend(&mut run, next)) {
            runs.pop();
        }
        row[bucket] = Worth {
            hits_per_tick: run.hits / run.time,
            horizon: run.time,
        };
        runs.push(run);
    }
    row
}
