//! The arbiter's one signal to the cleaner: how much each partition keeps as memory gets scarcer.
//!
//! Scarcity is a *level*, which all partitions share. At level 0.9 they keep nine tenths of what
//! they would at level 1, and each one's demand says how much of that is its own. The cleaner
//! lowers the level until enough sticks out above it, and evicts that.

/// At this level, the partition keeps this many bytes.
#[derive(Clone, Copy, Debug)]
pub struct DemandPoint {
    pub level: f64,
    pub bytes: f64,
}

/// The bytes that a partition keeps, by the level. They never fall as that rises.
#[derive(Clone, Debug)]
pub struct Demand {
    /// Joined by straight lines. There are at least two, and the last line goes on for ever.
    points: Vec<DemandPoint>,
    /// From this level up, it also keeps all that it has gained since this was made.
    growth_level: f64,
    /// Its `Partition::taken_in_bytes` when this was made.
    taken_in_bytes: u64,
}

impl Demand {
    /// The level times the target. So those that hold most for their targets lose first, as in
    /// Memshare.
    pub fn in_proportion_to(target: u64) -> Self {
        let point = |level: f64| DemandPoint {
            level,
            bytes: level * target.max(1) as f64,
        };
        Self::new(vec![point(0.0), point(1.0)], f64::INFINITY, 0)
    }

    pub fn new(points: Vec<DemandPoint>, growth_level: f64, taken_in_bytes: u64) -> Self {
        debug_assert!(points.len() >= 2 && points[0].level == 0.0);
        debug_assert!(points.is_sorted_by(|a, b| a.level <= b.level && a.bytes <= b.bytes));
        Self {
            points,
            growth_level,
            taken_in_bytes,
        }
    }

    /// Whether it tells some of the partition's bytes from others. The cheap ones may lie anywhere.
    pub fn is_selective(&self) -> bool {
        self.points.len() > 2
    }

    /// `taken_in_bytes` is the partition's figure now.
    pub fn bytes_at(&self, level: f64, taken_in_bytes: u64) -> f64 {
        let next = self
            .points
            .partition_point(|point| point.level <= level)
            .clamp(1, self.points.len() - 1);
        let from = self.points[next - 1];
        let to = self.points[next];
        let slope = (to.bytes - from.bytes) / (to.level - from.level);
        let bytes = from.bytes + slope * (level - from.level);
        if level < self.growth_level {
            return bytes;
        }
        (bytes + taken_in_bytes as f64 - self.taken_in_bytes as f64).max(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_scaled_by_the_level_whatever_has_been_written() {
        let demand = Demand::in_proportion_to(1000);
        assert_eq!(
            [0.0, 0.5, 3.0].map(|level| demand.bytes_at(level, 777)),
            [0.0, 500.0, 3000.0]
        );
    }

    #[test]
    fn growth_is_kept_only_down_to_its_own_level() {
        let points = [(0.0, 0.0), (0.25, 100.0), (1.0, 100.0)]
            .map(|(level, bytes)| DemandPoint { level, bytes });
        let demand = Demand::new(points.into(), 0.5, 1000);
        assert_eq!(
            [0.125, 0.4, 0.5, 2.0].map(|level| demand.bytes_at(level, 1030)),
            [50.0, 100.0, 130.0, 130.0]
        );
    }
}
