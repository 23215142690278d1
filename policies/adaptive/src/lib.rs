//! A policy that learns, a relative of LHD.
//!
//! 1. A key's class is how often it has been read and how long its last gap was. Ghosts carry both across an eviction.
//! 2. The sampled requests, of evicted keys too, give each class's chance of a hit at each age.
//! 3. An item is worth the best ratio, over all horizons, of the hits to expect to the time that it would be held;
//!    times its cost, over its size.
//!
//! With nothing learned, the chance falls with age alone, which is LRU.

mod class;
mod model;
mod tracker;

use tenure_sdk::{Access, Ghosts, Inputs, Item, Partition, Policy, export_policy};

use class::{Past, age_bucket, bucket_start};
use model::Model;
use tracker::Tracker;

/// Ghosts and tracked keys each reach this many times as far back as the partition does.
const REACH: f64 = 4.0;
/// But ghosts, at four bytes each, take no more than this share of its memory.
const GHOST_SHARE: f64 = 0.015;

/// The state word: whether the ghosts have been asked, and what they said.
const ASKED: u32 = 1 << 31;
const READS_AT: u32 = 8;

#[derive(Default)]
struct Adaptive {
    partition: Partition,
    ghosts: Ghosts,
    tracker: Tracker,
    model: Model,
}

impl Adaptive {
    fn past_of(item: &Item) -> Past {
        let (earlier_reads, ghost_gap) = (item.state() >> READS_AT & 0xff, item.state() as u8);
        Past::new(
            earlier_reads + item.hits(),
            item.gap().map_or(usize::from(ghost_gap), age_bucket),
        )
    }
}

impl Policy for Adaptive {
    const INPUTS: Inputs = Inputs::EVICTIONS.and(Inputs::SAMPLES);

    fn prepare(&mut self, partition: &Partition) {
        self.partition = *partition;
        self.tracker.fit(partition.items as f64 * REACH);
    }

    fn observe(&mut self, access: &Access) {
        self.tracker.observe(access, &mut self.model);
    }

    fn rank(&mut self, item: &Item) -> f64 {
        if self.model.is_stale(self.tracker.keys()) {
            self.model
                .learn(self.tracker.open_stays(item.now()), self.tracker.keys());
        }
        if item.state() == 0 {
            // Its coming back was a read too, one that missed.
            let recalled = self.ghosts.take(item.key_hash()).map_or(0, |ghost| {
                let (reads, idle) = (
                    u32::from(ghost.note >> 8),
                    bucket_start(usize::from(ghost.note as u8)) as u64,
                );
                let gap = item.admitted().saturating_sub(ghost.evicted) + idle;
                (reads + 1) << READS_AT | age_bucket(gap) as u32
            });
            item.set_state(ASKED | recalled);
        }
        let (mut worth, horizon) = self.model.worth(Self::past_of(item).class(), item.idle());
        if let Some(ttl) = item.ttl_seconds() {
            // Hits that would come after the expiry never do.
            let remaining = f64::from(ttl) * self.partition.ticks_per_second;
            if remaining > 0.0 && remaining < horizon {
                worth *= remaining / horizon;
            }
        }
        worth * f64::from(item.cost_micros()) / f64::from(item.size())
    }

    fn evicted(&mut self, item: &Item, _rank: f64) {
        // Without reads there is nothing to remember a key for.
        if self.tracker.has_reads() {
            let Partition { items, bytes, .. } = self.partition;
            self.ghosts
                .fit((items as f64 * REACH).min(bytes as f64 * GHOST_SHARE / 4.0) as usize);
            let note = Self::past_of(item).reads().min(15) << 8 | age_bucket(item.idle()) as u32;
            self.ghosts.insert(item.key_hash(), note as u16, item.now());
        }
    }
}

export_policy!(Adaptive);

#[cfg(test)]
mod tests {
    use tenure_sdk::testing::Cache;

    use super::Adaptive;

    #[test]
    fn starts_as_lru() {
        let mut cache = Cache::<Adaptive>::new(300);
        ["a", "b", "c"]
            .into_iter()
            .for_each(|key| cache.set(key, 100));
        (0..40).for_each(|_| assert!(cache.get("c") && cache.get("a")));
        cache.set("d", 100);
        assert!(cache.contains("a") && !cache.contains("b"));
    }

    #[test]
    fn learns_to_keep_part_of_a_loop_on_which_lru_never_hits() {
        let mut cache = Cache::<Adaptive>::new(100_000);
        let mut lap = || {
            (0..150)
                .filter(|n| cache.get(n.to_string()) || (cache.set(n.to_string(), 1000), false).1)
                .count()
        };
        let hits: Vec<usize> = (0..30).map(|_| lap()).collect();
        assert!(hits[29] >= 80, "{hits:?}");
    }
}
