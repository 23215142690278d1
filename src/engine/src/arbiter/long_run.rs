//! A tenant's curve over a long time, for people who plan memory by it.
//!
//! The arbiter needs a curve that follows every change, and such a curve is too restless to buy memory by. So readings
//! of it are added up in *blocks* of time, which grow as the server ages. Only the later half counts, so that the time
//! in which the cache was filling drops out. How much the blocks differ gives the range.

use std::time::Duration;

use crate::time::Now;

/// The sizes at which the curve is read, as multiples of the tenant's memory.
pub const MULTIPLES: [f64; 13] = [
    0.0, 0.125, 0.25, 0.5, 0.71, 0.84, 1.0, 1.19, 1.41, 2.0, 2.83, 4.0, 8.0,
];
/// The places of 1 and 2 among those.
pub const PRESENT: usize = 6;
pub const DOUBLE: usize = 9;
type ByMultiple<T> = [T; MULTIPLES.len()];

/// With more, neighbours merge. Once blocks are as long as they may be, the oldest goes instead.
const MOST_BLOCKS: usize = 16;
const FIRST_BLOCK: Duration = Duration::from_secs(12);
/// The later half is then about a day.
const LONGEST_BLOCK: Duration = Duration::from_secs(3 * 3600);
/// Nothing is shown until the later half has this many blocks,
const LEAST_BLOCKS: usize = 5;
/// and its own two halves agree on the share of the misses that twice the memory saves, to within this.
const SETTLED_DIFFERENCE: f64 = 0.015;
/// Traffic that never settles is shown after this long, with its wide range.
const LONGEST_WAIT: Duration = Duration::from_secs(900);
/// The range is this many standard deviations of the blocks,
const DEVIATIONS: f64 = 2.0;
/// and the error that no waiting removes: these shares of the present misses, and of the change in them.
/// They are what the cases of `tests/engine/planning.rs` need.
const ERROR_IN_MISSES: f64 = 0.05;
const ERROR_IN_CHANGE: f64 = 0.3;

/// One look at a tenant's curve.
pub struct Reading {
    /// Since the last.
    pub reads: u64,
    pub bytes: u64,
    pub miss_ratios: ByMultiple<f64>,
    /// How many of the multiples the sample has been watched long enough for.
    pub in_sight: usize,
}

/// Sums over reads.
#[derive(Clone, Copy, Default)]
struct Block {
    seconds: f32,
    reads: f32,
    bytes: f32,
    in_sight: f32,
    misses: ByMultiple<f32>,
}

impl Block {
    fn plus(mut self, other: &Self) -> Self {
        self.seconds += other.seconds;
        self.reads += other.reads;
        self.bytes += other.bytes;
        self.in_sight += other.in_sight;
        for (misses, more) in self.misses.iter_mut().zip(other.misses) {
            *misses += more;
        }
        self
    }

    fn sum(blocks: &[Self]) -> Self {
        blocks.iter().fold(Self::default(), Self::plus)
    }

    /// No single reading decides this: after a long pause in the traffic, the sample seems to grow again for a moment.
    fn multiples_in_sight(&self) -> usize {
        (self.in_sight / self.reads).round() as usize
    }

    /// The misses at a multiple, for each that there is now.
    fn relative(&self, multiple: usize) -> f64 {
        // So that a few misses among many reads do not pass for a large change.
        let negligible = self.reads * 1e-4;
        f64::from((self.misses[multiple] + negligible) / (self.misses[PRESENT] + negligible))
    }
}

pub struct Readings {
    /// Oldest first. The last is still being filled.
    blocks: Vec<Block>,
    block_length: Duration,
    last_reading: Now,
    has_settled: bool,
}

/// What the readings come to.
#[derive(Clone, Debug)]
pub struct LongRun {
    pub seconds: f64,
    pub reads_per_second: f64,
    /// The tenant's memory, on average.
    pub bytes: f64,
    /// At the multiples that are in sight, which include `DOUBLE`.
    pub miss_ratios: Vec<f64>,
    /// The real ones are likely to be within this much of those.
    pub margins: Vec<f64>,
}

impl Readings {
    pub fn new(now: Now) -> Self {
        Self {
            blocks: Vec::new(),
            block_length: FIRST_BLOCK,
            last_reading: now,
            has_settled: false,
        }
    }

    pub fn heap_bytes(&self) -> usize {
        self.blocks.capacity() * size_of::<Block>()
    }

    pub fn add(&mut self, reading: &Reading, now: Now) {
        debug_assert!(reading.reads > 0);
        let seconds = now
            .since(std::mem::replace(&mut self.last_reading, now))
            .as_secs_f32();
        if self
            .blocks
            .last()
            .is_none_or(|last| last.seconds >= self.block_length.as_secs_f32())
        {
            if !self.has_settled && !self.has_double_in_sight() {
                // So far the readings have had only a part of the gain.
                *self = Self::new(now);
            }
            self.has_settled |= self.is_settled();
            self.begin_block();
        }
        let reads = reading.reads as f32;
        let last = self.blocks.last_mut().expect("one has been begun");
        *last = last.plus(&Block {
            seconds,
            reads,
            bytes: reading.bytes as f32 * reads,
            in_sight: reading.in_sight as f32 * reads,
            misses: reading.miss_ratios.map(|ratio| ratio as f32 * reads),
        });
    }

