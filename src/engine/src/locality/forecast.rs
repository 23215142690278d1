//! What a partition would gain from memory under its own policy, and what each item is worth.
//!
//! AET gives all items one eviction age, which describes LRU. Here each kind has its own, and the
//! policy's ranks say in which order those ages grow with the memory. An item that is to reach an
//! age must get past every younger one, so it needs a cache as deep as the deepest of them.
//!
//! Consecutive ages that need the same depth make one [`CurveStep`] of the curve, and memory buys a
//! step in proportion. Under LRU every age is a step, so a loop gains nothing until the last: a
//! cliff. A policy that ranks a loop's newest items lowest makes it all one step: a straight line.

use super::grid::Grid;
use super::life_table::Odds;
use super::profile::{Kind, Profile, Resident};

/// What to make of ages of which little or nothing has been seen.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Estimate {
    /// Nothing is read there. For figures that people see.
    Observed,
    /// Something may be. For planning, so that a value has time to be read for the first time.
    WithPrior,
}

/// One kind's intervals in one bucket of ages, if all of them were kept.
#[derive(Clone, Copy)]
struct Span {
    odds: Odds,
    /// The bytes that reach these ages in a second.
    inflow: f64,
    /// The size of cache in which the policy would let an item get this far.
    depth: f64,
}

/// One step of a curve: keeping items of one kind a little longer.
#[derive(Clone, Copy, Debug, Default)]
pub struct CurveStep {
    /// What it holds, on average.
    pub bytes: f64,
    pub items: f64,
    /// The hits that it earns in a second, and the microseconds that they save.
    pub hits: f64,
    pub cost: f64,
    /// The eviction age that it reaches.
    pub seconds: f64,
    kind: usize,
    end_bucket: usize,
}

/// For each kind, the age until which a plan means to keep it.
pub struct EvictionAges {
    end_buckets: Vec<u16>,
}

impl EvictionAges {
    /// Takes in every step that `bytes` of memory would begin.
    pub fn reached_with(bytes: f64, steps: &[CurveStep]) -> Self {
        let mut end_buckets = Vec::new();
        let mut used = 0.0;
        for step in steps {
            if used > bytes {
                break;
            }
            end_buckets.resize(end_buckets.len().max(step.kind + 1), 0);
            end_buckets[step.kind] = step.end_bucket as u16;
            used += step.bytes;
        }
        Self { end_buckets }
    }

    fn end_bucket(&self, kind: usize) -> usize {
        self.end_buckets.get(kind).map_or(0, |&end| end.into())
    }
}

/// One kind's spans, by age bucket.
struct Row {
    kind: usize,
    item_size: f64,
    item_cost: f64,
    spans: Vec<Span>,
}

pub struct Forecast {
    grid: Grid,
    /// One for each kind that the partition has. All have the same number of buckets.
    rows: Vec<Row>,
    buckets: usize,
}

impl Forecast {
    /// The profile's arrivals came in `window_seconds`.
    pub(super) fn new(profile: &Profile, window_seconds: f64, estimate: Estimate) -> Self {
        let grid = profile.grid;
        let buckets = match estimate {
            Estimate::Observed => profile.buckets(),
            Estimate::WithPrior => profile.buckets() + grid.buckets_per_doubling(),
        };
        let kinds = || {
            profile
                .kinds
                .iter()
                .enumerate()
                .filter_map(|(number, kind)| Some((number, kind.as_deref()?)))
        };
        let mut rows: Vec<Row> = Vec::new();
        let mut last_odds = Vec::new();
        for (number, kind) in kinds() {
            // A job's items become a new kind with each read, and are likely to go on as before.
            // That saves up to 3% of the misses.
            let read_less = rows.last().filter(|row| grid.same_size(row.kind, number));
            let relative = if read_less.is_some() {
                &last_odds[..]
            } else {
                &[]
            };
            last_odds = match estimate {
                Estimate::Observed => kind.lives.observed_odds(grid, buckets),
                Estimate::WithPrior => {
                    kind.lives
                        .odds_with_prior(grid, buckets, kind.typical(), relative)
                }
            };
            rows.push(Row::new(number, kind, &last_odds, window_seconds));
        }
        let mut forecast = Self {
            grid,
            rows,
            buckets,
        };

        debug_assert!(forecast.rows.iter().all(|row| row.spans.len() == buckets));
        let mut lru_depths = Vec::with_capacity(buckets);
        for step in forecast.lru_steps() {
            lru_depths.push(lru_depths.last().unwrap_or(&1.0) + step.bytes);
        }
        for (row, (_, kind)) in forecast.rows.iter_mut().zip(kinds()) {
            row.set_depths(kind, &lru_depths);
        }
        forecast
    }

