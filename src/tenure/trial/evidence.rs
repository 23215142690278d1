//! Tells whether the difference between two policies is real, or could be chance.
//!
//! Say that the current policy missed 1,000 times and the candidate 900 times, on the same reads.
//! The *ratio* is 0.9, and the *change* is -10%. But the trial saw only some keys, and only for a
//! while. With other keys, or at another time, the ratio would have been a little different. How
//! different can be told from the one trial that we have:
//!
//! 1. Split the reads into parts, and count each part's misses under both policies.
//! 2. If the ratio held everywhere, a part with 50 misses under the current policy would have 45
//!    under the candidate. Say that it has 48. The 3 that are left over are its *residual*.
//! 3. Small residuals mean that all parts tell the same story, so other parts would too. Large ones
//!    mean that the result hangs on a few parts, which the trial could as well have missed.
//! 4. Chance errors partly cancel, so they add up as squares. The sum of the squared residuals is
//!    the *variance*. Its square root, over the current policy's misses, is the *standard error*:
//!    how far the ratio would typically move if the trial were repeated.
//!
//! The reads are split in two ways, by key and by time, and the larger variance counts. There is a
//! verdict only if the change is several standard errors from zero. Single reads would not do as
//! parts: the misses of one key, or of one burst, come together, and so would seem to be more
//! evidence than they are.
//!
//! In textbooks this is a ratio estimator, with the variance of a cluster sample.

use serde::{Deserialize, Serialize};

use super::Step;

/// The parts by key. A key's hash decides its group.
const KEY_GROUPS: usize = 32;
/// The parts by time are blocks of consecutive reads. When there are too many, neighbours merge, so
/// a trial of any length takes the same memory.
const MOST_BLOCKS: usize = 64;
const FIRST_BLOCK_READS: u64 = 256;
/// Chance moves the ratio further than this many standard errors, up or down, in about one trial in
/// a hundred.
const STANDARD_ERRORS: f64 = 2.7;
/// A smaller change is within what scaling a cache down can distort.
const LEAST_CHANGE: f64 = 0.01;
/// Past this many reads, the stretch that was watched stands more and more for the whole workload.
/// Its blocks then differ because the workload has phases, and not by chance, so the variance by
/// time counts for less and less.
const REPRESENTATIVE_READS: f64 = 50_000.0;
/// With fewer reads, or fewer misses in both caches, the standard error is itself too unsure to
/// base a verdict on.
pub(super) const LEAST_READS: u64 = 5000;
const LEAST_MISSES: f64 = 200.0;

/// On the candidate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Better,
    Worse,
    #[default]
    CannotTellYet,
}

/// Both policies' misses for each read, or what those misses cost.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Comparison {
    pub current: f64,
    pub candidate: f64,
    /// The candidate's figure over the current policy's, less 1. Below zero is better.
    pub change: f64,
    /// With 99% confidence, the true change is within this much of `change`.
    pub uncertainty: f64,
    pub verdict: Verdict,
}

#[derive(Clone, Copy)]
pub enum Measure {
    Misses,
    /// The microseconds that the misses cost.
    Cost,
}

/// Under which policies one read missed.
#[derive(Clone, Copy)]
pub struct Missed {
    pub current: bool,
    pub candidate: bool,
}

/// What each policy lost, by one measure.
#[derive(Clone, Copy, Default)]
struct Losses {
    current: f64,
    candidate: f64,
}

impl Losses {
    fn of_read(missed: Missed, loss: f64) -> Self {
        Self {
            current: if missed.current { loss } else { 0.0 },
            candidate: if missed.candidate { loss } else { 0.0 },
        }
    }

    fn add(&mut self, other: Self) {
        self.current += other.current;
        self.candidate += other.candidate;
    }
}

/// The losses on some of the reads.
#[derive(Clone, Copy, Default)]
struct Part {
    misses: Losses,
    cost: Losses,
}

impl Part {
    fn add(&mut self, other: Self) {
        self.misses.add(other.misses);
        self.cost.add(other.cost);
    }

    fn losses(&self, measure: Measure) -> Losses {
        match measure {
            Measure::Misses => self.misses,
            Measure::Cost => self.cost,
        }
    }
}

