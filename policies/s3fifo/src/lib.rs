//! S3-FIFO, in ranks. An item's rank is the time at which its queue would get round to evicting it.
//!
//! A new item stays in the small queue for as long as it takes to evict a tenth of the partition. If it has been read
//! by then, or its key is a ghost, it joins the main queue. There each read, up to three, earns it one more lap.

use std::collections::VecDeque;

use tenure_sdk::{Ghosts, Inputs, Item, Params, Partition, Policy, export_policy};

const MOST_LAPS: u32 = 3;
const STEPS_IN_SMALL_QUEUE: u64 = 16;

/// The state word: two marks, the laps earned, and the item's hits when it was last looked at.
const SEEN: u32 = 1;
const IN_MAIN: u32 = 2;
const LAPS_AT: u32 = 2;
const HITS_AT: u32 = 4;

#[derive(Default)]
struct S3Fifo {
    small_share: f64,
    promote_after: u32,
    small_bytes: u64,
    ghosts: Ghosts,
    /// (time, bytes evicted by then), reaching back one small queue's worth.
    evictions: VecDeque<(u64, u64)>,
    evicted_bytes: u64,
    /// How long the main queue takes to go round, in ticks.
    lap: f64,
}

impl Policy for S3Fifo {
    const INPUTS: Inputs = Inputs::EVICTIONS;

    fn configure(&mut self, params: &mut Params) -> Result<(), String> {
        let percent: u8 =
            params.get("small_percent", 10, "the small queue's share of the memory")?;
        self.small_share = f64::from(percent) / 100.0;
        self.promote_after = params.get(
            "promote_after",
            1,
            "the reads that move an item to the main queue",
        )?;
        if (1..100).contains(&percent) {
            Ok(())
        } else {
            Err("small_percent must be from 1 to 99".into())
        }
    }

    fn prepare(&mut self, partition: &Partition) {
        self.small_bytes = (partition.bytes as f64 * self.small_share) as u64;
        self.ghosts
            .fit((partition.items as f64 * (1.0 - self.small_share)) as usize);
        if self.lap == 0.0 {
            self.lap = partition.items as f64;
        }
    }

    fn rank(&mut self, item: &Item) -> f64 {
        let mut state = item.state();
        if state & SEEN == 0 {
            state = SEEN
                | if self.ghosts.take(item.key_hash()).is_some() {
                    IN_MAIN
                } else {
                    0
                };
        }
        if state & IN_MAIN == 0 && item.hits() >= self.promote_after {
            // The reads that earned its place earn no lap.
            state = SEEN | IN_MAIN | self.promote_after << HITS_AT;
        }
        if state & IN_MAIN == 0 {
            item.set_state(state);
            let left_small_queue = self
                .evictions
                .front()
                .is_none_or(|&(time, _)| item.admitted() <= time);
            // Those that have left go before all else, oldest first. The others wait for the main queue's oldest.
            let waited = if left_small_queue {
                -(item.now() as f64) - 1.0
            } else {
                self.lap
            };
            return item.admitted() as f64 + waited;
        }
        let (mut laps, new_hits) = (
            state >> LAPS_AT & 3,
            item.hits().saturating_sub(state >> HITS_AT),
        );
        if new_hits > 0 {
            let spent = (item.gap().unwrap_or(0) as f64 / self.lap) as u32;
            laps = (laps.saturating_sub(spent) + new_hits).min(MOST_LAPS);
        }
        item.set_state(SEEN | IN_MAIN | laps << LAPS_AT | item.hits() << HITS_AT);
        item.last_access() as f64 + (f64::from(laps) + 1.0) * self.lap
    }

    fn evicted(&mut self, item: &Item, _rank: f64) {
        if item.state() & IN_MAIN == 0 {
            self.ghosts.insert(item.key_hash(), 0, item.now());
        } else {
            let lap = item.idle() as f64 / f64::from((item.state() >> LAPS_AT & 3) + 1);
            self.lap += (lap.max(1.0) - self.lap) / 256.0;
        }
        self.evicted_bytes += u64::from(item.size());
        let last = self.evictions.back().map(|&(_, bytes)| bytes);
        if last
            .is_none_or(|last| self.evicted_bytes - last > self.small_bytes / STEPS_IN_SMALL_QUEUE)
        {
            self.evictions.push_back((item.now(), self.evicted_bytes));
        }
        while self
            .evictions
            .get(1)
            .is_some_and(|&(_, bytes)| self.evicted_bytes - bytes >= self.small_bytes)
        {
            self.evictions.pop_front();
        }
    }
}

export_policy!(S3Fifo);

#[test]
fn a_ghost_comes_back_to_the_main_queue_and_outlasts_a_scan() {
    let mut cache = tenure_sdk::testing::Cache::<S3Fifo>::new(100);
    (0..120).for_each(|n| cache.set(format!("old{n}"), 1));
    assert!(!cache.contains("old10"));
    cache.set("old10", 1);
    cache.set("stranger", 1);
    (0..300).for_each(|n| cache.set(format!("scan{n}"), 1));
    assert!(cache.contains("old10") && !cache.contains("stranger"));
}
