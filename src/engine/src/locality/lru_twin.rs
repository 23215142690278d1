//! Plays LRU on the sampled reads, with as many bytes as the tenant holds, to compare it with the
//! tenant's policy.
//!
//! Two curves from a small sample can each be off by more than a policy gains. Here both are judged
//! on the very same reads, so the sample's luck cancels. LRU needs no cache for that: it holds a key
//! if the key's interval is younger than its *eviction age*.

use super::grid::Grid;

#[derive(Default)]
pub struct LruTwin {
    /// `None` while LRU would evict nothing.
    eviction_age_micros: Option<u64>,
    /// LRU's misses less the real ones, scaled up from the sample: since the last advance, and
    /// before it.
    recent_excess: f64,
    excess: f64,
    /// All reads before the last advance. They fade along with `excess`.
    reads: f64,
}

impl LruTwin {
    /// `age_micros` is that of the key's interval, if it has one that has not expired.
    pub fn witness(&mut self, age_micros: Option<u64>, has_missed: bool, stands_for: f64) {
        let is_evicted = |age| self.eviction_age_micros.is_some_and(|limit| age > limit);
        let lru_has_missed = age_micros.is_none_or(is_evicted);
        self.recent_excess += (f64::from(lru_has_missed) - f64::from(has_missed)) * stands_for;
    }

    /// Finds the age below which the intervals take `held_bytes`.
    pub fn fit(&mut self, grid: Grid, bytes_by_age: &[f64], held_bytes: f64) {
        self.eviction_age_micros = None;
        let mut room = held_bytes;
        for (bucket, &bytes) in bytes_by_age.iter().enumerate() {
            if bytes > room {
                let seconds =
                    grid.start_seconds(bucket) + grid.width_seconds(bucket) * room / bytes;
                self.eviction_age_micros = Some((seconds * 1e6) as u64);
                return;
            }
            room -= bytes;
        }
    }

    /// Counts the `reads` since the last call, and leaves this share of the past.
    pub fn advance(&mut self, reads: u64, left: f64) {
        self.excess = (self.excess + std::mem::take(&mut self.recent_excess)) * left;
        self.reads = (self.reads + reads as f64) * left;
    }

    /// What LRU's miss ratio is above the real one.
    pub fn excess_miss_ratio(&self) -> f64 {
        self.excess / self.reads.max(1.0)
    }
}
