//! The long view: how far up its curve each partition can go, if all must fit on average.
//!
//! A dynamic programme divides the memory, in mean bytes, for the most hits a second. `study` then
//! turns each partition's bytes into ages, its `EvictionAges`. The bytes are never its target.
//!
//! This settles what no look at single items can: which loops and periodic jobs get the memory to
//! be kept until their next read, and which get none because a part would be of no use. Without it,
//! a loop that cannot fit takes all the memory from a neighbour, for 11% more misses in all.

use super::planner::{self, Bid};
use crate::locality::CurveStep;

/// One partition's case for memory.
pub struct Case {
    /// (Mean bytes, what they save in a second), both rising from zero.
    savings: Vec<(f64, f64)>,
    least_bytes: u64,
    most_bytes: u64,
}

impl Case {
    pub fn new(
        steps: &[CurveStep],
        saving: impl Fn(&CurveStep) -> f64,

        least: u64,
        most: u64,
    ) -> Self {
        let mut savings = vec![(0.0, 0.0)];
        let mut bytes = 0.0;
        let mut saved = 0.0;
        for step in steps.iter().filter(|step| step.bytes > 0.0) {
            bytes += step.bytes;
            saved += saving(step);
            savings.push((bytes, saved));
        }
        // The part of a reservation that the partition cannot use is lent to the others.
        Self {
            savings,
            least_bytes: least.min(bytes as u64),
            most_bytes: most,
        }
    }

    fn saving_with(&self, bytes: f64) -> f64 {
        let reached = self.savings.partition_point(|&(needed, _)| needed <= bytes);
        let (from_bytes, from_saving) = self.savings[reached - 1];
        let Some(&(to_bytes, to_saving)) = self.savings.get(reached) else {
            return from_saving;
        };
        from_saving + (to_saving - from_saving) * (bytes - from_bytes) / (to_bytes - from_bytes)
    }

    fn bid(&self) -> Bid<'_> {
        Bid {
            least: self.least_bytes.min(self.most_bytes),
            most: self.most_bytes,
            useful: self
                .savings
                .last()
                .map_or(0, |&(bytes, _)| bytes.ceil() as u64),
            loss: Box::new(|bytes| -self.saving_with(bytes as f64)),
        }
    }
}

/// The mean bytes for each case.
pub fn plan(cases: &[Case], capacity: u64) -> planner::Plan {
    let bids: Vec<Bid> = cases.iter().map(Case::bid).collect();
    planner::plan(&bids, capacity)
}
