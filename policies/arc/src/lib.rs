//! ARC, the adaptive replacement cache (Megiddo and Modha, FAST '03).
//!
//! The published policy has two LRU lists: T1 for items that have been used *once*, and T2 for
//! those used *again*. Behind each is a list of the keys that it evicted, B1 and B2. A key that
//! comes back from one of those joins T2, and moves the *target* for T1's size: up if it came from
//! B1, and down if from B2. Eviction is from T1 while that is above its target.
//!
//! Here that runs on the sampled keys alone, which shows how old each list's tail is. Any item's
//! rank is then how far it is from the tail of its list.

use tenure_sdk::{
    Access, AccessKind, Ghosts, Inputs, Item, Partition, Policy, Queue, Scale, export_policy,
};

/// An item's state word, once it has been ranked, and the note of its ghost.
const USED_ONCE: u32 = 1;
const USED_AGAIN: u32 = 2;
/// B1 and B2 together have as many keys as the cache. The table of ghosts has room to spare, since
/// one of the two may reach much further back than the other.
const GHOSTS_PER_ITEM: usize = 3;

/// T1 and B1, or T2 and B2.
#[derive(Default)]
struct Side {
    cached: Queue,
    evicted: Queue,
    last_eviction: u64,
}

impl Side {
    fn bytes(&self) -> u64 {
        self.cached.bytes() + self.evicted.bytes()
    }

    fn evict(&mut self, now: u64) {
        if let Some(oldest) = self.cached.pop() {
            self.evicted.push(oldest.key_hash, now, oldest.size);
            self.last_eviction = now;
        }
    }

    /// Whether a key that was evicted at this tick would still be remembered.
    fn remembers(&self, evicted: u64) -> bool {
        self.evicted
            .tail()
            .is_some_and(|tail| tail.joined <= evicted)
    }
}

#[derive(Default)]
struct Arc {
    scale: Scale,
    once: Side,
    again: Side,
    /// The share of the memory that T1 should have.
    target_share: f64,
    /// Of all keys, not only the sampled ones.
    ghosts: Ghosts,
}

impl Policy for Arc {
    const INPUTS: Inputs = Inputs::SAMPLES.and(Inputs::EVICTIONS);

    fn prepare(&mut self, partition: &Partition) {
        self.scale.fit(partition);
        self.ghosts.fit(partition.items as usize * GHOSTS_PER_ITEM);
    }

    fn observe(&mut self, access: &Access) {
        for side in [&mut self.once, &mut self.again] {
            side.cached.follow_sample(access);
            side.evicted.follow_sample(access);
        }
        let key = access.key_hash;
        let cached = self
            .again
            .cached
            .remove(key)
            .or(self.once.cached.remove(key));
        match (access.kind, cached) {
            (AccessKind::Delete, _) | (AccessKind::Miss, None) => return,
            (_, Some(old)) => {
                let size = if access.size > 0 {
                    access.size
                } else {
                    old.size
                };
                self.again.cached.push(key, access.time, size);
            }
            (_, None) => self.admit(access),
        }
        self.make_room(access);
    }

    fn prefetch(&self, key_hashes: &[u64]) {
        self.ghosts.prefetch(key_hashes);
    }

    fn rank(&mut self, item: &Item) -> f64 {
        if item.state() == 0 {
            item.set_state(if self.came_back(item) {
                USED_AGAIN
            } else {
                USED_ONCE
            });
        }
        let list = list_of(item);
        let side = self.side(list);
        // While only the other list evicts, as in a scan, even this one's tail is safe.
        let standstill = if list == self.list_to_evict_from() {
            0
        } else {
            item.now().saturating_sub(side.last_eviction)
        };
        side.cached
            .progress(item.last_access() + standstill, item.now())
    }

    fn evicted(&mut self, item: &Item, _rank: f64) {
        self.ghosts
            .insert(item.key_hash(), list_of(item) as u16, item.now());
    }
}

impl Arc {
    fn side(&self, list: u32) -> &Side {
        if list == USED_AGAIN {
            &self.again
        } else {
            &self.once
        }
    }

    fn list_to_evict_from(&self) -> u32 {
        let once = self.once.cached.bytes() as f64;
        let both = once + self.again.cached.bytes() as f64;
        if once > self.target_share * both {
            USED_ONCE
        } else {
            USED_AGAIN
        }
    }

    fn came_back(&mut self, item: &Item) -> bool {
        let ghost = self.ghosts.take(item.key_hash());
        ghost.is_some_and(|ghost| self.side(ghost.note.into()).remembers(ghost.evicted))
    }

    /// Adds a key that the miniature does not hold.
    fn admit(&mut self, access: &Access) {
        let key = access.key_hash;
        let from_once = self.once.evicted.bytes() as f64;
        let from_again = self.again.evicted.bytes() as f64;
        // The target moves further for the shorter list, in which to be found is less likely.
        let items_moved = if self.once.evicted.remove(key).is_some() {
            (from_again / from_once).max(1.0)
        } else if self.again.evicted.remove(key).is_some() {
            -(from_once / from_again).max(1.0)
        } else {
            return self.once.cached.push(key, access.time, access.size);
        };
        let share_of_one = f64::from(access.size) / self.scale.bytes(access).max(1) as f64;
        self.target_share = (self.target_share + items_moved * share_of_one).clamp(0.0, 1.0);
        self.again.cached.push(key, access.time, access.size);
    }

    fn make_room(&mut self, access: &Access) {
        let capacity = self.scale.bytes(access);
        // The item that has just come is not yet there when the paper makes room for it.
        let newcomer = self.once.cached.contains(access.key_hash);
        let target =
            self.target_share * capacity as f64 + f64::from(access.size) * f64::from(newcomer);
        while self.once.cached.bytes() + self.again.cached.bytes() > capacity {
            if self.once.cached.bytes() as f64 > target || self.again.cached.bytes() == 0 {
                self.once.evict(access.time);
            } else {
                self.again.evict(access.time);
            }
        }
        while self.once.bytes() > capacity && self.once.evicted.pop().is_some() {}
        while self.once.bytes() + self.again.bytes() > 2 * capacity
            && self.again.evicted.pop().is_some()
        {}
    }
}

fn list_of(item: &Item) -> u32 {
    if item.hits() > 0 {
        USED_AGAIN
    } else {
        item.state()
    }
}

export_policy!(Arc);

#[test]
fn items_that_were_used_again_outlast_a_scan() {
    let mut cache = tenure_sdk::testing::Cache::<Arc>::new(10);
    for n in 0..5 {
        cache.set(format!("often{n}"), 1);
        cache.get(format!("often{n}"));
    }
    for n in 0..100 {
        cache.set(format!("scan{n}"), 1);
    }
    assert!((0..5).all(|n| cache.contains(format!("often{n}"))) && !cache.contains("scan80"));
}
