//! Memshare's shadow queues.
//!
//! A tenant's queue remembers the keys that it last had evicted. A miss on one of them would have
//! hit with a little more memory, so it earns the tenant a *credit*: some bytes of target, taken
//! from another tenant at random.

use std::collections::VecDeque;
use std::hash::{BuildHasherDefault, DefaultHasher};

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::even_split::even_split;
use crate::arbiter::basis::Basis;
use crate::arbiter::claimant::{Award, Claimant, SLIVERS_PER_SHARE, count_holders};
use crate::arbiter::interface::Arbiter;
use crate::arbiter::settings::Settings;
use crate::cache::{Access, AccessKind, Cache};

/// By default a queue reaches back this fraction of the memory.
const QUEUES_PER_MEMORY: u64 = 64;
/// A credit is Memshare's 64 KiB from 1 GiB of memory up, and smaller in proportion below that.
const CREDITS_PER_MEMORY: u64 = 16_384;
const LEAST_CREDIT_BYTES: u64 = 64;
const MOST_CREDIT_BYTES: u64 = 64 << 10;
/// One sampled hit can stand for thousands. It moves at most this fraction of the memory.
const LARGEST_MOVES_PER_MEMORY: u64 = 256;

pub struct ShadowQueues {
    settings: Settings,
    /// How far back each reaches.
    queue_bytes: u64,
    /// By slot.
    queues: HashMap<u16, ShadowQueue>,
    rng: SmallRng,
}

impl ShadowQueues {
    pub fn new(settings: &Settings, cache: &Cache) -> Self {
        Self {
            settings: settings.clone(),
            queue_bytes: queue_bytes(settings, cache.memory()),
            queues: HashMap::new(),
            rng: SmallRng::seed_from_u64(cache.settings.seed),
        }
    }
}

impl Arbiter for ShadowQueues {
    fn awards(
        &mut self,
        claimants: &[Claimant],
        cache: &Cache,
        has_changed: bool,
    ) -> Option<Vec<Award>> {
        self.queue_bytes = queue_bytes(&self.settings, cache.memory());
        let capacity = cache.usable_bytes();
        let targets = if has_changed {
            even_split(claimants, capacity)
        } else {
            claimants.iter().map(Claimant::target).collect()
        };
        let sliver = capacity / count_holders(claimants).max(1) as u64 / SLIVERS_PER_SHARE;
        let mut traders = Vec::new();
        for (claimant, target) in claimants.iter().zip(targets) {
            let queue = self.queues.get_mut(&claimant.member.tenant.slot);
            traders.push(Trader {
                hits: queue.map_or_else(Vec::new, |queue| std::mem::take(&mut queue.hits)),
                target,
                least: claimant.floor.max(sliver),
                most: claimant.max,
                weight: claimant.member.spec.weight,
                holds_data: claimant.holds_data,
            });
        }
        trade(
            &mut traders,
            credit_bytes(&self.settings, capacity),
            capacity,
            &mut self.rng,
        );
        let targets = traders.iter().map(|trader| trader.target).collect();
        Some(Award::all_plain(
            targets,
            Basis::Rule("won and lost by its shadow queue"),
        ))
    }

    fn observe(&mut self, access: &Access, stands_for: f64) {
        let queue = self.queues.entry(access.slot).or_default();
        match access.kind {
            AccessKind::Eviction => {
                queue.evicted(access.hash, access.size, stands_for, self.queue_bytes)
            }
            AccessKind::Miss => queue.missed(access.hash, stands_for),
            _ => {}
        }
    }

    fn heap_bytes(&self, slot: u16) -> usize {
        self.queues.get(&slot).map_or(0, ShadowQueue::bytes)
    }

    fn forget(&mut self, slot: u16) {
        self.queues.remove(&slot);
    }
}

fn queue_bytes(settings: &Settings, memory: u64) -> u64 {
    settings.shadow_bytes.unwrap_or(memory / QUEUES_PER_MEMORY)
}

/// What one hit in a shadow queue earns.
fn credit_bytes(settings: &Settings, capacity: u64) -> u64 {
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
struct ShadowQueue {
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
    fn evicted(&mut self, hash: u64, size: u32, stands_for: f64, capacity_bytes: u64) {
        let bytes = f64::from(size) * stands_for;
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

    fn missed(&mut self, hash: u64, stands_for: f64) {
        if let Some(presence) = self.by_hash.get_mut(&hash)
            && presence.can_earn
        {
            presence.can_earn = false;
            self.hits.push(stands_for);
        }
    }

    fn bytes(&self) -> usize {
        self.queue.capacity() * size_of::<Evicted>() + self.by_hash.allocation_size()
    }
}

/// A tenant, as the trading of credits sees it.
struct Trader {
    /// Those of its queue.
    hits: Vec<f64>,
    target: u64,
    /// The bounds of its target.
    least: u64,
    most: u64,
    weight: f64,
    holds_data: bool,
}

struct Hit {
    /// Random, so that the last tenant does not have the last word.
    turn: u32,
    taker: usize,
    stands_for: f64,
}

/// Moves a credit between the traders' targets for each hit since the last call.
fn trade(traders: &mut [Trader], credit: u64, capacity: u64, rng: &mut SmallRng) {
    let holders: Vec<usize> = (0..traders.len())
        .filter(|&number| traders[number].holds_data)
        .collect();
    let mut hits = Vec::new();
    for (taker, trader) in traders.iter_mut().enumerate() {
        for stands_for in std::mem::take(&mut trader.hits) {
            hits.push(Hit {
                turn: rng.random(),
                taker,
                stands_for,
            });
        }
    }
    if holders.len() <= 1 {
        return;
    }
    hits.sort_unstable_by_key(|hit| hit.turn);
    for Hit {
        taker, stands_for, ..
    } in hits
    {
        let giver = random_other(&holders, taker, rng);
        let earned = (credit as f64 * stands_for * traders[taker].weight) as u64;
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
