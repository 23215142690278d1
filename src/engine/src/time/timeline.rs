//! Relates a tenant's ticks to the wall clock, so that items need to store only ticks.

use std::time::Duration;

use crate::time::Now;

/// At this many points the timeline is thinned, so that it stays within 4 KiB.
const MAX_POINTS: usize = 256;
/// Thinning first merges points that are no further apart than their age over this.
const FINEST_PRECISION: u32 = 32;

/// A Unix second, and the tenant's clock when that second ended.
type Point = (u32, u64);

/// A point for each second in which the clock moved, oldest first. Old points are thinned: an age
/// is exact for half a minute, and right to within a tenth after that.
#[derive(Default)]
pub struct Timeline(Vec<Point>);

impl Timeline {
    pub fn record(&mut self, second: u32, tick: u64) {
        let (last_second, last_tick) = self.0.last().copied().unwrap_or((0, 0));
        if tick == last_tick {
            return;
        }
        // The wall clock may have been set back since a snapshot.
        let second = second.max(last_second);
        let mut precision = FINEST_PRECISION;
        while self.0.len() >= MAX_POINTS {
            self.thin(second, precision);
            precision = (precision * 3 / 4).max(1);
        }
        self.0.push((second, tick));
    }

    /// Merges points that are no further apart than their age over `precision`.
    fn thin(&mut self, present_second: u32, precision: u32) {
        // Of two close points the later stays, so that nothing looks older than it is.
        self.0.reverse();
        self.0.dedup_by(|&mut (earlier, _), &mut (kept, _)| {
            kept - earlier <= (present_second - kept) / precision
        });
        self.0.reverse();
    }

    /// The index of the point in whose second a tick fell. Past the end, for a newer tick.
    fn index_of(&self, tick: u64) -> usize {
        self.0.partition_point(|&(_, last_tick)| last_tick < tick)
    }

    /// The second in which a tick fell, unless it is newer than the last point.
    pub fn second_of(&self, tick: u64) -> Option<u32> {
        let &(second, _) = self.0.get(self.index_of(tick))?;
        Some(second)
    }

    /// About when a tick fell, if ticks were spread evenly over their second. `clock` is the tick
    /// of `now`.
    pub fn moment_of(&self, tick: u64, clock: u64, now: Now) -> Now {
        let index = self.index_of(tick);
        let first_tick = self.tick_before(index);
        let (second, last_tick) = self.0.get(index).copied().unwrap_or((now.second(), clock));
        let start = Now::default().after(Duration::from_secs(second.into()));
        let length = now.since(start).min(Duration::from_secs(1));
        let ticks_in_second = last_tick.saturating_sub(first_tick).max(1);
        let part = (tick - first_tick) as f64 / ticks_in_second as f64;
        start.after(length.mul_f64(part.min(1.0)))
    }

    /// The clock at the end of a second.
    pub fn tick_at(&self, second: u32) -> u64 {
        let first_later = self.0.partition_point(|&(at, _)| at <= second);
        self.tick_before(first_later)
    }

    /// The clock at the point before `index`, or 0 if there is none.
    fn tick_before(&self, index: usize) -> u64 {
        self.0[..index].last().map_or(0, |&(_, tick)| tick)
    }

    pub fn points(&self) -> &[Point] {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_timeline_takes_a_second_from_before_its_first() {
        let mut timeline = Timeline::default();
        for step in 1..=MAX_POINTS as u32 {
            timeline.record(10_000 + step, step.into());
        }
        timeline.record(5000, 9999);
        assert_eq!(timeline.second_of(9999), Some(10_000 + MAX_POINTS as u32));
    }

    #[test]
    fn ages_stay_close_over_weeks_and_across_months_of_idleness() {
        let mut timeline = Timeline::default();
        let end = 2_000_000;
        for second in 1..=end {
            timeline.record(second, u64::from(second) * 10_000);
        }
        assert!(timeline.0.len() <= MAX_POINTS);
        for age in [0, 7, 30, 500, 86_400, 1_500_000] {
            let found = end - timeline.second_of(u64::from(end - age) * 10_000).unwrap();
            let tolerance = if age <= 30 { 0 } else { age / 10 };
            assert!(
                found <= age && age - found <= tolerance,
                "{age} read as {found}"
            );
        }
        timeline.record(end + 20_000_000, u64::from(end) * 10_000 + 1);
        assert_eq!(timeline.second_of(u64::from(end) * 10_000), Some(end));
    }
}
