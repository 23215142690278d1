//! GreedyDual's rising floor, which ages items without visiting them.

use crate::Item;

/// Enough to follow the floor closely over a cache's lifetime, in 8 KiB at most.
const MOST_STEPS: usize = 512;
/// Thinning frees a quarter of the history, so that it is not needed again at once.
const STEPS_AFTER_THINNING: usize = MOST_STEPS * 3 / 4;
/// Thinning first merges steps that are closer together than their age divided by this.
const FINEST_PRECISION: u64 = 128;

/// The inflation value of GreedyDual and its relatives, with its history.
///
/// These policies rank an item by its worth plus a *floor*, which rises to the rank of what is
/// evicted. An item stands on the floor as it was at its last access. So however much it is worth,
/// newer items overtake it in the end unless it is used again.
///
/// The textbook adds the floor to an item's priority at each access. No policy runs then, so this
/// remembers what the floor was, and [`at`](Self::at) gives it for the time of that access.
///
/// ```
/// use tenure_sdk::{Inflation, Inputs, Item, Policy};
///
/// #[derive(Default)]
/// struct KeepCostly {
///     floor: Inflation,
/// }
///
/// impl Policy for KeepCostly {
///     const INPUTS: Inputs = Inputs::EVICTIONS;
///
///     fn rank(&mut self, item: &Item) -> f64 {
///         self.floor.at(item.last_access()) + f64::from(item.cost_micros())
///     }
///
///     fn evicted(&mut self, item: &Item, rank: f64) {
///         self.floor.evicted(item, rank);
///     }
/// }
/// ```
#[derive(Debug, Default)]
pub struct Inflation {
    /// Oldest first. Neither the ticks nor the floors ever fall.
    steps: Vec<Step>,
    /// The evictions that make up the last step.
    round: Round,
}

/// The floor has this value after the tick `since`, until the next step.
#[derive(Debug)]
struct Step {
    since: u64,
    floor: f64,
}

/// The evictions of one tick.
#[derive(Debug, Default)]
struct Round {
    tick: u64,
    bytes: f64,
    /// The sum of each item's rank times its bytes.
    weighted_ranks: f64,
}

impl Inflation {
    /// The floor as it was at the tick `time`. It starts at 0.
    pub fn at(&self, time: u64) -> f64 {
        self.floor_before(self.steps.partition_point(|step| step.since < time))
    }

    /// Raises the floor for an item that was evicted with `rank`.
    pub fn evicted(&mut self, item: &Item, rank: f64) {
        if self.round.tick != item.now() || self.steps.is_empty() {
            self.begin_round(item.now());
        }
        let size = f64::from(item.size().max(1));
        self.round.bytes += size;
        self.round.weighted_ranks += size * rank;

        // The server evicts many low items at once, not the very lowest, so their highest rank
        // would overshoot.
        let mean_rank = self.round.weighted_ranks / self.round.bytes;
        let last = self.steps.len() - 1;
        self.steps[last].floor = self.floor_before(last).max(mean_rank);
    }

    fn floor_before(&self, step: usize) -> f64 {
        match step {
            0 => 0.0,
            _ => self.steps[step - 1].floor,
        }
    }

    fn begin_round(&mut self, now: u64) {
        if self.steps.len() == MOST_STEPS {
            self.thin(now);
        }
        self.round = Round {
            tick: now,
            ..Round::default()
        };
        self.steps.push(Step {
            since: now,
            floor: 0.0,
        });
    }

    /// Merges steps that are close together for their age, ever more coarsely until enough are
    /// gone. So the recent past stays the most exact.
    fn thin(&mut self, now: u64) {
        let mut precision = FINEST_PRECISION;
        while self.steps.len() > STEPS_AFTER_THINNING {
            self.steps.dedup_by(|later, kept| {
                let age = now - later.since;
                later.since - kept.since <= age / precision
            });
            precision = (precision * 3 / 4).max(1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn history_stays_bounded_and_close() {
        let mut inflation = Inflation::default();
        for tick in 1..=100_000u64 {
            let item = Item {
                now: tick,
                ..Item::default()
            };
            inflation.evicted(&item, tick as f64);
        }
        assert!(inflation.steps.len() <= MOST_STEPS);
        assert_eq!(inflation.at(0), 0.0);
        for age in [10, 1_000, 50_000] {
            let error = (100_000 - age) as f64 - inflation.at(100_000 - age);
            assert!(
                (0.0..=1.0 + age as f64 * 0.1).contains(&error),
                "age {age}: {error}"
            );
        }
    }
}
