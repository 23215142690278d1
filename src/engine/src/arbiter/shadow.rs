//! Memshare's shadow queues.
//!
//! A tenant's queue remembers the keys that it last had evicted. A miss on one of them would have
//! hit with a little more memory, so it earns the tenant a *credit*: some bytes of target, taken
//! from another tenant at random.

use std::collections::VecDeque;
use std::hash::{BuildHasherDefault, DefaultHasher};

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use rand::RngExt;
use rand::rngs::SmallRng;

use super::Settings;

/// By default a queue reaches back this fraction of the memory.
const QUEUES_PER_MEMORY: u64 = 64;
/// A credit is Memshare's 64 KiB from 1 GiB of memory up, and smaller in proportion below that.
const CREDITS_PER_MEMORY: u64 = 16_384;
const LEAST_CREDIT_BYTES: u64 = 64;
const MOST_CREDIT_BYTES: u64 = 64 << 10;
/// One sampled hit can stand for thousands. It moves at most this fraction of the memory.
const LARGEST_MOVES_PER_MEMORY: u64 = 256;

/// How far back a shadow queue reaches.
pub fn queue_bytes(settings: &Settings, memory: u64) -> u64 {
    settings.shadow_bytes.unwrap_or(memory / QUEUES_PER_MEMORY)
}

/// What one hit in a shadow queue earns.
pub fn credit_bytes(settings: &Settings, capacity: u64) -> u64 {
    let usual = (capacity / CREDITS_PER_MEMORY).clamp(LEAST_CREDIT_BYTES, MOST_CREDIT_BYTES);
    settings.credit_bytes.unwrap_or(usual)
}

/// A sampled key that was evicted.
struct Evicted {
    hash: u64,
    /// Of all the evictions that it stands for.
    bytes: f64,
}

#[derive(Default)]
struct Presence {
    /// A key can be evicted again while it is still in the queue.
    times_queued: u32,
    /// Only the first miss after an eviction earns a credit.
    can_earn: bool,
}

#[derive(Default)]
pub struct ShadowQueue {
    /// Oldest first.
    queue: VecDeque<Evicted>,
    /// Its size is charged to the tenant, and depends on where entries fall. With a random hasher,
    /// a simulation would not repeat.
    by_hash: HashMap<u64, Presence, BuildHasherDefault<DefaultHasher>>,
    queued_bytes: f64,
    /// For each sampled hit since the last trade, the number of hits that it stands for.
    hits: Vec<f64>,
}

impl ShadowQueue {
    pub fn evicted(&mut self, hash: u64, size: u32, weight: f64, capacity_bytes: u64) {
        let bytes = f64::from(size) * weight;
        self.queue.push_back(Evicted { hash, bytes });
        self.queued_bytes += bytes;
        let presence = self.by_hash.entry(hash).or_default();
        presence.times_queued += 1;
        presence.can_earn = true;
        while self.queued_bytes > capacity_bytes as f64 && self.queue.len() > 1 {
            self.forget_oldest();
        }
    }

    fn forget_oldest(&mut self) {
        let Some(oldest) = self.queue.pop_front() else {
            return;
        };
        self.queued_bytes -= oldest.bytes;
        if let Entry::Occupied(mut presence) = self.by_hash.entry(oldest.hash) {
            presence.get_mut().times_queued -= 1;
            if presence.get().times_queued == 0 {
                presence.remove();
            }
        }
    }

    pub fn missed(&mut self, hash: u64, weight: f64) {
        if let Some(presence) = self.by_hash.get_mut(&hash)
            && presence.can_earn
        {
            presence.can_earn = false;
            self.hits.push(weight);
        }
    }

    pub fn bytes(&self) -> usize {
        self.queue.capacity() * size_of::<Evicted>() + self.by_hash.allocation_size()
    }
}

/// A tenant, as the trading of credits sees it.
pub struct Trader<'q> {
    pub queue: &'q mut ShadowQueue,
    pub target: u64,
    /// The bounds of its target.
    pub least: u64,
    pub most: u64,
    pub weight: f64,
    pub holds_data: bool,
}

struct Hit {
    /// Random, so that the last tenant does not have the last word.
    turn: u32,
    taker: usize,
    weight: f64,
}

/// Moves a credit between the traders' targets for each hit since the last call.
pub fn trade(traders: &mut [Trader], credit: u64, capacity: u64, rng: &mut SmallRng) {
    let holders: Vec<usize> = (0..traders.len())
        .filter(|&number| traders[number].holds_data)
        .collect();
    let mut hits = Vec::new();
    for (taker, trader) in traders.iter_mut().enumerate() {
        for weight in std::mem::take(&mut trader.queue.hits) {
            hits.push(Hit {
                turn: rng.random(),
                taker,
                weight,
            });
        }
    }
    if holders.len() <= 1 {
        return;
    }
    hits.sort_unstable_by_key(|hit| hit.turn);
    for Hit { taker, weight, .. } in hits {
        let giver = random_other(&holders, taker, rng);
        let earned = (credit as f64 * weight * traders[taker].weight) as u64;
        let can_give = traders[giver].target.saturating_sub(traders[giver].least);
        let can_take = traders[taker].most.saturating_sub(traders[taker].target);
        let moved = earned
            .min(capacity / LARGEST_MOVES_PER_MEMORY)
            .min(can_give)
            .min(can_take);
        traders[giver].target -= moved;
        traders[taker].target += moved;
    }
}

fn random_other(holders: &[usize], taker: usize, rng: &mut SmallRng) -> usize {
    // The last one is left out of the draw, and stands in for the taker.
    let last = holders.len() - 1;
    let drawn = holders[rng.random_range(0..last)];
    if drawn == taker { holders[last] } else { drawn }
}
