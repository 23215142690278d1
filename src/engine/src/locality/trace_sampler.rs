//! LRU's curve over a whole trace, first reads included. Sizes, deletes and expiry all count.
//!
//! It follows the keys whose hashes are at most a threshold, which falls when the table is full.

use hashbrown::HashTable;

use super::Curve;
use super::event::{Event, Touch, rate_of, spread};
use super::histogram::Histogram;

/// The rate falls by this factor at a time, until an eighth of the table is free.
const RATE_STEP: f64 = 0.8;
/// A search for expired keys walks the whole table. It waits until there has been an event for
/// this many keys, so that its cost for each event is bounded.
const KEYS_SEARCHED_PER_EVENT: usize = 16;

/// A sampled key, as of its last access.
#[derive(Clone, Copy)]
struct Tracked {
    hash: u64,
    /// In requests.
    time: u64,
    /// 0 once the key has left.
    size: u32,
    cost: u32,
    expires: u32,
}

impl Tracked {
    fn has_expired(&self, second: u32) -> bool {
        self.expires != 0 && self.expires <= second
    }

    fn depart(&mut self, histogram: &mut Histogram, time: u64, weight: f64) {
        if self.size > 0 {
            histogram.add_departure(time.saturating_sub(self.time), self.size, weight);
            self.size = 0;
        }
    }
}

pub struct TraceSampler {
    keys: HashTable<Tracked>,
    capacity: usize,
    threshold: u64,
    histogram: Histogram,
    /// The requests and the reads so far, sampled or not, and the second of the last.
    time: u64,
    reads: u64,
    second: u32,
    next_expiry: u32,
    events_since_expiry: usize,
}

impl TraceSampler {
    /// Starts at `rate`, and lowers it when more than `capacity` keys are followed.
    pub fn new(capacity: usize, rate: f64) -> Self {
        // More keys can fill narrower buckets.
        let precision = (capacity.ilog2() / 2).saturating_sub(2).clamp(1, 7);
        Self {
            keys: HashTable::new(),
            capacity,
            threshold: ((rate * u64::MAX as f64) as u64).max(1),
            histogram: Histogram::new(precision),
            time: 0,
            reads: 0,
            second: 0,
            next_expiry: u32::MAX,
            events_since_expiry: 0,
        }
    }

    pub fn rate(&self) -> f64 {
        rate_of(self.threshold)
    }

    /// Tells the sampler the requests and the reads so far, sampled or not.
    pub fn advance(&mut self, time: u64, reads: u64, second: u32) {
        self.time = time;
        self.reads = reads;
        self.second = second;
        if second >= self.next_expiry
            && self.events_since_expiry >= self.keys.len() / KEYS_SEARCHED_PER_EVENT
        {
            self.expire();
        }
    }

    fn expire(&mut self) {
        let weight = 1.0 / self.rate();
        self.next_expiry = u32::MAX;
        self.events_since_expiry = 0;
        for key in &mut self.keys {
            if key.expires == 0 || key.size == 0 {
                continue;
            }
            if key.has_expired(self.second) {
                key.depart(&mut self.histogram, self.time, weight);
            } else {
                self.next_expiry = self.next_expiry.min(key.expires);
            }
        }
    }

    /// The expiry of a `Read` applies only if the key was not known.
    pub fn record(&mut self, event: Event) {
        let Event {
            hash,
            time,
            touch,
            size,
            cost,
            expires,
            ..
        } = event;
        if hash > self.threshold {
            return;
        }
        self.events_since_expiry += 1;
        let weight = 1.0 / self.rate();
        let mut known = self.keys.find_mut(spread(hash), |key| key.hash == hash);
        if let Some(key) = &mut known
            && (touch == Touch::Delete || key.has_expired(self.second))
        {
            key.depart(&mut self.histogram, time, weight);
        }
        let fresh = Tracked {
            hash,
            time,
            size,
            cost,
            expires,
        };
        let before = known.as_deref().copied().filter(|key| key.size > 0);
        let after = match (touch, before) {
            (Touch::Delete, _) => return,
            (Touch::Miss, Some(before)) => Tracked { time, ..before },
            (Touch::Read, Some(before)) => Tracked {
                expires: before.expires,
                ..fresh
            },
            _ => fresh,
        };
        let reuse = before.map(|before| time.saturating_sub(before.time));
        if touch != Touch::Write {
            self.histogram.add_read(reuse, after.cost, weight);
        }
        if after.size == 0 {
            return;
        }
        self.histogram.add_interval(reuse, after.size, weight);
        if after.expires != 0 {
            self.next_expiry = self.next_expiry.min(after.expires);
        }
        match known {
            Some(key) => *key = after,
            None => {
                self.keys
                    .insert_unique(spread(hash), after, |key| spread(key.hash));
                self.make_room();
            }
        }
    }

    /// Forgets the keys that have left, and only then lowers the rate.
    fn make_room(&mut self) {
        if self.keys.len() < self.capacity {
            return;
        }
        self.keys.retain(|key| key.size > 0);
        while self.keys.len() > self.capacity * 7 / 8 {
            self.threshold = (self.threshold as f64 * RATE_STEP) as u64;
            self.keys.retain(|key| key.hash < self.threshold);
        }
        // Rebuilt, because a table that is full of tombstones would double instead.
        let mut keys = HashTable::with_capacity(self.capacity);
        for key in self.keys.drain() {
            keys.insert_unique(spread(key.hash), key, |key| spread(key.hash));
        }
        self.keys = keys;
    }

    pub fn curve(&self) -> Curve {
        self.histogram.curve(self.time as f64, self.reads as f64)
    }
}