    /// The curve under LRU, whatever the policy is: one step for each bucket of ages.
    pub fn lru_steps(&self) -> Vec<CurveStep> {
        let of_all_kinds = |bucket| {
            self.rows
                .iter()
                .map(|row| row.step(self.grid, bucket))
                .fold(CurveStep::default(), CurveStep::plus)
        };
        (0..self.buckets).map(of_all_kinds).collect()
    }

    /// The curve under the partition's policy, in the order in which more memory would climb it.
    pub fn steps(&self) -> Vec<CurveStep> {
        let mut by_depth: Vec<(f64, CurveStep)> = Vec::new();
        for row in &self.rows {
            for (bucket, span) in row.spans.iter().enumerate() {
                let step = row.step(self.grid, bucket);
                match by_depth.last_mut() {
                    Some((depth, last)) if bucket > 0 && *depth == span.depth => {
                        *last = last.plus(step)
                    }
                    _ => by_depth.push((span.depth, step)),
                }
            }
        }
        by_depth.sort_by(|a, b| a.0.total_cmp(&b.0));
        by_depth.into_iter().map(|(_, step)| step).collect()
    }

    /// The bytes a second that outlast the oldest age which the forecast has.
    pub fn outflow(&self) -> f64 {
        self.rows
            .iter()
            .filter_map(|row| row.spans.last())
            .map(|span| span.inflow * span.odds.survives)
            .sum()
    }

    /// What items are worth, if the partition is to be given the memory for these ages.
    pub fn worth(&self, ages: &EvictionAges) -> Worth {
        let mut reads_per_second = vec![Vec::new(); self.rows.last().map_or(0, |row| row.kind + 1)];
        for row in &self.rows {
            reads_per_second[row.kind] = best_read_rates(&row.spans, ages.end_bucket(row.kind));
        }
        let new_rows = || {
            self.rows
                .iter()
                .filter(|row| self.grid.is_new(row.kind) && !row.spans.is_empty())
        };
        let inflow: f64 = new_rows().map(|row| row.spans[0].inflow).sum();
        let hits = |row: &Row| {
            reads_per_second[row.kind][0] / row.item_size * row.spans[0].inflow
                / inflow.max(f64::MIN_POSITIVE)
        };
        let of_new_items = (
            new_rows().map(hits).sum(),
            new_rows().map(|row| hits(row) * row.item_cost).sum(),
        );
        Worth {
            grid: self.grid,
            reads_per_second,
            of_new_items,
        }
    }
}

impl Row {
    fn new(number: usize, kind: &Kind, all_odds: &[Odds], window_seconds: f64) -> Self {
        let mut inflow = kind.arrivals.bytes / window_seconds;
        let mut spans = Vec::with_capacity(all_odds.len());
        for &odds in all_odds {
            spans.push(Span {
                odds,
                inflow,
                depth: 0.0,
            });
            inflow *= odds.survives;
        }
        Self {
            kind: number,
            item_size: kind.typical().size,
            item_cost: kind.typical().cost,
            spans,
        }
    }

