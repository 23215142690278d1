//! A compact memory of evicted keys.
//!
//! It is a hash table in which a key's hash picks one small set of entries. A new key replaces the
//! oldest entry of its set. An entry has no room for a time, so it holds a *generation*: the number
//! of the run of insertions that it came in with.
//!
//! ```text
//!  31         20 19          8 7          0
//! ┌─────────────┬─────────────┬────────────┐
//! │     tag     │    note     │ generation │
//! └─────────────┴─────────────┴────────────┘
//! ```
//!
//! The tag is twelve more bits of the hash. It is 0 only in an empty entry.

/// A larger table could not be cleared within the time limit of one call.
const MOST_KEYS: usize = 1 << 24;
/// The entries in a set.
const WAYS: usize = 4;
/// Clearing a large table at once could take a call past its time limit. So `fit` clears this many
/// sets, which is 4 MiB,
const SETS_CLEARED_AT_FIRST: usize = 1 << 18;
/// and each insertion this many more.
const SETS_CLEARED_PER_INSERTION: usize = 1 << 8;
/// As many as an entry's eight bits can tell apart.
const GENERATIONS: usize = 256;
/// The table turns over once in this many generations, so four turns can be told apart.
const GENERATIONS_PER_TURN: usize = 64;

const TAG_SHIFT: u32 = 20;
const TAG_MASK: u32 = 0xfff;
const NOTE_SHIFT: u32 = 8;
const NOTE_MASK: u16 = 0xfff;

/// What is remembered of an evicted key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ghost {
    /// The twelve bits that were stored with it.
    pub note: u16,
    /// About when it was evicted, in ticks.
    pub evicted: u64,
}

/// The most recently evicted keys, in four bytes each.
///
/// A key that comes back soon after its eviction should have been kept, and this lets a policy
/// notice. Call [`insert`](Self::insert) from `evicted`, and [`take`](Self::take) when an item is
/// first ranked. It remembers nothing until [`fit`](Self::fit) has given it room.
///
/// Only part of each hash is kept, so about one look-up in a thousand finds another key's ghost.
///
/// ```
/// # let (key_hash, now) = (0x9e37_79b9_7f4a_7c15, 500);
/// let mut ghosts = tenure_sdk::Ghosts::default();
/// ghosts.fit(1000);
/// ghosts.insert(key_hash, 7, now);
///
/// assert_eq!(ghosts.take(key_hash).map(|ghost| ghost.note), Some(7));
/// assert_eq!(ghosts.take(key_hash), None);
/// ```
#[derive(Debug, Default)]
pub struct Ghosts {
    /// The bits of each `Entry`, as far as the table has been cleared.
    sets: Vec<[u32; WAYS]>,
    /// How many there will be.
    set_count: usize,
    generation: u8,
    /// Insertions until the next generation begins.
    left_in_generation: usize,
    /// The tick at which each generation began.
    began: Vec<u64>,
}

impl Ghosts {
    /// Makes room for about `keys` keys, up to 16 million.
    ///
    /// A large change of size forgets them all. A small one is ignored, so this is cheap to call
    /// before each batch.
    pub fn fit(&mut self, keys: usize) {
        let sets = keys.min(MOST_KEYS).div_ceil(WAYS).max(1);
        let is_too_small = sets > self.set_count * 3 / 2;
        let is_too_large = sets < self.set_count / 3;
        if is_too_small || is_too_large {
            // Free the old table first, so that the new one can take its place.
            *self = Self::default();
            self.sets = Vec::with_capacity(sets);
            self.set_count = sets;
            self.clear_more(SETS_CLEARED_AT_FIRST);
            self.began = vec![0; GENERATIONS];
        }
    }

    /// Remembers a key evicted at `now`, with the low twelve bits of `note`, which are the policy's
    /// to use.
    pub fn insert(&mut self, key_hash: u64, note: u16, now: u64) {
        if self.sets.len() < self.set_count {
            self.clear_more(SETS_CLEARED_PER_INSERTION);
        }
        let Some(Place { set, tag }) = self.place(key_hash) else {
            return;
        };
        if self.left_in_generation == 0 {
            self.begin_generation(now);
        }
        self.left_in_generation -= 1;

        let generation = self.generation;
        let replaced = self.sets[set]
            .iter_mut()
            .max_by_key(|bits| Entry(**bits).expendability(tag, generation));
        if let Some(bits) = replaced {
            *bits = Entry::new(tag, note, generation).0;
        }
    }

