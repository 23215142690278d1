//! How often keys have been used, in a few bits each: a count-min sketch.
//!
//! The table is in blocks of up to a page, and one block has all of a key's counters. A block gets
//! its memory when it first counts something. So a call touches at most one new page for each key,
//! where clearing a whole large table could take it past its time limit.

/// A key has this many counters. Other keys share each of them, so the lowest is its count.
const COUNTERS_PER_KEY: usize = 4;
/// Each has four bits, so a word holds sixteen.
const COUNTER_BITS: u32 = 4;
const COUNTERS_PER_WORD: u64 = 16;
/// A page of 4 KiB.
const MOST_WORDS_PER_BLOCK: usize = 512;
/// Clears the bit that a shift moves from each counter into the next.
const WITHOUT_TOP_BITS: u64 = 0x7777_7777_7777_7777;
/// A larger table could not be halved within the time limit of one call.
const MOST_KEYS: usize = 1 << 22;
/// 2^64 over the golden ratio. Each multiplication by it picks a key's block, or its next counter.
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
    /// Each is empty until it has counted something.
    blocks: Vec<Vec<u64>>,
    words_per_block: usize,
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
        let old_words = self.blocks.len() * self.words_per_block;
        if words > old_words * 3 / 2 || words < old_words / 3 {
            let blocks = words.div_ceil(MOST_WORDS_PER_BLOCK);
            self.blocks.clear();
            self.blocks.resize(blocks, Vec::new());
            self.words_per_block = words / blocks;
        }
    }

    /// The uses of a key.
    pub fn count(&self, key_hash: u64) -> u32 {
        let (block, places) = self.locate(key_hash);
        match self.blocks.get(block) {
            Some(words) if !words.is_empty() => lowest_counter(words, places),
            _ => 0,
        }
    }

    /// Counts more uses of a key.
    pub fn add(&mut self, key_hash: u64, uses: u32) {
        let (block, places) = self.locate(key_hash);
        let Some(words) = self.blocks.get_mut(block) else {
            return;
        };
        if words.is_empty() {
            *words = vec![0; self.words_per_block];
        }
        let old_count = lowest_counter(words, places);
        let count = old_count.saturating_add(uses).min(Self::MOST);
        // A counter that is as high already has other keys' uses in it, and needs no more.
        for place in places {
            let rise = count.saturating_sub(counter(words, place));
            words[place.word] += u64::from(rise) << place.shift;
        }
    }

    /// Halves every count, so that old uses matter less.
    pub fn halve(&mut self) {
        for words in &mut self.blocks {
            for word in words {
                *word = (*word >> 1) & WITHOUT_TOP_BITS;
            }
        }
    }

    /// A key's block, and where its counters are in that.
    fn locate(&self, key_hash: u64) -> (usize, Places) {
        let mut bits = key_hash;
        let mut pick_among = |choices: u64| {
            bits = (bits ^ (bits >> 32)).wrapping_mul(SCATTER);
            // Scales the high half to the number of choices, with no division.
            ((bits >> 32) * choices) >> 32
        };
        let block = pick_among(self.blocks.len() as u64);
        let places = std::array::from_fn(|_| {
            let counter = pick_among(self.words_per_block as u64 * COUNTERS_PER_WORD);
            Place {
                word: (counter / COUNTERS_PER_WORD) as usize,
                shift: (counter % COUNTERS_PER_WORD) as u32 * COUNTER_BITS,
            }
        });
        (block as usize, places)
    }
}

/// Of one counter, within its block.
#[derive(Clone, Copy)]
struct Place {
    word: usize,
    shift: u32,
}

type Places = [Place; COUNTERS_PER_KEY];

fn counter(words: &[u64], place: Place) -> u32 {
    (words[place.word] >> place.shift) as u32 & Sketch::MOST
}

fn lowest_counter(words: &[u64], places: Places) -> u32 {
    let counters = places.into_iter().map(|place| counter(words, place));
    counters.min().unwrap_or(0)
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

    #[test]
    fn it_counts_nothing_without_room_and_forgets_only_at_a_large_change_of_size() {
        let (mut sketch, key) = (Sketch::default(), hash(b"key"));
        sketch.add(key, 5);
        assert_eq!(sketch.count(key), 0);
        for keys in [0, 7, 513, 100_000, usize::MAX, 1000] {
            sketch.fit(keys);
            assert_eq!(sketch.count(key), 0, "{keys}");
            sketch.add(key, 5);
            sketch.fit(keys.saturating_add(keys / 4));
            assert_eq!(sketch.count(key), 5, "{keys}");
        }
    }
}
