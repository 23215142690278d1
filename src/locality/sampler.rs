//! Follows the keys whose hashes fall below a threshold, and moves the threshold to stay within its memory.

use hashbrown::HashTable;

use super::histogram::Histogram;
use super::{Curve, Stream};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Touch {
    /// A read that found the key, or one in a trace that will be followed by a write if it misses.
    Read,
    /// A read that missed in the real cache, so its size is not known. It may still hit in a larger one.
    Miss,
    Write,
    Delete,
}

#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub hash: u64,
    pub time: u64,
    pub touch: Touch,
    pub size: u32,
    pub cost: u32,
    /// In Unix seconds; 0 for never. On a `Read` it applies only if the key was not known.
    pub expires: u32,
    pub class: u8,
}

#[derive(Clone, Copy)]
struct Tracked {
    hash: u64,
    time: u64,
    /// 0 once the key has left.
    size: u32,
    cost: u32,
    expires: u32,
    class: u8,
}

/// One tenant's sampled keys, with a histogram for each of its classes.
pub struct Sampler {
    keys: HashTable<Tracked>,
    capacity: usize,
    /// Keys deeper in the LRU stack than this many bytes may be forgotten.
    horizon_bytes: f64,
    threshold: u64,
    /// After the rate is raised, the new keys would all look cold, so until `warm_at` only those below this count.
    counted: u64,
    warm_at: u64,
    histograms: Histograms,
    /// The window that the histograms cover, decayed as they are, and where it ends.
    window_time: f64,
    window_reads: f64,
    time: u64,
    reads: u64,
    second: u32,
    next_expiry: u32,
    events_since_expiry: usize,
}

struct Histograms {
    precision: u32,
    by_class: Vec<Histogram>,
}

impl Histograms {
    fn of(&mut self, class: u8) -> &mut Histogram {
        while self.by_class.len() <= usize::from(class) {
            self.by_class.push(Histogram::new(self.precision));
        }
        &mut self.by_class[usize::from(class)]
    }

    fn depart(&mut self, key: &mut Tracked, time: u64, weight: f64) {
        if key.size > 0 {
            self.of(key.class).add_departure(time.saturating_sub(key.time), std::mem::take(&mut key.size), weight);
        }
    }
}

