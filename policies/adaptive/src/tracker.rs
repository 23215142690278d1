//! Follows the sampled keys, in the cache or not, and tells the model how each stay between two accesses ended.

use tenure_sdk::{Access, AccessKind};

use crate::class::{Past, age_bucket};
use crate::model::{Ending, Model};

const WAYS: usize = 8;
/// Keys fall into this many groups, each followed twice as long as the next.
const PATIENCES: u32 = 5;

#[derive(Clone, Copy, Default)]
struct Key {
    /// Of its last access. 0 in an empty slot.
    time: u64,
    /// The high half of its hash, which also says whether it is still in the sample.
    high: u32,
    /// Enough of the low half to place it in a table of any size.
    low: u16,
    past: Past,
}

impl Key {
    /// Its age, times a power of two that its hash picks. So some keys are followed
    /// far longer than the table could follow all, and a small tenant too learns of distant reads.
    fn staleness(&self, now: u64) -> u64 {
        if self.time == 0 {
            return u64::MAX;
        }
        now.saturating_sub(self.time) << (self.high % PATIENCES)
    }
}

/// A miss is followed by a write that is no overwrite. This bit of `Key::low` marks the wait for it.
const AWAITING_FILL: u16 = 1;

#[derive(Default)]
pub struct Tracker {
    /// In each set, the stalest key makes way.
    sets: Vec<[Key; WAYS]>,
    keys: usize,
    wanted_keys: f64,
    sample_rate: f64,
    has_reads: bool,
}

impl Tracker {
    /// `keys` is before sampling.
    pub fn fit(&mut self, keys: f64) {
        self.wanted_keys = keys;
    }

    pub fn keys(&self) -> usize {
        self.keys
    }

    pub fn has_reads(&self) -> bool {
        self.has_reads
    }

    /// The class and age of every stay that has not ended yet.
    pub fn open_stays(&self, now: u64) -> impl Iterator<Item = (usize, u64)> {
        self.sets
            .iter()
            .flatten()
            .filter(|key| key.time != 0)
            .map(move |key| (key.past.class(), now.saturating_sub(key.time)))
    }

    pub fn observe(&mut self, access: &Access, model: &mut Model) {
        self.has_reads |= matches!(access.kind, AccessKind::Hit | AccessKind::Miss);
        self.resize(access, model);
        let fresh = Key {
            time: access.time.max(1),
            high: (access.key_hash >> 32) as u32,
            low: access.key_hash as u16 & !AWAITING_FILL,
            past: Past::default(),
        };
        let set = self.set_of(fresh);
        let known = |key: &&mut Key| {
            key.time != 0 && key.high == fresh.high && key.low & !AWAITING_FILL == fresh.low
        };
        let Some(key) = self.sets[set].iter_mut().find(known) else {
            match access.kind {
                AccessKind::Write => self.insert(fresh, access.time, model),
                // It was in the cache before it came into view, so its past is not known.
                AccessKind::Hit => self.insert(
                    Key {
                        past: Past::new(1, crate::class::BUCKETS),
                        ..fresh
                    },
                    access.time,
                    model,
                ),
                AccessKind::Miss | AccessKind::Delete => {}
            }
            return;
        };
        let (class, age) = (key.past.class(), access.time.saturating_sub(key.time));
        match access.kind {
            AccessKind::Write if key.low & AWAITING_FILL != 0 => key.low = fresh.low,
            AccessKind::Write => {
                model.count(class, age, Ending::Gone);
                key.time = fresh.time;
            }
            AccessKind::Delete => {
                model.count(class, age, Ending::Gone);
                (*key, self.keys) = (Key::default(), self.keys - 1);
            }
            AccessKind::Hit | AccessKind::Miss => {
                model.count(class, age, Ending::Read);
                let low = fresh.low
                    | if access.kind == AccessKind::Miss {
                        AWAITING_FILL
                    } else {
                        0
                    };
                *key = Key {
                    low,
                    past: Past::new(key.past.reads() + 1, age_bucket(age)),
                    ..fresh
                };
            }
        }
    }

    fn set_of(&self, key: Key) -> usize {
        (usize::from(key.low & !AWAITING_FILL) * self.sets.len()) >> 16
    }

    fn insert(&mut self, key: Key, now: u64, model: &mut Model) {
        let set = self.set_of(key);
        let Some(slot) = self.sets[set]
            .iter_mut()
            .max_by_key(|key| key.staleness(now))
        else {
            return;
        };
        match std::mem::replace(slot, key) {
            Key { time: 0, .. } => self.keys += 1,
            old => model.count(
                old.past.class(),
                now.saturating_sub(old.time),
                Ending::Unseen,
            ),
        }
    }

    /// Follows the partition's size and the sampling rate, in steps large enough to be rare.
    fn resize(&mut self, access: &Access, model: &mut Model) {
        let sets = ((self.wanted_keys * access.sample_rate) as usize / WAYS).clamp(8, 1 << 14);
        let fits = sets <= self.sets.len() * 5 / 4 && sets >= self.sets.len() / 3;
        if fits && access.sample_rate >= self.sample_rate {
            self.sample_rate = access.sample_rate;
            return;
        }
        self.sample_rate = access.sample_rate;
        // Doubling leaves holes that the next table cannot use, but they add up to less than the table itself.
        let sets = if sets > self.sets.len() && !fits {
            sets.max(self.sets.len() * 3 / 2)
        } else if fits {
            self.sets.len()
        } else {
            sets
        };
        let old = std::mem::replace(&mut self.sets, vec![Default::default(); sets]);
        self.keys = 0;
        for &key in old.iter().flatten().filter(|key| key.time != 0) {
            if access.samples(u64::from(key.high) << 32) {
                self.insert(key, access.time, model);
            } else {
                model.count(
                    key.past.class(),
                    access.time.saturating_sub(key.time),
                    Ending::Unseen,
                );
            }
        }
    }
}
