//! S3-FIFO, which evicts items that are never read quickly, before they push out those that are.
//!
//! The published policy has three first-in, first-out queues:
//!
//! - A new item enters the *small* queue, which has a tenth of the memory. If it has been read by
//!   the time that it reaches the end, it moves to the main queue. Otherwise it is evicted.
//! - In the *main* queue each read, up to three, earns an item one more *lap*: at the end of the
//!   queue it goes back to the start instead of being evicted.
//! - The *ghost* queue remembers keys that the small queue evicted. One that comes back goes
//!   straight to the main queue.
//!
//! A policy here can only rank items, so the first two queues are imagined. An item's state word
//! says which it is in, and its rank is the tick at which that queue would get round to evicting
//! it. The evictions show how fast each queue moves.

use std::collections::VecDeque;

use tenure_sdk::{Ghosts, Inputs, Item, Params, Partition, Policy, export_policy};

/// As published. It fits in two bits of the state word.
const MOST_LAPS: u32 = 3;
/// The small queue's end is known to within one part in this many of its length.
const CHECKPOINTS_PER_SMALL_QUEUE: u64 = 16;
/// The time of a lap is a moving average over about this many evictions from the main queue.
const LAP_AVERAGE_EVICTIONS: f64 = 256.0;

#[derive(Default)]
struct S3Fifo {
    /// The small queue's share of the partition, from 0 to 1.
    small_share: f64,
    /// The reads that move an item to the main queue.
    promote_after: u32,
    small_queue: SmallQueue,
    ghosts: Ghosts,
    /// How long the main queue takes to go round. Above 0 once the partition has had items.
    lap_ticks: f64,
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
        if !(1..100).contains(&percent) {
            return Err("small_percent must be from 1 to 99".into());
        }
        Ok(())
    }

    fn prepare(&mut self, partition: &Partition) {
        self.small_queue.bytes = (partition.bytes as f64 * self.small_share) as u64;
        // There are as many ghosts as the main queue has items.
        let main_items = partition.items as f64 * (1.0 - self.small_share);
        self.ghosts.fit(main_items as usize);
        if self.lap_ticks == 0.0 {
            // A first guess, which evictions correct: one tick for each item.
            self.lap_ticks = partition.items as f64;
        }
    }

    fn prefetch(&self, key_hashes: &[u64]) {
        self.ghosts.prefetch(key_hashes);
    }

    fn rank(&mut self, item: &Item) -> f64 {
        let state = self.choose_queue(item);
        if state.is_in_main() {
            let laps = self.laps_earned(item, state);
            item.set_state(State::in_main(laps, item.hits()).0);
            // It finishes the lap that it is on, and then those that it has earned.
            item.last_access() as f64 + (f64::from(laps) + 1.0) * self.lap_ticks
        } else {
            item.set_state(state.0);
            self.rank_in_small_queue(item)
        }
    }

    fn evicted(&mut self, item: &Item, _rank: f64) {
        let state = State(item.state());
        if state.is_in_main() {
            // The reverse of `rank`: all of its laps fitted in the time since its last access.
            let lap_ticks = item.idle() as f64 / f64::from(state.laps() + 1);
            self.lap_ticks += (lap_ticks.max(1.0) - self.lap_ticks) / LAP_AVERAGE_EVICTIONS;
        } else {
            self.ghosts.insert(item.key_hash(), 0, item.now());
        }
        self.small_queue.advance(item.size(), item.now());
    }
}

impl S3Fifo {
    /// The item's state, after the moves between queues that are due.
    fn choose_queue(&mut self, item: &Item) -> State {
        let mut state = State(item.state());
        if state.is_new() {
            state = match self.ghosts.take(item.key_hash()) {
                Some(_) => State::in_main(0, 0),
                None => State::IN_SMALL,
            };
        }
        if !state.is_in_main() && item.hits() >= self.promote_after {
            // The reads that earned its place earn no lap.
            state = State::in_main(0, self.promote_after);
        }
        state
    }

    fn rank_in_small_queue(&self, item: &Item) -> f64 {
        let admitted = item.admitted() as f64;
        if self.small_queue.has_reached_end(item.admitted()) {
            // Below 0, so that these go before all else, oldest first.
            admitted - (item.now() as f64 + 1.0)
        } else {
            // As if in the main queue with no lap earned, so that its older items go first.
            admitted + self.lap_ticks
        }
    }

