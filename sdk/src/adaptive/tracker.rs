//! Follows the sampled keys, cached or not, and reports how each of their intervals ends.
//!
//! The keys are in a hash table of bounded size. A key's hash picks one small set of slots, and a
//! new key replaces the stalest in its set.

use crate::{Access, AccessKind};

use super::class::{BUCKETS, Past};
use super::fair_time::Kind;
use super::key::Key;
use super::lessons::Lessons;
use super::life_table::Ending;

/// The slots in a set.
const WAYS: usize = 8;
const LEAST_SETS: usize = 8;
/// At 20 bytes a slot, this many take 2.5 MiB.
const MOST_SETS: usize = 1 << 14;

/// Beyond that, the few reads that are seen would fade before the next came.
const MOST_LONG_LEVELS: u32 = 3;

#[derive(Default)]
pub struct Tracker {
    sets: Vec<[Key; WAYS]>,
    /// The slots in use.
    keys: usize,
    /// Of all the tenant's keys. The table needs room only for the sampled share of them.
    keys_to_cover: f64,
    /// See `Key::staleness`.
    long_levels: u32,
    /// As of the last access.
    sample_rate: f64,
    has_reads: bool,
}

impl Tracker {
    /// Asks for room to follow the sampled share of this many keys. The next access makes it.
    /// Flash keeps items `times_longer` than memory does, and a few keys are followed about that long.
    pub fn cover(&mut self, keys: f64, times_longer: u64) {
        self.long_levels = (times_longer.max(1).ilog(4).saturating_sub(1)).min(MOST_LONG_LEVELS);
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

    /// Each is in an interval that has not ended yet.
    pub fn keys_mut(&mut self) -> impl Iterator<Item = &mut Key> {
        self.sets.iter_mut().flatten().filter(|key| !key.is_empty())
    }

    /// Ends the key's interval, if it has one, and begins the next.
    pub fn observe(&mut self, access: &Access, kind: Kind, lessons: &mut Lessons) {
        self.has_reads |= matches!(access.kind, AccessKind::Hit | AccessKind::Miss);
        self.resize(access, lessons);

        let now = access.time;
        let fresh = Key::new(access, kind, Past::default());
        let set = self.set_of(&fresh);
        let Some(key) = self.sets[set].iter_mut().find(|key| key.is_same_as(&fresh)) else {
            self.start_following(fresh, access, lessons);
            return;
        };
        // The server may have found the key's family since the interval began.
        key.kind = key.kind.in_family(kind.family());
        match access.kind {
            AccessKind::Write if key.is_awaiting_fill() => {}
            AccessKind::Write | AccessKind::Delete => lessons.end_interval(key, Ending::Gone, now),
            // A miss would have been a hit had the item been kept, so the two count alike.
            AccessKind::Hit | AccessKind::Miss => lessons.end_interval(key, Ending::Read, now),
        }
        if access.kind == AccessKind::Delete {
            *key = Key::default();
            self.keys -= 1;
        } else {
            *key = key.after(access, kind);
        }
    }

    fn start_following(&mut self, mut key: Key, access: &Access, lessons: &mut Lessons) {
        match access.kind {
            AccessKind::Write => key.set_new_value(true),
            // It was cached before it came into view, so its gap is not known. Assume the longest.
            AccessKind::Hit => key.past = Past::new(1, BUCKETS),
            // Nothing is cached, so no interval begins.
            AccessKind::Miss | AccessKind::Delete => return,
        }
        self.insert(key, access.time, lessons);
    }

    /// Scales 16 bits of the hash to the number of sets, with no division.
    fn set_of(&self, key: &Key) -> usize {
        (usize::from(key.hash_low) * self.sets.len()) >> 16
    }

    fn insert(&mut self, key: Key, now: u64, lessons: &mut Lessons) {
        let set = self.set_of(&key);
        let slots = self.sets[set].iter_mut();
        let Some(stalest) = slots.max_by_key(|slot| slot.staleness(now, self.long_levels)) else {
            return;
        };
        let replaced = std::mem::replace(stalest, key);
        if replaced.is_empty() {
            self.keys += 1;
        } else {
            lessons.end_interval(&replaced, Ending::Unseen, now);
        }
    }

    /// Follows the partition's size and the sampling rate, in steps large enough to be rare.
    fn resize(&mut self, access: &Access, lessons: &mut Lessons) {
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
        self.rebuild(sets, access, lessons);
    }

    /// Moves the keys to a new table, and drops those that have left the sample: no more will be
    /// heard of them, so they would seem never to be read.
    fn rebuild(&mut self, sets: usize, access: &Access, lessons: &mut Lessons) {
        let old = std::mem::replace(&mut self.sets, vec![Default::default(); sets]);
        self.keys = 0;
        for &key in old.iter().flatten().filter(|key| !key.is_empty()) {
            if access.samples(u64::from(key.hash_high) << 32) {
                self.insert(key, access.time, lessons);
            } else {
                lessons.end_interval(&key, Ending::Unseen, access.time);
            }
        }
    }
}
