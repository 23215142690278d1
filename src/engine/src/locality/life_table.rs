//! How the intervals of one kind of item end, by age: an actuary's life table.
//!
//! An interval that is still open, or that the sample has dropped, says only that it lasted this long
//! (it is *censored*). It counts in its last bucket for the part that it has lived through.

use super::grid::Grid;

/// Of an age that no interval has reached yet, assume what an LRU cache does: that a read grows less
/// likely with time. This is the chance of one while the age grows by a factor of e. Without it,
/// a new tenant that loops over its keys has twice the misses.
const UNEXPLORED_READ_CHANCE: f64 = 0.25;
/// Reads at one age hint at reads a little later, since a periodic job is not always punctual.
/// This share of the hint is left when the age has doubled. It saves up to 4% of a mix's misses.
const HINT_LEFT_AFTER_DOUBLING: f64 = 0.1;
/// All that is assumed counts as much as this many sampled intervals.
const ASSUMED_INTERVALS: f64 = 0.5;
/// The oldest bucket may have had a single interval, whose read would stand for all that are to come.
/// What was observed there counts only from this many reads on.
const LEAST_READS_AT_OLDEST_AGE: f64 = 8.0;

/// How an interval ended.
#[derive(Clone, Copy, Debug)]
pub enum Ending {
    /// A miss would have cost this many microseconds.
    Read { cost: f64 },
    /// Overwritten, deleted or expired, so that keeping the item was of no use.
    Gone,
}

/// The sampled intervals that have been through one bucket of ages.
#[derive(Clone, Copy, Default)]
struct Cell {
    survived_bytes: f64,
    /// Of the intervals that are in this bucket now. Counted anew each time, so it does not fade.
    open_bytes: f64,
    read_bytes: f64,
    gone_bytes: f64,
    hits: f64,
    cost: f64,
}

/// What becomes of a byte that reaches a bucket of ages.
#[derive(Clone, Copy, Debug, Default)]
pub struct Odds {
    /// The chance that its item is read there, and the chance that it reaches the next bucket.
    pub read: f64,
    pub survives: f64,
    /// How long it is held there.
    pub seconds: f64,
    /// The hits that it earns there, and the microseconds that they save.
    pub hits: f64,
    pub cost: f64,
}

/// The item to assume where none has been seen.
#[derive(Clone, Copy)]
pub struct Typical {
    pub size: f64,
    pub cost: f64,
}

#[derive(Default)]
pub struct LifeTable {
    cells: Vec<Cell>,
}

impl LifeTable {
    pub fn buckets(&self) -> usize {
        self.cells.len()
    }

    pub fn heap_bytes(&self) -> usize {
        self.cells.capacity() * size_of::<Cell>()
    }

    fn grow_to(&mut self, buckets: usize) {
        if self.cells.len() < buckets {
            self.cells.reserve_exact(buckets - self.cells.len());
            self.cells.resize(buckets, Cell::default());
        }
    }

    pub fn count_survival(&mut self, buckets: std::ops::Range<usize>, bytes: f64) {
        self.grow_to(buckets.end);
        for cell in &mut self.cells[buckets] {
            cell.survived_bytes += bytes;
        }
    }

    pub fn count_open(&mut self, bucket: usize, bytes: f64) {
        self.grow_to(bucket + 1);
        self.cells[bucket].open_bytes += bytes;
    }

    pub fn forget_open(&mut self) {
        for cell in &mut self.cells {
            cell.open_bytes = 0.0;
        }
    }

    /// Counts `intervals` that end alike, with `bytes` between them.
    pub fn count_ending(&mut self, bucket: usize, ending: Ending, intervals: f64, bytes: f64) {
        self.grow_to(bucket + 1);
        let cell = &mut self.cells[bucket];
        match ending {
            Ending::Read { cost } => {
                cell.read_bytes += bytes;
                cell.hits += intervals;
                cell.cost += intervals * cost;
            }
            Ending::Gone => cell.gone_bytes += bytes,
        }
    }

    /// Multiplies each bucket's counts by its factor.
    pub fn fade(&mut self, factors: &[f64]) {
        for (cell, factor) in self.cells.iter_mut().zip(factors) {
            cell.survived_bytes *= factor;
            cell.read_bytes *= factor;
            cell.gone_bytes *= factor;
            cell.hits *= factor;
            cell.cost *= factor;
        }
    }

    /// The odds at each age, from what has been seen and nothing else.
    pub fn observed_odds(&self, grid: Grid, buckets: usize) -> Vec<Odds> {
        let mut all_odds = Vec::with_capacity(buckets);
        for bucket in 0..buckets {
            let cell = self.cell(bucket);
            let is_chance = bucket + 1 == self.cells.len() && cell.hits < LEAST_READS_AT_OLDEST_AGE;
            let evidence = if is_chance { Cell::default() } else { cell };
            all_odds.push(evidence.odds(grid.width_seconds(bucket)));
        }
        all_odds
    }

    /// The odds at each age, with the benefit of the doubt where little has been seen.
    /// `relative` has those of a similar kind, or nothing.
    pub fn odds_with_prior(
        &self,
        grid: Grid,
        buckets: usize,
        typical: Typical,
        relative: &[Odds],
    ) -> Vec<Odds> {
        let hint_left = HINT_LEFT_AFTER_DOUBLING.powf(1.0 / grid.buckets_per_doubling() as f64);
        let mut hint = 0.0f64;
        let mut all_odds = Vec::with_capacity(buckets);
        for bucket in 0..buckets {
            let width = grid.width_seconds(bucket);
            let unexplored = UNEXPLORED_READ_CHANCE * width / grid.end_seconds(bucket);
            let of_relative = relative.get(bucket).map_or(0.0, |odds| odds.read);
            let assumed_reads = ASSUMED_INTERVALS * hint.max(unexplored).max(of_relative);

            let mut cell = self.cell(bucket);
            cell.survived_bytes += (ASSUMED_INTERVALS - assumed_reads) * typical.size;
            cell.read_bytes += assumed_reads * typical.size;
            cell.hits += assumed_reads;
            cell.cost += assumed_reads * typical.cost;
            let odds = cell.odds(width);
            hint = hint.max(odds.read) * hint_left;
            all_odds.push(odds);
        }
        all_odds
    }

    fn cell(&self, bucket: usize) -> Cell {
        self.cells.get(bucket).copied().unwrap_or_default()
    }
}

impl Cell {
    fn odds(&self, width_seconds: f64) -> Odds {
        let lasted_bytes = self.survived_bytes + self.open_bytes;
        let entered_bytes = lasted_bytes + self.read_bytes + self.gone_bytes;
        if entered_bytes < f64::MIN_POSITIVE {
            return Odds {
                survives: 1.0,
                seconds: width_seconds,
                ..Odds::default()
            };
        }
        let survives = lasted_bytes / entered_bytes;
        debug_assert!((0.0..=1.0).contains(&survives));
        Odds {
            read: self.read_bytes / entered_bytes,
            survives,
            // Those that end here do so halfway through, on average.
            seconds: width_seconds * (1.0 + survives) / 2.0,
            hits: self.hits / entered_bytes,
            cost: self.cost / entered_bytes,
        }
    }
}
