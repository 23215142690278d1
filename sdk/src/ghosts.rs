//! A compact memory of evicted keys.

/// A larger table could not be cleared within the time limit of one call.
const MOST_KEYS: usize = 1 << 24;
const WAYS: usize = 4;
/// The table turns over once in this many generations. They are stored in eight bits, so four turns can be told apart.
const GENERATIONS_PER_TURN: usize = 64;

/// What is remembered of an evicted key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ghost {
    /// The twelve bits that were stored with it.
    pub note: u16,
    /// About when it was evicted, in ticks.
    pub evicted: u64,
}

/// The most recently evicted keys, in four bytes each. About one look-up in a thousand finds a stranger.
#[derive(Debug, Default)]
pub struct Ghosts {
    /// Each entry: 12 bits of hash, 12 of note, 8 of generation. 0 is empty.
    sets: Vec<[u32; WAYS]>,
    generation: u8,
    inserted: usize,
    /// When each generation began.
    began: Vec<u64>,
}

impl Ghosts {
    /// Makes room for about `keys` keys, up to 16 million. A large change of size forgets them all; a small one is
    /// ignored.
    pub fn fit(&mut self, keys: usize) {
        let sets = keys.min(MOST_KEYS).div_ceil(WAYS).max(1);
        if sets > self.sets.len() * 3 / 2 || sets < self.sets.len() / 3 {
            // Free the old table first, so that the new one can take its place.
            *self = Self::default();
            self.sets = vec![[0; WAYS]; sets];
            self.began = vec![0; 256];
        }
    }

    /// Remembers a key evicted at `now`, with the low twelve bits of `note`.
    pub fn insert(&mut self, key_hash: u64, note: u16, now: u64) {
        let Some((set, tag)) = self.place(key_hash) else {
            return;
        };
        if self.inserted == 0 {
            self.generation = self.generation.wrapping_add(1);
            self.began[usize::from(self.generation)] = now;
            self.inserted = (self.sets.len() * WAYS).div_ceil(GENERATIONS_PER_TURN);
        }
        self.inserted -= 1;
        let generation = self.generation;
        let expendable = |entry: u32| match entry >> 20 {
            found if found == tag => 257,
            0 => 256,
            _ => u32::from(generation.wrapping_sub(entry as u8)),
        };
        if let Some(entry) = self.sets[set]
            .iter_mut()
            .max_by_key(|entry| expendable(**entry))
        {
            *entry = tag << 20 | u32::from(note & 0xfff) << 8 | u32::from(generation);
        }
    }

    /// Finds a key and forgets it.
    pub fn take(&mut self, key_hash: u64) -> Option<Ghost> {
        let (set, tag) = self.place(key_hash)?;
        let entry = std::mem::take(
            self.sets[set]
                .iter_mut()
                .find(|entry| **entry >> 20 == tag)?,
        );
        Some(Ghost {
            note: (entry >> 8) as u16 & 0xfff,
            evicted: self.began[(entry & 0xff) as usize],
        })
    }

    /// Uses the low bits of the hash, since the high ones choose the server's samples.
    fn place(&self, key_hash: u64) -> Option<(usize, u32)> {
        let set = (u64::from(key_hash as u32) * self.sets.len() as u64) >> 32;
        (!self.sets.is_empty()).then_some((set as usize, ((key_hash >> 32) as u32 & 0xfff).max(1)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::hash;

    #[test]
    fn remembers_recent_keys_and_forgets_old_ones() {
        let key = |n: u64| hash(&n.to_le_bytes());
        let mut ghosts = Ghosts::default();
        ghosts.fit(1000);
        (0..5000).for_each(|n| ghosts.insert(key(n), n as u16, n));
        let mut found = |keys: std::ops::Range<u64>| {
            keys.filter(|&n| {
                ghosts
                    .take(key(n))
                    .is_some_and(|ghost| ghost.note == n as u16 & 0xfff)
            })
            .count()
        };
        assert!(found(4800..5000) > 190);
        assert!(found(0..1000) < 10);
        assert_eq!(found(4800..5000), 0, "taking a key forgets it");
    }
}