    /// The laps that an item of the main queue had in hand at its last access.
    fn laps_earned(&self, item: &Item, state: State) -> u32 {
        let new_hits = item.hits().saturating_sub(state.hits_counted());
        if new_hits == 0 {
            return state.laps();
        }
        // It used some up while it waited for its last read.
        let spent = (item.gap().unwrap_or(0) as f64 / self.lap_ticks) as u32;
        (state.laps().saturating_sub(spent) + new_hits).min(MOST_LAPS)
    }
}

/// An item's state word. It is 0 until the item is first ranked.
///
/// ```text
///  31                        4 3    2     1        0
/// ┌───────────────────────────┬──────┬─────────┬────────┐
/// │ hits already counted      │ laps │ IN_MAIN │ RANKED │
/// └───────────────────────────┴──────┴─────────┴────────┘
/// ```
#[derive(Clone, Copy)]
struct State(u32);

impl State {
    const RANKED: u32 = 1;
    const IN_MAIN: u32 = 2;
    const LAPS_SHIFT: u32 = 2;
    const LAPS_MASK: u32 = 0b11;
    const HITS_SHIFT: u32 = 4;

    const IN_SMALL: Self = Self(Self::RANKED);

    fn in_main(laps: u32, hits_counted: u32) -> Self {
        let marks = Self::RANKED | Self::IN_MAIN;
        Self(marks | (laps << Self::LAPS_SHIFT) | (hits_counted << Self::HITS_SHIFT))
    }

    fn is_new(self) -> bool {
        (self.0 & Self::RANKED) == 0
    }

    fn is_in_main(self) -> bool {
        (self.0 & Self::IN_MAIN) != 0
    }

    fn laps(self) -> u32 {
        (self.0 >> Self::LAPS_SHIFT) & Self::LAPS_MASK
    }

    /// The item's hits that have earned their laps already.
    fn hits_counted(self) -> u32 {
        self.0 >> Self::HITS_SHIFT
    }
}

/// Tells which items have reached the end of the small queue, without listing them.
///
/// In a full cache, as many bytes come in as are evicted. So an item is at the end once the queue's
/// length in bytes has been evicted since its admission.
#[derive(Default)]
struct SmallQueue {
    /// Its length.
    bytes: u64,
    /// From both queues, since the policy started.
    evicted_bytes: u64,
    /// Oldest first. They reach back one length, so the first marks the end of the queue.
    checkpoints: VecDeque<Checkpoint>,
}

/// How much had been evicted by a tick.
struct Checkpoint {
    time: u64,
    evicted_bytes: u64,
}

impl SmallQueue {
    /// Before the first eviction, every item counts as being at the end.
    fn has_reached_end(&self, admitted: u64) -> bool {
        let end = self.checkpoints.front();
        end.is_none_or(|end| admitted <= end.time)
    }

    /// Moves the queue on by one evicted item.
    fn advance(&mut self, size: u32, now: u64) {
        self.evicted_bytes += u64::from(size);

        let spacing = self.bytes / CHECKPOINTS_PER_SMALL_QUEUE;
        let newest = self.checkpoints.back();
        if newest.is_none_or(|newest| self.evicted_since(newest) > spacing) {
            self.checkpoints.push_back(Checkpoint {
                time: now,
                evicted_bytes: self.evicted_bytes,
            });
        }
        while let Some(second) = self.checkpoints.get(1)
            && self.evicted_since(second) >= self.bytes
        {
            self.checkpoints.pop_front();
        }
    }

    fn evicted_since(&self, checkpoint: &Checkpoint) -> u64 {
        self.evicted_bytes - checkpoint.evicted_bytes
    }
}

export_policy!(S3Fifo);

#[test]
fn a_ghost_comes_back_to_the_main_queue_and_outlasts_a_scan() {
    let mut cache = tenure_sdk::testing::Cache::<S3Fifo>::new(100);
    for n in 0..120 {
        cache.set(format!("old{n}"), 1);
    }
    assert!(!cache.contains("old10"));
    cache.set("old10", 1);
    cache.set("stranger", 1);
    for n in 0..300 {
        cache.set(format!("scan{n}"), 1);
    }
    assert!(cache.contains("old10") && !cache.contains("stranger"));
}
