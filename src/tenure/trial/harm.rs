//! Finds the key families that a candidate makes much worse.
//!
//! A better mean can hide them: sessions are few of the reads, and each that is lost logs a user out.

use serde::{Deserialize, Serialize};
use tenure_engine::families::{Family, OTHER, Table};

use super::evidence::Missed;

/// A family is harmed if the candidate misses this many times as often in it,
const LEAST_FACTOR: f64 = 1.5;
/// and this share of its uses more,
const LEAST_RISE: f64 = 0.02;
/// by this many standard deviations of what chance would give.
const LEAST_DEVIATIONS: f64 = 3.0;

/// The names of the fields are part of the admin API.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HarmedFamily {
    pub pattern: String,
    /// The share of its uses that miss under each policy.
    pub current: f64,
    pub candidate: f64,
}

#[derive(Clone, Copy, Default)]
struct Count {
    family: Family,
    uses: f64,
    current_misses: f64,
    candidate_misses: f64,
    /// The uses that missed under just one of the two.
    disagreements: f64,
}

impl Count {
    /// If the policies were alike, each disagreement would be the toss of a coin.
    fn shows_harm(&self) -> bool {
        let more_misses = self.candidate_misses - self.current_misses;
        self.candidate_misses > self.current_misses * LEAST_FACTOR
            && more_misses > self.uses * LEAST_RISE
            && more_misses > LEAST_DEVIATIONS * self.disagreements.sqrt()
    }
}

/// By slot.
#[derive(Default)]
pub struct FamilyMisses([Count; Family::SLOTS]);

impl FamilyMisses {
    pub fn count_use(&mut self, family: Family, missed: Missed) {
        let count = &mut self.0[family.slot()];
        if count.family != family {
            *count = Count {
                family,
                ..Count::default()
            };
        }
        count.uses += 1.0;
        count.current_misses += f64::from(missed.current);
        count.candidate_misses += f64::from(missed.candidate);
        count.disagreements += f64::from(missed.current != missed.candidate);
    }

    /// `table` is the real tenant's, which has the patterns.
    pub fn harmed(&self, table: &Table) -> Vec<HarmedFamily> {
        let describe = |count: &Count| HarmedFamily {
            pattern: table.pattern_for(count.family).unwrap_or(OTHER.into()),
            current: count.current_misses / count.uses,
            candidate: count.candidate_misses / count.uses,
        };
        self.0
            .iter()
            .filter(|count| count.shows_harm())
            .map(describe)
            .collect()
    }
}