    fn begin_block(&mut self) {
        if self.blocks.len() == MOST_BLOCKS && self.block_length >= LONGEST_BLOCK {
            self.blocks.remove(0);
        } else if self.blocks.len() == MOST_BLOCKS {
            self.blocks = self.blocks.chunks(2).map(Block::sum).collect();
            self.block_length *= 2;
        }
        self.blocks.push(Block::default());
    }

    fn later_half(&self) -> &[Block] {
        &self.blocks[self.blocks.len() / 2..]
    }

    fn has_double_in_sight(&self) -> bool {
        let blocks = self.later_half();
        !blocks.is_empty() && Block::sum(blocks).multiples_in_sight() > DOUBLE
    }

    fn is_settled(&self) -> bool {
        let blocks = self.later_half();
        if blocks.len() < LEAST_BLOCKS {
            return false;
        }
        let (earlier, later) = blocks.split_at(blocks.len() / 2);
        let difference = Block::sum(earlier).relative(DOUBLE) - Block::sum(later).relative(DOUBLE);
        difference.abs() < SETTLED_DIFFERENCE
            || Block::sum(&self.blocks).seconds > LONGEST_WAIT.as_secs_f32()
    }

    /// `None` until the readings have settled.
    pub fn long_run(&self) -> Option<LongRun> {
        let blocks = Some(self.later_half()).filter(|_| self.has_settled)?;
        let all = Block::sum(blocks);
        let in_sight = all.multiples_in_sight().max(DOUBLE + 1);
        let miss_ratio = |multiple: usize| f64::from(all.misses[multiple] / all.reads);
        let margin = |multiple: usize| {
            let mean = all.relative(multiple);
            let square = |block: &Block| {
                (block.relative(multiple) - mean).powi(2) * f64::from(block.reads / all.reads)
            };
            let deviation = blocks.iter().map(square).sum::<f64>().sqrt();
            let error = ERROR_IN_MISSES + ERROR_IN_CHANGE * (mean - 1.0).abs();
            let is_measured = multiple == PRESENT;
            if is_measured {
                0.0
            } else {
                (DEVIATIONS * deviation + error) * miss_ratio(PRESENT)
            }
        };
        Some(LongRun {
            seconds: all.seconds.into(),
            reads_per_second: f64::from(all.reads) / f64::from(all.seconds).max(1.0),
            bytes: f64::from(all.bytes / all.reads).max(1.0),
            miss_ratios: (0..in_sight).map(miss_ratio).collect(),
            margins: (0..in_sight).map(margin).collect(),
        })
    }
}

impl LongRun {
    pub fn miss_ratio_at(&self, bytes: f64) -> f64 {
        self.between(&self.miss_ratios, bytes)
    }

    pub fn margin_at(&self, bytes: f64) -> f64 {
        self.between(&self.margins, bytes)
    }

    /// Beyond the last, it is level.
    fn between(&self, figures: &[f64], bytes: f64) -> f64 {
        let multiple = bytes / self.bytes;
        let above = MULTIPLES[..figures.len()]
            .partition_point(|&known| known <= multiple)
            .max(1);
        let Some(&higher) = figures.get(above) else {
            return figures[above - 1];
        };
        let part = (multiple - MULTIPLES[above - 1]) / (MULTIPLES[above] - MULTIPLES[above - 1]);
        figures[above - 1] + (higher - figures[above - 1]) * part
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALL: usize = MULTIPLES.len();

    /// Takes a reading at each of `seconds`. More memory saves half of the misses, as far as it is in sight.
    fn long_runs(
        seconds: impl Iterator<Item = u64>,
        in_sight_at: impl Fn(u64) -> usize,
    ) -> Vec<(u64, LongRun)> {
        let mut readings = Readings::new(Now::SIMULATION_START);
        let read = |second: u64| {
            let in_sight = in_sight_at(second);
            let has_gain = |multiple: f64| multiple >= 2.0 && in_sight > DOUBLE;
            let reading = Reading {
                reads: 1000,
                bytes: 100,
                miss_ratios: MULTIPLES.map(|multiple| if has_gain(multiple) { 0.25 } else { 0.5 }),
                in_sight,
            };
            readings.add(
                &reading,
                Now::SIMULATION_START.after(Duration::from_secs(second)),
            );
            Some((second, readings.long_run()?))
        };
        seconds.filter_map(read).collect()
    }

    #[test]
    fn a_reading_that_has_lost_sight_neither_restarts_the_wait_nor_shortens_the_curve() {
        // Under steady traffic, and with a burst every half minute.
        for gap in [1, 30] {
            let seconds = || (1..400).map(|reading| reading * gap);
            let steady = long_runs(seconds(), |_| ALL);
            let lapses = |second: u64| {
                if second / gap % 100 == 4 {
                    PRESENT + 1
                } else {
                    ALL
                }
            };
            let lapsing = long_runs(seconds(), lapses);
            assert_eq!(lapsing[0].0, steady[0].0);
            assert!(
                lapsing
                    .iter()
                    .all(|(_, long_run)| long_run.miss_ratios.len() == ALL)
            );
        }
    }

    #[test]
    fn the_readings_from_before_twice_the_memory_came_into_sight_do_not_count() {
        // At first the cache is so empty that no size makes a difference.
        let in_sight_at = |second: u64| match second {
            30..2000 => DOUBLE,
            _ => ALL,
        };
        let shown = long_runs(1..2400, in_sight_at);
        let (first_second, first) = &shown[0];
        assert!((2090..2130).contains(first_second), "{first_second}");
        assert_eq!(first.miss_ratios[DOUBLE], 0.25);
    }
}
