//! How sure a trial can be.
//!
//! Both caches see the same reads, so only their differences count. Those vary with the keys that happen to be sampled
//! and with the stretch of time that happens to be watched; the error of each is estimated by splitting along it.

use serde::{Deserialize, Serialize};

const KEY_GROUPS: usize = 32;
const MOST_BLOCKS: usize = 64;
const FIRST_BLOCK_READS: u64 = 256;
/// About 99%, two-sided.
const STANDARD_ERRORS: f64 = 2.7;
/// A smaller difference is within what scaling a cache down can distort.
const LEAST_CHANGE: f64 = 0.01;
/// Past this many reads, the stretch that was watched stands more and more for the workload, phases and all.
const REPRESENTATIVE_READS: f64 = 50_000.0;
const LEAST_READS: u64 = 5000;
const LEAST_MISSES: f64 = 200.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Better,
    Worse,
    #[default]
    CannotTellYet,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Comparison {
    pub current: f64,
    pub candidate: f64,
    /// The candidate's figure over the current policy's, less 1. Below zero is better.
    pub change: f64,
    /// Half the width of the 99% interval around `change`.
    pub uncertainty: f64,
    pub verdict: Verdict,
}

/// By measure (misses, cost) and by cache (current, candidate).
type Losses = [[f64; 2]; 2];

pub struct Evidence {
    by_key: [Losses; KEY_GROUPS],
    by_time: Vec<Losses>,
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

fn add(sum: &mut Losses, part: &Losses) {
    sum.as_flattened_mut()
        .iter_mut()
        .zip(part.as_flattened())
        .for_each(|(sum, part)| *sum += part);
}

impl Evidence {
    pub fn reads(&self) -> u64 {
        self.reads
    }

    pub fn count(&mut self, key_hash: u64, missed: [bool; 2], cost: u32) {
        if self.reads == self.block_reads * MOST_BLOCKS as u64 {
            let merge = |pair: &[Losses]| {
                pair.iter().fold(Losses::default(), |mut sum, part| {
                    (add(&mut sum, part), sum).1
                })
            };
            self.by_time = self.by_time.chunks(2).map(merge).collect();
            self.block_reads *= 2;
        }
        let block = (self.reads / self.block_reads) as usize;
        self.by_time.resize(block + 1, Losses::default());
        let losses = [
            missed.map(f64::from),
            missed.map(|missed| f64::from(missed) * f64::from(cost)),
        ];
        add(&mut self.by_time[block], &losses);
        add(&mut self.by_key[key_hash as usize % KEY_GROUPS], &losses);
        self.reads += 1;
    }

    /// Misses, then their cost.
    pub fn compare(&self) -> [Comparison; 2] {
        let total = |measure: usize, cache: usize| {
            self.by_key
                .iter()
                .map(|group| group[measure][cache])
                .sum::<f64>()
        };
        let enough = self.reads >= LEAST_READS && total(0, 0).max(total(0, 1)) >= LEAST_MISSES;
        let brevity = (REPRESENTATIVE_READS / self.reads.max(1) as f64).min(1.0);
        [0, 1].map(|measure| {
            let (current, candidate) = (total(measure, 0), total(measure, 1));
            let ratio = candidate.max(1.0) / current.max(1.0);
            // The variance of a ratio, from the parts' residuals.
            let variance = |parts: &[Losses]| {
                let squares: f64 = parts
                    .iter()
                    .map(|part| (part[measure][1] - ratio * part[measure][0]).powi(2))
                    .sum();
                squares * parts.len() as f64 / (parts.len() as f64 - 1.0).max(1.0)
            };
            let uncertainty = STANDARD_ERRORS
                * variance(&self.by_key)
                    .max(variance(&self.by_time) * brevity)
                    .sqrt()
                / current.max(1.0);
            let (change, reads) = (ratio - 1.0, self.reads.max(1) as f64);
            let verdict = match enough && change.abs() > uncertainty.max(LEAST_CHANGE) {
                true if change < 0.0 => Verdict::Better,
                true => Verdict::Worse,
                false => Verdict::CannotTellYet,
            };
            Comparison {
                current: current / reads,
                candidate: candidate / reads,
                change,
                uncertainty,
                verdict,
            }
        })
    }
}
