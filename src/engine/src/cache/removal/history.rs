//! Remembers the latest removals, for the operator who asks why a key is gone.
//!
//! It has a part of each key's hash, and not the key. A key's removals all go to one shard, under the lock that the
//! key has in the index, so the last one there is its latest.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use crate::time::Now;

const MEMORY_PER_HISTORY_BYTE: u64 = 256;
const MOST_BYTES: u64 = 256 << 20;
/// About. A search reads a whole shard, and takes another key for its own once in a million.
const ENTRIES_PER_SHARD: usize = 4096;
/// Two cache lines.
const ENTRIES_PREFETCHED_AHEAD: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    /// With the generation of the policy that ranked it, or `None` if LRU stood in.
    Evicted {
        rank: f32,
        ranked_by: Option<u8>,
    },
    Released {
        ranked_by: u8,
    },
    /// It went to flash, with this expiry.
    Demoted {
        expires: u32,
    },
    Deleted,
    /// By a write that failed.
    Dropped,
    Flushed,
    Expired,
    /// It lives on elsewhere, or did.
    Untold,
}

#[derive(Clone, Copy)]
pub struct Removal {
    pub fate: Fate,
    /// A Unix second.
    pub second: u32,
}

struct Entry {
    /// The half of the hash that does not pick the shard. The hash covers the tenant.
    tag: u32,
    removal: Removal,
}

const _: () = assert!(size_of::<Entry>() == 16);

#[derive(Default)]
struct Shard {
    /// Oldest first.
    entries: VecDeque<Entry>,
    /// It has all removals since this Unix second.
    since: u32,
}

impl Shard {
    #[inline]
    fn keep_latest(&mut self, count: usize) {
        while self.entries.len() > count
            && let Some(oldest) = self.entries.pop_front()
        {
            self.since = self.since.max(oldest.removal.second);
        }
    }
}

pub struct History {
    /// A power of two, or none if nothing is remembered.
    shards: Box<[CachePadded<Mutex<Shard>>]>,
    entries_per_shard: AtomicUsize,
    /// The present Unix second, since those who remove items do not all know the time.
    second: AtomicU32,
}

fn entries_for(memory: u64) -> usize {
    (memory / MEMORY_PER_HISTORY_BYTE).min(MOST_BYTES) as usize / size_of::<Entry>()
}

impl History {
    pub fn new(memory: u64, is_on: bool, now: Now) -> Self {
        let shards = (entries_for(memory) / ENTRIES_PER_SHARD).next_power_of_two();
        let history = Self {
            shards: (0..shards)
                .filter(|_| is_on)
                .map(|_| CachePadded::default())
                .collect(),
            entries_per_shard: AtomicUsize::new(0),
            second: AtomicU32::new(now.second()),
        };
        history.fit(memory);
        history.clear();
        history
    }

    pub fn fit(&self, memory: u64) {
        let count = (entries_for(memory) / self.shards.len().max(1)).max(1);
        self.entries_per_shard.store(count, Relaxed);
        for shard in &self.shards {
            let mut shard = shard.lock();
            shard.keep_latest(count);
            let more = count - shard.entries.len();
            shard.entries.shrink_to(count);
            shard.entries.reserve_exact(more);
        }
    }

    pub fn bytes(&self) -> u64 {
        (self.shards.len() * self.entries_per_shard.load(Relaxed) * size_of::<Entry>()) as u64
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        !self.shards.is_empty()
    }

    #[inline]
    pub fn second(&self) -> u32 {
        self.second.load(Relaxed)
    }

    pub fn set_second(&self, second: u32) {
        self.second.store(second, Relaxed);
    }

    /// For when keys have changed tenants, so that their later removals would not be found.
    pub fn clear(&self) {
        for shard in &self.shards {
            let mut shard = shard.lock();
            shard.entries.clear();
            shard.since = self.second();
        }
    }

    #[inline]
    fn shard_of(&self, hash: u64) -> &Mutex<Shard> {
        &self.shards[hash as usize & (self.shards.len() - 1)]
    }

    #[inline]
    pub fn add(&self, hash: u64, removal: Removal) {
        let mut shard = self.shard_of(hash).lock();
        shard.keep_latest(self.entries_per_shard.load(Relaxed) - 1);
        shard.entries.push_back(Entry {
            tag: tag_of(hash),
            removal,
        });
        // The oldest entries are next to be replaced, and have long left the processor's cache.
        if let Some(upcoming) = shard.entries.get(ENTRIES_PREFETCHED_AHEAD) {
            tenure_store::prefetch(upcoming);
        }
    }

    /// Also gives the Unix second since which none of the key's removals has been forgotten.
    pub fn latest(&self, hash: u64) -> (Option<Removal>, u32) {
        if !self.is_on() {
            return (None, self.second());
        }
        let shard = self.shard_of(hash).lock();
        let found = shard
            .entries
            .iter()
            .rfind(|entry| entry.tag == tag_of(hash));
        (found.map(|entry| entry.removal), shard.since)
    }
}

#[inline]
fn tag_of(hash: u64) -> u32 {
    (hash >> u32::BITS) as u32
}