/// Every read is counted twice: in one part of `by_key`, and in one of `by_time`.
pub struct Evidence {
    by_key: [Part; KEY_GROUPS],
    /// Each block but the last has exactly `block_reads` reads.
    by_time: Vec<Part>,
    block_reads: u64,
    reads: u64,
}

impl Default for Evidence {
    fn default() -> Self {
        Self {
            by_key: Default::default(),
            by_time: Vec::new(),
            block_reads: FIRST_BLOCK_READS,
            reads: 0,
        }
    }
}

impl Evidence {
    pub fn reads(&self) -> u64 {
        self.reads
    }

    /// Counts the step, if it is a use. A probe is a miss that nobody filled: it has no known cost,
    /// and so adds none.
    pub fn witness(&mut self, step: &Step, missed: Missed) {
        if step.op.is_use() {
            let access = &step.request.access;
            self.count(access.hash, missed, access.cost);
        }
    }

    /// Counts one read, whose miss costs `cost` microseconds.
    fn count(&mut self, key_hash: u64, missed: Missed, cost: u32) {
        if self.reads == self.block_reads * MOST_BLOCKS as u64 {
            self.merge_blocks();
        }
        let read = Part {
            misses: Losses::of_read(missed, 1.0),
            cost: Losses::of_read(missed, f64::from(cost)),
        };
        let block = (self.reads / self.block_reads) as usize;
        self.by_time.resize(block + 1, Part::default());
        self.by_time[block].add(read);
        self.by_key[key_hash as usize % KEY_GROUPS].add(read);
        self.reads += 1;
    }

    /// Makes half as many blocks, each twice as long.
    fn merge_blocks(&mut self) {
        let mut merged = vec![Part::default(); MOST_BLOCKS / 2];
        for (number, block) in self.by_time.iter().enumerate() {
            merged[number / 2].add(*block);
        }
        self.by_time = merged;
        self.block_reads *= 2;
    }

    pub fn compare(&self, measure: Measure) -> Comparison {
        let total = self.total(measure);
        // A loss of nothing counts as 1, so that there is always a ratio.
        let baseline = total.current.max(1.0);
        let ratio = total.candidate.max(1.0) / baseline;
        let change = ratio - 1.0;

        let reads = self.reads.max(1) as f64;
        let time_weight = (REPRESENTATIVE_READS / reads).min(1.0);
        let by_key = variance(&self.by_key, measure, ratio);
        let by_time = variance(&self.by_time, measure, ratio) * time_weight;
        let uncertainty = STANDARD_ERRORS * by_key.max(by_time).sqrt() / baseline;

        Comparison {
            current: total.current / reads,
            candidate: total.candidate / reads,
            change,
            uncertainty,
            verdict: self.verdict(change, uncertainty),
        }
    }

    fn total(&self, measure: Measure) -> Losses {
        let mut total = Losses::default();
        for group in &self.by_key {
            total.add(group.losses(measure));
        }
        total
    }

    fn verdict(&self, change: f64, uncertainty: f64) -> Verdict {
        let misses = self.total(Measure::Misses);
        let has_seen_enough =
            self.reads >= LEAST_READS && misses.current.max(misses.candidate) >= LEAST_MISSES;
        let stands_out = change.abs() > uncertainty.max(LEAST_CHANGE);
        if !has_seen_enough || !stands_out {
            Verdict::CannotTellYet
        } else if change < 0.0 {
            Verdict::Better
        } else {
            Verdict::Worse
        }
    }
}

/// The square of how far chance typically moves the candidate's total loss, to judge by how much
/// these parts disagree with the ratio of the whole.
fn variance(parts: &[Part], measure: Measure, ratio: f64) -> f64 {
    let squared_residual = |part: &Part| {
        let losses = part.losses(measure);
        (losses.candidate - ratio * losses.current).powi(2)
    };
    let squares: f64 = parts.iter().map(squared_residual).sum();
    // The ratio was worked out from these same parts, so it fits them a little better than it would
    // fit new ones. The factor n / (n - 1) makes up for that.
    let count = parts.len() as f64;
    squares * count / (count - 1.0).max(1.0)
}