    /// Past the oldest items that the policy has ranked, they are taken to sink as under LRU.
    fn set_depths(&mut self, kind: &Kind, lru_depths: &[f64]) {
        let seen = |bucket: usize| Some((bucket, kind.depth(bucket)?));
        let oldest_seen = (0..self.spans.len()).rev().find_map(seen);
        let mut deepest = 0.0f64;
        for (bucket, span) in self.spans.iter_mut().enumerate() {
            let depth = match oldest_seen {
                None => lru_depths[bucket],
                Some((oldest, depth)) if bucket > oldest => {
                    depth * lru_depths[bucket] / lru_depths[oldest]
                }
                Some(_) => kind.depth(bucket).unwrap_or(0.0),
            };
            deepest = deepest.max(depth);
            span.depth = deepest;
        }
    }

    fn step(&self, grid: Grid, bucket: usize) -> CurveStep {
        let Span { odds, inflow, .. } = self.spans[bucket];
        let bytes = inflow * odds.seconds;
        CurveStep {
            bytes,
            items: bytes / self.item_size,
            hits: inflow * odds.hits,
            cost: inflow * odds.cost,
            seconds: grid.end_seconds(bucket),
            kind: self.kind,
            end_bucket: bucket + 1,
        }
    }
}

impl CurveStep {
    /// Both steps as one, which ends where `next` does.
    fn plus(self, next: Self) -> Self {
        Self {
            bytes: self.bytes + next.bytes,
            items: self.items + next.items,
            hits: self.hits + next.hits,
            cost: self.cost + next.cost,
            ..next
        }
    }
}

/// For each kind and age, the reads to expect for each second that an item is kept.
pub struct Worth {
    grid: Grid,
    reads_per_second: Vec<Vec<f64>>,
    of_new_items: (f64, f64),
}

impl Worth {
    /// The hits that a byte earns in a second from when it is written, and the microseconds that
    /// they save.
    pub fn of_new_items(&self) -> (f64, f64) {
        self.of_new_items
    }

    /// The hits that a resident earns in a second, for each of its bytes. The profile must have
    /// been shown the resident before the forecast was made, so that it has its kind.
    pub fn of(&self, resident: &Resident) -> f64 {
        let by_age =
            &self.reads_per_second[usize::from(self.grid.kind_of(resident.reads, resident.size))];
        let bucket = self.grid.bucket_of(resident.age_micros);
        let reads_per_second = by_age.get(bucket).copied().unwrap_or_else(|| {
            // It is older than any sampled interval, and the older, the less likely to be read.
            let oldest = by_age.len() - 1;
            by_age[oldest] * self.grid.end_seconds(oldest) / self.grid.end_seconds(bucket)
        });
        reads_per_second / f64::from(resident.size)
    }
}

/// Consecutive buckets through which an item is worth keeping, for one item that enters them.
struct Wait {
    reads: f64,
    seconds: f64,
    survives: f64,
}

/// For each age, the best ratio of reads to seconds over all later ages at which to give up.
///
/// An item that is read every minute earns nothing at the age of ten seconds, but is worth the
/// wait. It may count on that only before its eviction age or within its own step: beyond those, the
/// policy would evict it before the read.
fn best_read_rates(spans: &[Span], evicted_bucket: usize) -> Vec<f64> {
    let mut rates = vec![0.0; spans.len()];
    // The waits after the present bucket, the nearest last. Each earns more than the next.
    let mut later: Vec<Wait> = Vec::new();
    for (bucket, span) in spans.iter().enumerate().rev() {
        let ends_step = spans
            .get(bucket + 1)
            .is_none_or(|next| next.depth > span.depth);
        if ends_step && bucket + 1 >= evicted_bucket {
            later.clear();
        }
        let mut wait = Wait {
            reads: span.odds.read,
            seconds: span.odds.seconds,
            survives: span.odds.survives,
        };
        while let Some(next) =
            later.pop_if(|next| next.reads * wait.seconds > wait.reads * next.seconds)
        {
            wait.reads += wait.survives * next.reads;
            wait.seconds += wait.survives * next.seconds;
            wait.survives *= next.survives;
        }
        rates[bucket] = wait.reads / wait.seconds;
        later.push(wait);
    }
    rates
}
