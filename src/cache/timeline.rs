//! Relates a tenant's ticks to the wall clock, so that items need to store only ticks.

use std::time::Duration;

use crate::time::Now;

const MAX_POINTS: usize = 256;

/// (Unix second, the clock when that second ended), for seconds in which the clock moved.
/// Old points are thinned: an age is exact for half a minute, and right to within a tenth after that.
#[derive(Default)]
pub struct Timeline(Vec<(u32, u64)>);

impl Timeline {
    pub fn record(&mut self, second: u32, tick: u64) {
        if self.0.last().map_or(0, |&(_, last)| last) == tick {
            return;
        }
        // The wall clock may have been set back since a snapshot.
        let second = second.max(self.0.last().map_or(0, |&(last, _)| last));
        let mut precision = 32;
        while self.0.len() >= MAX_POINTS {
            // Of two close points the later stays, so that nothing looks older than it is.
            self.0.reverse();
            self.0
                .dedup_by(|earlier, kept| kept.0 - earlier.0 <= (second - kept.0) / precision);
            self.0.reverse();
            precision = (precision * 3 / 4).max(1);
        }
        self.0.push((second, tick));
    }

    /// The second in which a tick fell, unless it is newer than the last point.
    pub fn second_of(&self, tick: u64) -> Option<u32> {
        self.0
            .get(self.0.partition_point(|&(_, end)| end < tick))
            .map(|&(second, _)| second)
    }

    /// About when a tick fell, if ticks were spread evenly over their second. `clock` is the tick of `now`.
    pub fn moment_of(&self, tick: u64, clock: u64, now: Now) -> Now {
        let index = self.0.partition_point(|&(_, end)| end < tick);
        let first_tick = index.checked_sub(1).map_or(0, |before| self.0[before].1);
        let (second, last_tick) = self.0.get(index).copied().unwrap_or((now.second(), clock));
        let start = Now::default().after(Duration::from_secs(second.into()));
        let length = now.since(start).min(Duration::from_secs(1));
        let part = (tick - first_tick) as f64 / last_tick.saturating_sub(first_tick).max(1) as f64;
        start.after(length.mul_f64(part.min(1.0)))
    }

    /// The clock at the end of a second.
    pub fn tick_at(&self, second: u32) -> u64 {
        self.0[..self.0.partition_point(|&(at, _)| at <= second)]
            .last()
            .map_or(0, |&(_, tick)| tick)
    }

    pub fn points(&self) -> &[(u32, u64)] {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_timeline_takes_a_second_from_before_its_first() {
        let mut timeline = Timeline::default();
        (1..=MAX_POINTS as u32).for_each(|step| timeline.record(10_000 + step, step.into()));
        timeline.record(5000, 9999);
        assert_eq!(timeline.second_of(9999), Some(10_000 + MAX_POINTS as u32));
    }

    #[test]
    fn ages_stay_close_over_weeks_and_across_months_of_idleness() {
        let (mut timeline, end) = (Timeline::default(), 2_000_000);
        (1..=end).for_each(|second| timeline.record(second, u64::from(second) * 10_000));
        assert!(timeline.0.len() <= MAX_POINTS);
        for age in [0, 7, 30, 500, 86_400, 1_500_000] {
            let found = end - timeline.second_of(u64::from(end - age) * 10_000).unwrap();
            assert!(
                found <= age && age - found <= if age <= 30 { 0 } else { age / 10 },
                "{age} read as {found}"
            );
        }
        timeline.record(end + 20_000_000, u64::from(end) * 10_000 + 1);
        assert_eq!(timeline.second_of(u64::from(end) * 10_000), Some(end));
    }
}
