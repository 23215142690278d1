//! Remembers the TTL with which each key was last written.
//!
//! A cache's log gives a TTL only with a write. When a simulated read misses, the application would
//! write the item again with its usual TTL, so that has to be known at the read.

use std::collections::HashMap;

use xxhash_rust::xxh3::xxh3_64;

/// The two tables then take about 280 MiB together.
const MOST_KEYS_IN_A_TABLE: usize = 7_000_000;

/// Keys are known by their hashes. When the recent table is full it becomes the older one, so the
/// keys that are forgotten are those that have gone unused for longest.
#[derive(Default)]
pub struct Lifetimes {
    recent: HashMap<u64, u32>,
    older: HashMap<u64, u32>,
}

impl Lifetimes {
    pub fn remember(&mut self, key: &[u8], ttl: u32) {
        self.insert(xxh3_64(key), ttl);
    }

    pub fn recall(&mut self, key: &[u8]) -> Option<u32> {
        let hash = xxh3_64(key);
        if let Some(&ttl) = self.recent.get(&hash) {
            return Some(ttl);
        }
        let ttl = *self.older.get(&hash)?;
        self.insert(hash, ttl);
        Some(ttl)
    }

    pub fn is_empty(&self) -> bool {
        self.recent.is_empty()
    }

    fn insert(&mut self, hash: u64, ttl: u32) {
        if self.recent.len() == MOST_KEYS_IN_A_TABLE {
            std::mem::swap(&mut self.recent, &mut self.older);
            self.recent.clear();
        }
        self.recent.insert(hash, ttl);
    }
}