    /// Brings these keys' entries into the processor's cache. A large table is seldom there, and in
    /// one short loop the waits for memory overlap. Call it from the policy's `prefetch`.
    pub fn prefetch(&self, key_hashes: &[u64]) {
        let places = key_hashes.iter().filter_map(|&hash| self.place(hash));
        let any_bits = places.fold(0, |bits, place| bits | self.sets[place.set][0]);
        // WebAssembly has no prefetch, so these are loads, which must not be optimised away.
        std::hint::black_box(any_bits);
    }

    /// Finds a key and forgets it.
    pub fn take(&mut self, key_hash: u64) -> Option<Ghost> {
        let Place { set, tag } = self.place(key_hash)?;
        let bits = self.sets[set]
            .iter_mut()
            .find(|bits| Entry(**bits).tag() == tag)?;
        let entry = Entry(std::mem::take(bits));
        Some(Ghost {
            note: entry.note(),
            evicted: self.began[usize::from(entry.generation())],
        })
    }

    fn clear_more(&mut self, sets: usize) {
        let cleared = (self.sets.len() + sets).min(self.set_count);
        self.sets.resize(cleared, [0; WAYS]);
    }

    fn begin_generation(&mut self, now: u64) {
        self.generation = self.generation.wrapping_add(1);
        self.began[usize::from(self.generation)] = now;
        self.left_in_generation = (self.set_count * WAYS).div_ceil(GENERATIONS_PER_TURN);
    }

    /// Uses the low bits of the hash, since the high ones choose the server's samples.
    fn place(&self, key_hash: u64) -> Option<Place> {
        // Scales the low half of the hash to the number of sets, with no division.
        let set = (u64::from(key_hash as u32) * self.set_count as u64) >> 32;
        if set as usize >= self.sets.len() {
            return None;
        }
        let tag = (key_hash >> 32) as u32 & TAG_MASK;
        Some(Place {
            set: set as usize,
            tag: tag.max(1),
        })
    }
}

/// Where a key belongs, and what tells it from the others there.
struct Place {
    set: usize,
    tag: u32,
}

/// Laid out as the top of this file shows.
#[derive(Clone, Copy)]
struct Entry(u32);

impl Entry {
    fn new(tag: u32, note: u16, generation: u8) -> Self {
        let note = u32::from(note & NOTE_MASK);
        Self((tag << TAG_SHIFT) | (note << NOTE_SHIFT) | u32::from(generation))
    }

    fn tag(self) -> u32 {
        self.0 >> TAG_SHIFT
    }

    fn note(self) -> u16 {
        (self.0 >> NOTE_SHIFT) as u16 & NOTE_MASK
    }

    fn generation(self) -> u8 {
        self.0 as u8
    }

    /// The highest in a set makes way for a new key: the key's own older entry, or else an empty
    /// one, or else the oldest.
    fn expendability(self, new_tag: u32, generation: u8) -> u32 {
        const ABOVE_ANY_AGE: u32 = GENERATIONS as u32;
        match self.tag() {
            tag if tag == new_tag => ABOVE_ANY_AGE + 1,
            0 => ABOVE_ANY_AGE,
            _ => u32::from(generation.wrapping_sub(self.generation())),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;
    use crate::testing::hash;

    fn key(n: u64) -> u64 {
        hash(&n.to_le_bytes())
    }

    /// Counts the keys that come back with their own note.
    fn take_all(ghosts: &mut Ghosts, keys: Range<u64>) -> usize {
        let mut found = 0;
        for n in keys {
            let note = ghosts.take(key(n)).map(|ghost| ghost.note);
            if note == Some(n as u16 & 0xfff) {
                found += 1;
            }
        }
        found
    }

    #[test]
    fn remembers_recent_keys_and_forgets_old_ones() {
        let mut ghosts = Ghosts::default();
        ghosts.fit(1000);
        for n in 0..5000 {
            ghosts.insert(key(n), n as u16, n);
        }
        assert!(take_all(&mut ghosts, 4800..5000) > 190);
        assert!(take_all(&mut ghosts, 0..1000) < 10);
        let found_again = take_all(&mut ghosts, 4800..5000);
        assert_eq!(found_again, 0, "taking a key forgets it");
    }

    #[test]
    fn a_table_too_large_to_clear_at_once_comes_to_hold_every_key() {
        let hash = |key: u64| key.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let mut ghosts = Ghosts::default();
        ghosts.fit(1 << 22);
        assert_eq!(ghosts.sets.len(), SETS_CLEARED_AT_FIRST);
        (0..5000).for_each(|key| ghosts.insert(hash(key), 7, key));
        assert!((4000..5000).all(|key| ghosts.take(hash(key)).is_some()));
    }
}
