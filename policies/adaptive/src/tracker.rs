//! Follows the sampled keys, cached or not, and tells the model how each of their stays ends.
//!
//! The keys are in a hash table of bounded size. A key's hash picks one small set of slots, and a
//! new key replaces the stalest in its set.

use tenure_sdk::{Access, AccessKind};

use crate::class::{BUCKETS, Past, age_bucket};
use crate::model::{Ending, Model, Stay};

/// The slots in a set.
const WAYS: usize = 8;
const LEAST_SETS: usize = 8;
/// At 16 bytes a slot, this many take 2 MiB.
const MOST_SETS: usize = 1 << 14;
/// Keys fall into this many tiers by their hash, each followed twice as long as the next.
const TIERS: u32 = 5;

/// A client follows a miss with a write, which refills the cache and does not end a stay. This bit
/// of `Key::hash_low` marks the wait for it.
const AWAITING_FILL: u16 = 1;

/// One slot of the table.
#[derive(Clone, Copy, Default)]
struct Key {
    /// The tick at which its present stay began. 0 in an empty slot.
    since: u64,
    /// The high half of its hash, which also says whether it is still in the sample.
    hash_high: u32,
    /// Enough of the low half to place it in a table of any size, and `AWAITING_FILL`.
    hash_low: u16,
    past: Past,
}

impl Key {
    /// The key of `access`, in a stay that begins with it.
    fn new(access: &Access, past: Past) -> Self {
        Self {
            since: access.time.max(1),
            hash_high: (access.key_hash >> 32) as u32,
            hash_low: access.key_hash as u16 & !AWAITING_FILL,
            past,
        }
    }

    fn is_empty(&self) -> bool {
        self.since == 0
    }

    fn low_bits(&self) -> u16 {
        self.hash_low & !AWAITING_FILL
    }

    fn is_awaiting_fill(&self) -> bool {
        (self.hash_low & AWAITING_FILL) != 0
    }

    fn matches(&self, other: &Self) -> bool {
        !self.is_empty() && self.hash_high == other.hash_high && self.low_bits() == other.low_bits()
    }

    fn stay(&self, now: u64) -> Stay {
        Stay {
            class: self.past.class(),
            age: now.saturating_sub(self.since),
        }
    }

    /// Its age, times a power of two that its tier picks. So some keys are followed far longer than
    /// the table could follow all, and a small tenant too learns of distant reads.
    fn staleness(&self, now: u64) -> u64 {
        if self.is_empty() {
            return u64::MAX;
        }
        now.saturating_sub(self.since) << (self.hash_high % TIERS)
    }
}

#[derive(Default)]
pub struct Tracker {
    sets: Vec<[Key; WAYS]>,
    /// The slots in use.
    keys: usize,
    /// Of all the tenant's keys. The table needs room only for the sampled share of them.
    keys_to_cover: f64,
    /// As of the last access.
    sample_rate: f64,
    has_reads: bool,
}

impl Tracker {
    /// Asks for room to follow the sampled share of this many keys. The next access makes it.
    pub fn cover(&mut self, keys: f64) {
        self.keys_to_cover = keys;
    }

    /// How many keys it follows.
    pub fn keys(&self) -> usize {
        self.keys
    }

    /// Whether it has ever seen a read.
    pub fn has_reads(&self) -> bool {
        self.has_reads
    }

    /// Every stay that has not ended yet.
    pub fn open_stays(&self, now: u64) -> impl Iterator<Item = Stay> {
        let keys = self.sets.iter().flatten().filter(|key| !key.is_empty());
        keys.map(move |key| key.stay(now))
    }

    /// Ends the key's stay, if it has one, and begins the next.
    pub fn observe(&mut self, access: &Access, model: &mut Model) {
        self.has_reads |= matches!(access.kind, AccessKind::Hit | AccessKind::Miss);
        self.resize(access, model);

        let fresh = Key::new(access, Past::default());
        let set = self.set_of(&fresh);
        let Some(key) = self.sets[set].iter_mut().find(|key| key.matches(&fresh)) else {
            self.start_following(access, model);
            return;
        };
        let stay = key.stay(access.time);
        match access.kind {
            AccessKind::Write if key.is_awaiting_fill() => key.hash_low &= !AWAITING_FILL,
            AccessKind::Write => {
                model.count(stay, Ending::Gone);
                key.since = fresh.since;
            }
            AccessKind::Delete => {
                model.count(stay, Ending::Gone);
                *key = Key::default();
                self.keys -= 1;
            }
            // A miss would have been a hit had the item been kept, so the two count alike.
            AccessKind::Hit | AccessKind::Miss => {
                model.count(stay, Ending::Read);
                let past = Past::new(key.past.reads() + 1, age_bucket(stay.age));
                *key = Key::new(access, past);
                if access.kind == AccessKind::Miss {
                    key.hash_low |= AWAITING_FILL;
                }
            }
        }
    }

    fn start_following(&mut self, access: &Access, model: &mut Model) {
        let past = match access.kind {
            AccessKind::Write => Past::default(),
            // It was cached before it came into view, so its gap is not known. Assume the longest.
            AccessKind::Hit => Past::new(1, BUCKETS),
            // Nothing is cached, so no stay begins.
            AccessKind::Miss | AccessKind::Delete => return,
        };
        self.insert(Key::new(access, past), access.time, model);
    }

    /// Scales 16 bits of the hash to the number of sets, with no division.
    fn set_of(&self, key: &Key) -> usize {
        (usize::from(key.low_bits()) * self.sets.len()) >> 16
    }

    fn insert(&mut self, key: Key, now: u64, model: &mut Model) {
        let set = self.set_of(&key);
        let slots = self.sets[set].iter_mut();
        let Some(stalest) = slots.max_by_key(|slot| slot.staleness(now)) else {
            return;
        };
        let replaced = std::mem::replace(stalest, key);
        if replaced.is_empty() {
            self.keys += 1;
        } else {
            model.count(replaced.stay(now), Ending::Unseen);
        }
    }

    /// Follows the partition's size and the sampling rate, in steps large enough to be rare.
    fn resize(&mut self, access: &Access, model: &mut Model) {
        let sample_shrank = access.sample_rate < self.sample_rate;
        self.sample_rate = access.sample_rate;

        let sampled_keys = (self.keys_to_cover * access.sample_rate) as usize;
        let wanted = (sampled_keys / WAYS).clamp(LEAST_SETS, MOST_SETS);
        let present = self.sets.len();
        let sets = if wanted > present * 5 / 4 {
            // Each old table leaves a hole in the heap that a larger one cannot use. Growing by at
            // least half keeps the holes few.
            wanted.max(present * 3 / 2)
        } else if wanted < present / 3 {
            wanted
        } else if sample_shrank {
            present
        } else {
            return;
        };
        self.rebuild(sets, access, model);
    }

    /// Moves the keys to a new table, and drops those that have left the sample: no more will be
    /// heard of them, so they would seem never to be read.
    fn rebuild(&mut self, sets: usize, access: &Access, model: &mut Model) {
        let old = std::mem::replace(&mut self.sets, vec![Default::default(); sets]);
        self.keys = 0;
        for &key in old.iter().flatten().filter(|key| !key.is_empty()) {
            if access.samples(u64::from(key.hash_high) << 32) {
                self.insert(key, access.time, model);
            } else {
                model.count(key.stay(access.time), Ending::Unseen);
            }
        }
    }
}
