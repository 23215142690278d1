//! Memshare's shadow queues: a miss on a recently evicted key earns its tenant a credit, taken from another at random.

use std::collections::VecDeque;

use hashbrown::HashMap;
use rand::RngExt;
use rand::rngs::SmallRng;

use super::Settings;
use super::claimant::{Claimant, SLIVERS_PER_SHARE};

/// How far back a shadow queue reaches.
pub fn queue_bytes(settings: &Settings, memory: u64) -> u64 {
    settings.shadow_bytes.unwrap_or(memory / 64)
}

/// What one hit in a shadow queue earns: Memshare's 64 KiB, or less in a cache under 1 GiB.
pub fn credit_bytes(settings: &Settings, capacity: u64) -> u64 {
    settings
        .credit_bytes
        .unwrap_or((capacity >> 14).clamp(64, 64 << 10))
}

/// The sampled keys among those that a tenant last had evicted.
#[derive(Default)]
pub struct ShadowQueue {
    /// Hash, and the bytes that the key stands for.
    queue: VecDeque<(u64, f64)>,
    /// How often each hash is in the queue, and whether it can still earn.
    members: HashMap<u64, (u32, bool)>,
    queued_bytes: f64,
    /// The number of hits that each sampled hit stands for.
    hits: Vec<f64>,
}

impl ShadowQueue {
    pub fn evicted(&mut self, hash: u64, size: u32, weight: f64, capacity_bytes: u64) {
        self.queue.push_back((hash, f64::from(size) * weight));
        self.queued_bytes += f64::from(size) * weight;
        let member = self.members.entry(hash).or_default();
        *member = (member.0 + 1, true);
        while self.queued_bytes > capacity_bytes as f64 && self.queue.len() > 1 {
            let Some((hash, bytes)) = self.queue.pop_front() else {
                break;
            };
            self.queued_bytes -= bytes;
            let left =
                |_: &u64, (copies, earns): (u32, bool)| (copies > 1).then_some((copies - 1, earns));
            self.members.entry(hash).and_replace_entry_with(left);
        }
    }

    pub fn missed(&mut self, hash: u64, weight: f64) {
        if self
            .members
            .get_mut(&hash)
            .is_some_and(|(_, earns)| std::mem::take(earns))
        {
            self.hits.push(weight);
        }
    }

    pub fn bytes(&self) -> usize {
        self.queue.capacity() * 16 + self.members.allocation_size()
    }
}

pub fn trade(
    claimants: &mut [Claimant],
    targets: &mut [u64],
    credit: u64,
    capacity: u64,
    rng: &mut SmallRng,
) {
    let holders: Vec<usize> = (0..claimants.len())
        .filter(|&holder| claimants[holder].holds_data)
        .collect();
    let mut hits: Vec<(u32, usize, f64)> = Vec::new();
    for (taker, claimant) in claimants.iter_mut().enumerate() {
        hits.extend(
            std::mem::take(&mut claimant.watch.shadow.hits)
                .into_iter()
                .map(|weight| (rng.random(), taker, weight)),
        );
    }
    // Shuffled, so that the last tenant does not have the last word.
    hits.sort_unstable_by_key(|&(order, ..)| order);
    for (_, taker, weight) in hits.into_iter().filter(|_| holders.len() > 1) {
        let other = holders[rng.random_range(0..holders.len() - 1)];
        let giver = if other == taker {
            holders[holders.len() - 1]
        } else {
            other
        };
        // A tenant keeps a sliver, or its shadow queue would have nothing to show.
        let least = claimants[giver]
            .floor
            .max(capacity / holders.len() as u64 / SLIVERS_PER_SHARE);
        let earned = ((credit as f64 * weight * claimants[taker].member.spec.weight) as u64)
            .min(capacity / 256);
        let moved = earned
            .min(targets[giver].saturating_sub(least))
            .min(claimants[taker].max.saturating_sub(targets[taker]));
        targets[giver] -= moved;
        targets[taker] += moved;
    }
}
