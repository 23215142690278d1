//! How often keys have been used, in a few bits each: a count-min sketch.

/// A key has this many counters. Other keys share each of them, so the lowest is its count.
const COUNTERS_PER_KEY: u32 = 4;
/// Each has four bits, so a word holds sixteen.
const COUNTER_BITS: u32 = 4;
const COUNTERS_PER_WORD: u64 = 16;
/// Clears the bit that a shift moves from each counter into the next.
const WITHOUT_TOP_BITS: u64 = 0x7777_7777_7777_7777;
/// A larger table could not be halved within the time limit of one call.
const MOST_KEYS: usize = 1 << 22;
/// 2^64 over the golden ratio. Each multiplication by it picks a key's next counter.
const SCATTER: u64 = 0x9e37_79b9_7f4a_7c15;

/// Counts uses of keys, cached or not, up to [`MOST`](Self::MOST), in eight bytes for each key that
/// it is fitted to. A count may be too high, but is never too low.
///
/// It counts nothing until [`fit`](Self::fit) has given it room.
///
/// ```
/// # let key_hash = 0x1234_5678_9abc_def0;
/// let mut sketch = tenure_sdk::Sketch::default();
/// sketch.fit(1000);
/// sketch.add(key_hash, 6);
/// sketch.halve();
/// assert_eq!(sketch.count(key_hash), 3);
/// ```
#[derive(Debug, Default)]
pub struct Sketch {
    words: Vec<u64>,
}

impl Sketch {
    /// The highest count.
    pub const MOST: u32 = (1 << COUNTER_BITS) - 1;

    /// Makes room for a cache of about `keys` keys, up to four million.
    ///
    /// A large change of size forgets all counts. A small one is ignored, so this is cheap to call
    /// before each batch.
    pub fn fit(&mut self, keys: usize) {
        let words = keys.clamp(1, MOST_KEYS);
        if words > self.words.len() * 3 / 2 || words < self.words.len() / 3 {
            // Free the old table first, so that the new one can take its place.
            self.words = Vec::new();
            self.words = vec![0; words];
        }
    }

    /// The uses of a key.
    pub fn count(&self, key_hash: u64) -> u32 {
        let counts = places(key_hash, self.words.len()).map(|place| self.counter(place));
        counts.min().unwrap_or(0)
    }

    /// Counts more uses of a key.
    pub fn add(&mut self, key_hash: u64, uses: u32) {
        let count = self.count(key_hash).saturating_add(uses).min(Self::MOST);
        // A counter that is as high already has other keys' uses in it, and needs no more.
        for place in places(key_hash, self.words.len()) {
            let rise = count.saturating_sub(self.counter(place));
            self.words[place.word] += u64::from(rise) << place.shift;
        }
    }

    /// Halves every count, so that old uses matter less.
    pub fn halve(&mut self) {
        for word in &mut self.words {
            *word = (*word >> 1) & WITHOUT_TOP_BITS;
        }
    }

    fn counter(&self, place: Place) -> u32 {
        (self.words[place.word] >> place.shift) as u32 & Self::MOST
    }
}

#[derive(Clone, Copy)]
struct Place {
    word: usize,
    shift: u32,
}

/// Where a key's counters are. There are none in an empty table.
fn places(key_hash: u64, words: usize) -> impl Iterator<Item = Place> {
    let counters = if words == 0 { 0 } else { COUNTERS_PER_KEY };
    let mut bits = key_hash;
    (0..counters).map(move |_| {
        bits = (bits ^ (bits >> 32)).wrapping_mul(SCATTER);
        // Scales the high half to the number of counters, with no division.
        let counter = ((bits >> 32) * words as u64 * COUNTERS_PER_WORD) >> 32;
        Place {
            word: (counter / COUNTERS_PER_WORD) as usize,
            shift: (counter % COUNTERS_PER_WORD) as u32 * COUNTER_BITS,
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::hash;

    #[test]
    fn counts_are_never_too_low_and_seldom_too_high() {
        let key = |n: u32| hash(&n.to_le_bytes());
        let mut sketch = Sketch::default();
        sketch.fit(1000);
        for n in 0..2000 {
            sketch.add(key(n), n % 20);
        }
        let errors: Vec<_> = (0..2000)
            .map(|n| sketch.count(key(n)) - (n % 20).min(15))
            .collect();
        assert!(errors.iter().filter(|&&error| error > 0).count() < 60);
    }
}
