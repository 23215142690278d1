//! A queue of sampled keys, with which a published algorithm can run in miniature.

use std::collections::BTreeMap;

use crate::access::Access;
use crate::item::Partition;

/// A key in a [`Queue`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Queued {
    /// As [`Item::key_hash`](crate::Item::key_hash).
    pub key_hash: u64,
    /// The tick at which it joined the queue, which gives its place.
    pub joined: u64,
    /// Its bytes.
    pub size: u32,
}

/// Sampled keys, in the order of the ticks at which they joined.
///
/// Papers move items between lists on each request, which a policy cannot do: it does not run on a
/// request. But it can do so for the sampled keys, in lists that are as much shorter as the sample
/// is small. Such a miniature moves at the same pace as the whole would. So its [`tail`](Self::tail)
/// tells, for *any* item, how close it is to the end of its list, and that is its rank.
///
/// Here is LRU, the long way round:
///
/// ```
/// use tenure_sdk::{Access, Inputs, Item, Partition, Policy, Queue, Scale};
///
/// #[derive(Default)]
/// struct Lru {
///     scale: Scale,
///     queue: Queue,
/// }
///
/// impl Policy for Lru {
///     const INPUTS: Inputs = Inputs::SAMPLES;
///
///     fn prepare(&mut self, partition: &Partition) {
///         self.scale.fit(partition);
///     }
///
///     fn observe(&mut self, access: &Access) {
///         self.queue.follow_sample(access);
///         self.queue.remove(access.key_hash);
///         if access.size > 0 {
///             self.queue.push(access.key_hash, access.time, access.size);
///         }
///         while self.queue.bytes() > self.scale.bytes(access) {
///             self.queue.pop();
///         }
///     }
///
///     fn rank(&mut self, item: &Item) -> f64 {
///         self.queue.progress(item.last_access(), item.now())
///     }
/// }
/// ```
#[derive(Debug, Default)]
pub struct Queue {
    /// Sizes, by tick and then key hash. It always has the same keys as `joined`.
    order: BTreeMap<(u64, u64), u32>,
    /// By key hash.
    joined: BTreeMap<u64, u64>,
    bytes: u64,
    sample_rate: f64,
}

impl Queue {
    /// Adds a key, or moves it if it is there: "move to the head".
    pub fn push(&mut self, key_hash: u64, tick: u64, size: u32) {
        self.remove(key_hash);
        self.order.insert((tick, key_hash), size);
        self.joined.insert(key_hash, tick);
        self.bytes += u64::from(size);
    }

    /// Takes a key out, if it is there.
    pub fn remove(&mut self, key_hash: u64) -> Option<Queued> {
        let joined = self.joined.remove(&key_hash)?;
        let size = self.order.remove(&(joined, key_hash))?;
        self.bytes -= u64::from(size);
        Some(Queued {
            key_hash,
            joined,
            size,
        })
    }

    /// Takes out the key at the tail.
    pub fn pop(&mut self) -> Option<Queued> {
        self.remove(self.tail()?.key_hash)
    }

    /// The key that joined first.
    pub fn tail(&self) -> Option<Queued> {
        self.first_from(0)
    }

    /// The first key that joined at this tick or later.
    pub fn first_from(&self, tick: u64) -> Option<Queued> {
        let (&(joined, key_hash), &size) = self.order.range((tick, 0)..).next()?;
        Some(Queued {
            key_hash,
            joined,
            size,
        })
    }

    /// Whether the key is in the queue.
    pub fn contains(&self, key_hash: u64) -> bool {
        self.joined.contains_key(&key_hash)
    }

    /// Of all its keys together.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// A rank for an item that joined the real queue at the tick `joined`: 1 at the head, 0 at the
    /// tail, and below 0 if the miniature would have dropped it already.
    pub fn progress(&self, joined: u64, now: u64) -> f64 {
        let tail = self.tail().map_or(now, |tail| tail.joined);
        let ticks_in_queue = now.saturating_sub(tail).max(1) as f64;
        (joined as f64 - tail as f64) / ticks_in_queue
    }

    /// Drops the keys that have left the sample, of which no more will be heard. Call it for each
    /// access: it does nothing unless the rate has fallen.
    pub fn follow_sample(&mut self, access: &Access) {
        let earlier_rate = std::mem::replace(&mut self.sample_rate, access.sample_rate);
        if access.sample_rate < earlier_rate {
            while let Some((&highest, _)) = self.joined.last_key_value()
                && !access.samples(highest)
            {
                self.remove(highest);
            }
        }
    }
}

/// How large a miniature of a partition should be. See [`Queue`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Scale {
    bytes: f64,
}

impl Scale {
    /// A partition with less than this share of its target is still filling up.
    const FULL_SHARE: f64 = 0.9;

    /// Call it from [`prepare`](crate::Policy::prepare).
    pub fn fit(&mut self, partition: &Partition) {
        // A miniature that was no larger than a growing partition would evict when that does not.
        self.bytes = f64::max(
            partition.bytes as f64,
            partition.target_bytes as f64 * Self::FULL_SHARE,
        );
    }

    /// The bytes that the miniature may hold, at the sampling rate of this access.
    pub fn bytes(&self, access: &Access) -> u64 {
        (self.bytes * access.sample_rate) as u64
    }
}