/// Sampled hashes all start with zeros, which the table needs spread.
fn spread(hash: u64) -> u64 {
    hash.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

fn weight(hash: u64, counted: u64) -> f64 {
    if hash <= counted { u64::MAX as f64 / counted as f64 } else { 0.0 }
}

impl Sampler {
    /// The most keys that the server follows for one tenant. They fill a table of 16,384.
    pub const SERVER_KEYS: usize = 14_336;
    pub const BYTES_PER_KEY: usize = 38;

    /// Starts at `rate`, and lowers it when more than `capacity` keys are followed.
    pub fn new(capacity: usize, rate: f64) -> Self {
        let threshold = ((rate * u64::MAX as f64) as u64).max(1);
        let precision = (capacity.ilog2() / 2).saturating_sub(2).clamp(1, 7);
        Self {
            keys: HashTable::new(),
            capacity,
            horizon_bytes: f64::INFINITY,
            threshold,
            counted: threshold,
            warm_at: 0,
            histograms: Histograms { precision, by_class: Vec::new() },
            window_time: 0.0,
            window_reads: 0.0,
            time: 0,
            reads: 0,
            second: 0,
            next_expiry: u32::MAX,
            events_since_expiry: 0,
        }
    }

    pub fn threshold(&self) -> u64 {
        self.threshold
    }

    pub fn rate(&self) -> f64 {
        self.threshold as f64 / u64::MAX as f64
    }

    pub fn keys(&self) -> usize {
        self.keys.len()
    }

    pub fn bytes(&self) -> usize {
        self.keys.allocation_size() + self.histograms.by_class.iter().map(Histogram::bytes).sum::<usize>()
    }

    pub fn window_reads(&self) -> f64 {
        self.window_reads
    }

    pub fn set_bounds(&mut self, capacity: usize, horizon_bytes: f64) {
        (self.capacity, self.horizon_bytes) = (capacity, horizon_bytes);
        self.make_room();
    }

    /// Starts the window at a later time than zero.
    pub fn start_at(&mut self, time: u64, reads: u64) {
        (self.time, self.reads) = (time, reads);
    }

    /// Tells the sampler the tenant's clock and its reads so far, sampled or not.
    pub fn advance(&mut self, time: u64, reads: u64, second: u32) {
        self.window_time += time.saturating_sub(self.time) as f64;
        self.window_reads += reads.saturating_sub(self.reads) as f64;
        (self.time, self.reads, self.second) = (time.max(self.time), reads.max(self.reads), second);
        if second >= self.next_expiry && self.events_since_expiry >= self.keys.len() / 16 {
            (self.next_expiry, self.events_since_expiry) = (u32::MAX, 0);
            for key in self.keys.iter_mut().filter(|key| key.expires != 0 && key.size > 0) {
                if key.expires <= second {
                    self.histograms.depart(key, time, weight(key.hash, self.counted));
                } else {
                    self.next_expiry = self.next_expiry.min(key.expires);
                }
            }
        }
    }

    pub fn record(&mut self, event: Event) {
        let Event { hash, time, touch, size, cost, expires, class } = event;
        if hash > self.threshold {
            return;
        }
        self.events_since_expiry += 1;
        let (weight, fresh) = (weight(hash, self.counted), Tracked { hash, time, size, cost, expires, class });
        let mut known = self.keys.find_mut(spread(hash), |key| key.hash == hash);
        if let Some(key) = &mut known
            && (touch == Touch::Delete || key.expires != 0 && key.expires <= self.second)
        {
            self.histograms.depart(key, time, weight);
        }
        let before = known.as_deref().copied().filter(|key| key.size > 0);
        let after = match (touch, before) {
            (Touch::Delete, _) => return,
            (Touch::Miss, Some(before)) => Tracked { time, ..before },
            (Touch::Read, Some(before)) => Tracked { expires: before.expires, ..fresh },
            _ => fresh,
        };
        let reuse = before.map(|before| time.saturating_sub(before.time));
        let histogram = self.histograms.of(after.class);
        if touch != Touch::Write {
            histogram.add_read(reuse, after.cost, weight);
        }
        if after.size == 0 {
            return;
        }
        histogram.add_stay(reuse, after.size, weight);
        if after.expires != 0 {
            self.next_expiry = self.next_expiry.min(after.expires);
        }
        match known {
            Some(key) => *key = after,
            None => {
                self.keys.insert_unique(spread(hash), after, |key| spread(key.hash));
                self.make_room();
            }
        }
    }

    /// Forgets keys that have left, then those beyond the horizon, and only then lowers the rate.
    fn make_room(&mut self) {
        if self.keys.len() < self.capacity {
            return;
        }
        self.keys.retain(|key| key.size > 0);
        while self.keys.len() > self.capacity * 7 / 8 {
            let bytes = self.keys.iter().map(|key| f64::from(key.size)).sum::<f64>() / self.rate();
            if bytes * 0.8 > self.horizon_bytes || self.threshold < 1 << 24 {
                let mut times: Vec<u64> = self.keys.iter().map(|key| key.time).collect();
                let oldest_kept = *times.select_nth_unstable(self.keys.len() / 5).1;
                self.keys.retain(|key| key.time > oldest_kept);
            } else {
                self.lower_rate(0.8);
            }
        }
        // Rebuilt, because a table that is full of tombstones would double instead.
        let mut keys = HashTable::with_capacity(self.capacity);
        self.keys.drain().for_each(|key| _ = keys.insert_unique(spread(key.hash), key, |key| spread(key.hash)));
        self.keys = keys;
    }

    fn lower_rate(&mut self, factor: f64) {
        self.threshold = ((self.threshold as f64 * factor) as u64).max(1);
        self.counted = self.counted.min(self.threshold);
        self.keys.retain(|key| key.hash <= self.threshold);
    }

    /// Lets old phases fade, given that `reads` have passed since the last call, and keeps the rate under `most_rate`.
    pub fn age(&mut self, reads: u64, most_rate: f64) {
        // The window must hold a couple of passes over the keys, or it could not see a loop over them.
        let half_life = (2.0 * self.keys.len() as f64 / self.rate()).max(4000.0);
        let factor = (-(reads as f64) / half_life).exp2().max(0.75);
        self.histograms.by_class.iter_mut().for_each(|histogram| histogram.scale(factor));
        self.window_time *= factor;
        self.window_reads *= factor;

        let forgotten = self.time.saturating_sub((self.window_time * 8.0) as u64);
        if reads > 0 && self.events_since_expiry > 0 {
            for key in self.keys.iter_mut().filter(|key| key.time < forgotten) {
                key.size = 0;
            }
            self.keys.retain(|key| key.size > 0);
        }
        if self.time >= self.warm_at {
            self.counted = self.threshold;
        }
        if self.rate() > most_rate * 1.5 {
            self.lower_rate(most_rate / self.rate());
        } else if self.keys.len() < self.capacity / 8
            && self.counted == self.threshold
            && self.rate() * 2.0 <= most_rate
        {
            self.threshold = (self.threshold as f64 * (most_rate / self.rate()).min(4.0)) as u64;
            self.warm_at = self.time + self.window_time as u64;
        }
    }

    /// One curve for each class, by number.
    pub fn class_curves(&self) -> Vec<Curve> {
        self.histograms.by_class.iter().map(|histogram| histogram.curve(self.window_time, self.window_reads)).collect()
    }

    /// The curve of all classes in one LRU.
    pub fn curve(&self) -> Curve {
        let mut curves = self.class_curves();
        if curves.len() <= 1 {
            return curves.pop().unwrap_or_default();
        }
        let streams: Vec<_> = curves.iter().map(|curve| Stream { curve, time_rate: 1.0, read_rate: 1.0 }).collect();
        Curve::compose(&streams, 1.0)
    }
}
