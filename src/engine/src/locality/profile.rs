//! What has been learned of one partition: how its items are used, and how its policy ranks them.

use super::Curve;
use super::grid::Grid;
use super::life_table::{Ending, LifeTable, Typical};

/// An age at which no more than this many bytes were seen, after fading, counts as not seen.
const LEAST_SEEN_BYTES: f32 = 1.0;
/// A curve from before a restart counts as much as this many sampled intervals.
const RESUMED_INTERVALS: f64 = 2000.0;

/// An item that was found in the cache, standing for `weight` bytes of items like it.
#[derive(Clone, Copy, Debug)]
pub struct Resident {
    pub weight: f64,
    /// Since it was last read or written.
    pub age_micros: u64,
    pub reads: u32,
    pub size: u32,
    pub cost: u32,
}

/// An item's *depth* is the bytes that its policy would rather keep. It is the size of the
/// smallest cache that would hold it now.
#[derive(Clone, Copy, Default)]
struct Depth {
    mean_bytes: f32,
    seen_bytes: f32,
}

impl Depth {
    fn add(&mut self, depth: f32, weight: f32) {
        self.seen_bytes += weight;
        self.mean_bytes += (depth - self.mean_bytes) * weight / self.seen_bytes;
    }
}

/// The intervals that began in the window, sampled or not.
#[derive(Clone, Copy, Default)]
pub(super) struct Arrivals {
    pub items: f64,
    pub bytes: f64,
    /// Of a miss on each.
    pub cost: f64,
}

#[derive(Default)]
pub(super) struct Kind {
    pub lives: LifeTable,
    pub arrivals: Arrivals,
    /// By age bucket.
    depths: Vec<Depth>,
}

impl Kind {
    /// Counts the start of `intervals` that are alike.
    pub fn count_arrivals(&mut self, intervals: f64, size: f64, cost: f64) {
        self.arrivals.items += intervals;
        self.arrivals.bytes += size * intervals;
        self.arrivals.cost += cost * intervals;
    }

    pub fn typical(&self) -> Typical {
        let Arrivals { items, bytes, cost } = self.arrivals;
        let items = items.max(f64::MIN_POSITIVE);
        Typical {
            size: (bytes / items).max(1.0),
            cost: (cost / items).max(1.0),
        }
    }

    /// The usual depth of items at this age, if any have been seen.
    pub fn depth(&self, bucket: usize) -> Option<f64> {
        let depth = self.depths.get(bucket)?;
        (depth.seen_bytes > LEAST_SEEN_BYTES).then_some(depth.mean_bytes.into())
    }
}

pub struct Profile {
    pub(super) grid: Grid,
    /// By number. Most partitions have only a few.
    pub(super) kinds: Vec<Option<Box<Kind>>>,
}

impl Profile {
    pub(super) fn new(grid: Grid) -> Self {
        Self {
            grid,
            kinds: Vec::new(),
        }
    }

    pub(super) fn kind(&mut self, number: u8) -> &mut Kind {
        let number = usize::from(number);
        if self.kinds.len() <= number {
            self.kinds.resize_with(number + 1, || None);
        }
        self.kinds[number].get_or_insert_default()
    }

    pub(super) fn heap_bytes(&self) -> usize {
        let of_kind = |kind: &Kind| {
            size_of::<Kind>()
                + kind.lives.heap_bytes()
                + kind.depths.capacity() * size_of::<Depth>()
        };
        self.kinds.iter().flatten().map(|kind| of_kind(kind)).sum()
    }

    /// How many buckets of ages intervals have reached.
    pub(super) fn buckets(&self) -> usize {
        self.kinds
            .iter()
            .flatten()
            .map(|kind| kind.lives.buckets())
            .max()
            .unwrap_or(0)
    }

    pub(super) fn forget_open_intervals(&mut self) {
        for kind in self.kinds.iter_mut().flatten() {
            kind.lives.forget_open();
        }
    }

