//! GreedyDual's rising floor.

use crate::Item;

/// Enough to follow the floor closely over a cache's lifetime, in 8 KiB at most.
const STEPS: usize = 512;

/// The inflation value of GreedyDual and its relatives, with its history.
///
/// The textbook adds the floor to an item's priority at each access. No policy runs then, so this remembers what the
/// floor was, and [`at`](Self::at) gives it for the time of the item's last access.
#[derive(Debug, Default)]
pub struct Inflation {
    /// (tick, floor from then on), both rising.
    steps: Vec<(u64, f64)>,
    /// The evictions of the latest tick: their bytes, and the sum of their ranks times their bytes.
    round: (u64, f64, f64),
}

impl Inflation {
    /// The floor as it was at `time`.
    pub fn at(&self, time: u64) -> f64 {
        match self.steps.partition_point(|&(since, _)| since < time) {
            0 => 0.0,
            after => self.steps[after - 1].1,
        }
    }

    /// Raises the floor for an item that was evicted with `rank`.
    pub fn evicted(&mut self, item: &Item, rank: f64) {
        let (now, size) = (item.now(), f64::from(item.size().max(1)));
        if self.round.0 != now || self.steps.is_empty() {
            if self.steps.len() == STEPS {
                self.thin(now);
            }
            self.round = (now, 0.0, 0.0);
            self.steps.push((now, 0.0));
        }
        self.round.1 += size;
        self.round.2 += size * rank;
        // The cleaner evicts many low items at once, not the very lowest, so their highest rank would overshoot.
        let last = self.steps.len() - 1;
        let before = last.checked_sub(1).map_or(0.0, |step| self.steps[step].1);
        self.steps[last].1 = before.max(self.round.2 / self.round.1);
    }

    /// Merges steps that are close together for their age.
    fn thin(&mut self, now: u64) {
        let mut precision = 128;
        while self.steps.len() > STEPS * 3 / 4 {
            self.steps
                .dedup_by(|later, kept| later.0 - kept.0 <= (now - later.0) / precision);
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
            inflation.evicted(
                &Item {
                    now: tick,
                    ..Item::default()
                },
                tick as f64,
            );
        }
        assert!(inflation.steps.len() <= STEPS);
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