    /// Takes a sample of the partition in its policy's order, the last to be evicted first.
    pub fn learn_order(&mut self, residents: &[Resident]) {
        let mut bytes_above = 0.0;
        for resident in residents {
            let bucket = self.grid.bucket_of(resident.age_micros);
            let depths = &mut self
                .kind(self.grid.kind_of(resident.reads, resident.size))
                .depths;
            if depths.len() <= bucket {
                depths.reserve_exact(bucket + 1 - depths.len());
                depths.resize(bucket + 1, Depth::default());
            }
            let weight = resident.weight.max(1.0) as f32;
            depths[bucket].add(bytes_above + weight / 2.0, weight);
            bytes_above += weight;
        }
    }

    /// For a change of policy.
    pub(super) fn forget_order(&mut self) {
        for kind in self.kinds.iter_mut().flatten() {
            kind.depths = Vec::new();
        }
    }

    /// Multiplies the evidence at each age by its factor. The first is that of the whole window.
    pub(super) fn fade(&mut self, factors: &[f64]) {
        let of_window = factors[0];
        for kind in self.kinds.iter_mut().flatten() {
            kind.arrivals.items *= of_window;
            kind.arrivals.bytes *= of_window;
            kind.arrivals.cost *= of_window;
            kind.lives.fade(factors);
            for (bucket, depth) in kind.depths.iter_mut().enumerate() {
                // The cache can hold items that are older than any sampled interval.
                let factor = factors[bucket.min(factors.len() - 1)];
                depth.seen_bytes *= factor as f32;
            }
        }
    }

    /// Fills the tables with the intervals that would give this LRU curve, whose times are in seconds
    /// and whose misses and cost are per second. Returns the seconds of traffic that this is.
    pub(super) fn resume(&mut self, curve: &Curve) -> f64 {
        let last = curve.points().last().copied().unwrap_or_default();
        let size = (last.bytes / last.items.max(1.0)).max(1.0);
        let buckets = self.grid.bucket_of((last.time * 1e6) as u64) + 1;
        let at_start_of = |bucket: usize| curve.at_time(self.grid.start_seconds(bucket));

        // A curve's size grows at the rate of the intervals that outlast its eviction time. Going
        // from the oldest age to the youngest, those that are read on the way join them.
        let mut rows = Vec::with_capacity(buckets);
        let mut surviving = 0.0f64;
        for bucket in (0..buckets).rev() {
            let from = at_start_of(bucket);
            let to = at_start_of(bucket + 1);
            let read = (from.misses - to.misses).max(0.0);
            let passing = (to.bytes - from.bytes) / size / self.grid.width_seconds(bucket);
            let gone = (passing - read - surviving).max(0.0);
            // A saved curve's cost can fall where its misses do not.
            let cost = if read.is_normal() {
                (from.cost - to.cost).max(0.0) / read
            } else {
                0.0
            };
            rows.push((bucket, surviving, read, gone, cost));
            surviving += read + gone;
        }
        let intervals_per_second = surviving;
        if !intervals_per_second.is_normal() {
            return 0.0;
        }
        let seconds = RESUMED_INTERVALS / intervals_per_second;
        // The curve does not tell kinds apart, so each of its size gets an equal share.
        let kinds = self.grid.kinds_of_size(size as u32);
        let share = seconds / kinds.len() as f64;
        for number in kinds {
            let kind = self.kind(number);
            kind.count_arrivals(intervals_per_second * share, size, 1.0);
            let lives = &mut kind.lives;
            for &(bucket, surviving, read, gone, cost) in &rows {
                lives.count_survival(bucket..bucket + 1, surviving * share * size);
                lives.count_ending(
                    bucket,
                    Ending::Read { cost },
                    read * share,
                    read * share * size,
                );
                lives.count_ending(bucket, Ending::Gone, gone * share, gone * share * size);
            }
        }
        seconds
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::locality::Point;

    #[test]
    fn a_resumed_curve_whose_cost_falls_alone_gives_finite_odds() {
        let point = |time: f64, cost| Point {
            time,
            items: time * 100.0,
            bytes: time * 1e4,
            misses: 50.0,
            cost,
        };
        let mut profile = Profile::new(Grid::for_sample(1000));
        assert!(profile.resume(&Curve::new(vec![point(0.0, 1e6), point(1.0, 0.0)])) > 0.0);
        for kind in profile.kinds.iter().flatten() {
            let odds = kind.lives.observed_odds(profile.grid, profile.buckets());
            assert!(odds.iter().all(|odds| odds.cost.is_finite()));
        }
    }
}
