//! One shard's entries: a hash table that keeps them in the order of their fingerprints.
//!
//! A fingerprint's *home* is its proportional place among the slots. An entry lies there, or as soon
//! after as those before it allow. So a lookup stops at the first larger fingerprint, and the table can
//! be nine tenths full. To resize it or drop many entries takes one pass.

use tenure_store::{PAGE_BYTES, Pages};

use super::entry::{FINGERPRINT_BITS, PackedEntry, fingerprint_of};

const EMPTY: PackedEntry = [0; 3];
/// In percent of the slots: it grows above the first, shrinks below the last, and is then at the second.
const FULLEST: usize = 93;
const USUAL: usize = 87;
const EMPTIEST: usize = 80;
/// One slot in this many lies beyond the last home, for the entries that are pushed there.
const SLOTS_PER_OVERFLOW_SLOT: usize = 256;

#[derive(Default)]
pub struct Table {
    /// `None` while it is empty.
    pages: Option<Pages>,
    entries: usize,
}

#[inline]
fn home_of(fingerprint: u32, slots: usize) -> usize {
    let homes = slots - slots / SLOTS_PER_OVERFLOW_SLOT;
    ((u64::from(fingerprint) * homes as u64) >> FINGERPRINT_BITS) as usize
}

impl Table {
    pub fn entries(&self) -> usize {
        self.entries
    }

    pub fn bytes(&self) -> usize {
        self.pages.as_ref().map_or(0, |pages| pages.len())
    }

    #[inline]
    fn slots(&self) -> &[PackedEntry] {
        self.pages
            .as_ref()
            .map_or(&[], |pages| pages.words().as_chunks().0)
    }

    #[inline]
    fn slots_mut(&mut self) -> &mut [PackedEntry] {
        match &mut self.pages {
            Some(pages) => pages.words_mut().as_chunks_mut().0,
            None => &mut [],
        }
    }

    /// In order.
    pub fn iter(&self) -> impl Iterator<Item = &PackedEntry> {
        self.slots().iter().filter(|slot| fingerprint_of(slot) != 0)
    }

    /// Where the entries with this fingerprint begin, or would.
    #[inline]
    fn place_of(&self, fingerprint: u32) -> usize {
        let slots = self.slots();
        let home = home_of(fingerprint, slots.len());
        let is_before = |slot: &&PackedEntry| (1..fingerprint).contains(&fingerprint_of(slot));
        home + slots[home..].iter().take_while(is_before).count()
    }

    #[inline]
    pub fn matching(&self, fingerprint: u32) -> impl Iterator<Item = &PackedEntry> {
        self.slots()[self.place_of(fingerprint)..]
            .iter()
            .take_while(move |slot| fingerprint_of(slot) == fingerprint)
    }

    /// False if the system has no memory for it.
    pub fn insert(&mut self, entry: PackedEntry) -> bool {
        let wanted = self.entries + 1;
        if wanted * 100 > self.slots().len() * FULLEST && !self.resize_for(wanted) {
            return false;
        }
        loop {
            let place = self.place_of(fingerprint_of(&entry));
            let rest = &mut self.slots_mut()[place..];
            if let Some(gap) = rest.iter().position(|slot| fingerprint_of(slot) == 0) {
                rest.copy_within(..gap, 1);
                rest[0] = entry;
                self.entries = wanted;
                return true;
            }
            if !self.rebuild(self.bytes() + PAGE_BYTES) {
                return false;
            }
        }
    }

    fn slot_of(&self, entry: &PackedEntry) -> usize {
        let fingerprint = fingerprint_of(entry);
        let among_equals = self.matching(fingerprint).position(|slot| slot == entry);
        self.place_of(fingerprint) + among_equals.expect("the entry is in the table")
    }

    /// The two have the same fingerprint.
    pub fn replace(&mut self, old: &PackedEntry, new: PackedEntry) {
        debug_assert_eq!(fingerprint_of(old), fingerprint_of(&new));
        let place = self.slot_of(old);
        self.slots_mut()[place] = new;
    }

    pub fn remove(&mut self, entry: &PackedEntry) {
        let mut gap = self.slot_of(entry);
        let slots = self.slots_mut();
        // Those that it had pushed from their homes move back.
        while let Some(&next) = slots.get(gap + 1)
            && next != EMPTY
            && home_of(fingerprint_of(&next), slots.len()) <= gap
        {
            slots[gap] = next;
            gap += 1;
        }
        slots[gap] = EMPTY;
        self.entries -= 1;
    }

    /// Keeps the entries for which `keep` is true, which may change all but their fingerprints.
    pub fn retain(&mut self, mut keep: impl FnMut(&mut PackedEntry) -> bool) {
        let slots = self.slots_mut();
        let mut first_free = 0;
        let mut kept = 0;
        for place in 0..slots.len() {
            let mut entry = std::mem::replace(&mut slots[place], EMPTY);
            if fingerprint_of(&entry) != 0 && keep(&mut entry) {
                let new_place = home_of(fingerprint_of(&entry), slots.len()).max(first_free);
                slots[new_place] = entry;
                first_free = new_place + 1;
                kept += 1;
            }
        }
        self.entries = kept;
        if kept * 100 < self.slots().len() * EMPTIEST {
            self.resize_for(kept);
        }
    }

    /// Makes it the usual size for so many entries, or for those that it has.
    pub fn resize_for(&mut self, entries: usize) -> bool {
        let slots = (entries.max(self.entries) * 100).div_ceil(USUAL);
        let bytes = (slots * size_of::<PackedEntry>()).next_multiple_of(PAGE_BYTES);
        if bytes == 0 {
            self.pages = None;
        }
        bytes == self.bytes() || self.rebuild(bytes)
    }

    /// It takes more than `bytes` if the last entries would be pushed past the end.
    fn rebuild(&mut self, mut bytes: usize) -> bool {
        loop {
            let Ok(mut pages) = Pages::new(bytes) else {
                return false;
            };
            if self.copy_into(pages.words_mut().as_chunks_mut().0) {
                self.pages = Some(pages);
                return true;
            }
            bytes += PAGE_BYTES;
        }
    }

    fn copy_into(&self, slots: &mut [PackedEntry]) -> bool {
        let mut first_free = 0;
        for entry in self.iter() {
            let place = home_of(fingerprint_of(entry), slots.len()).max(first_free);
            let Some(slot) = slots.get_mut(place) else {
                return false;
            };
            *slot = *entry;
            first_free = place + 1;
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn it_agrees_with_a_list_and_stays_small() {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut table = Table::default();
        let mut list: Vec<PackedEntry> = Vec::new();
        for number in 1..60_000 {
            let known = (!list.is_empty()).then(|| rng.random_range(0..list.len()));
            match (rng.random_range(0..10_000), known) {
                (0, _) => {
                    table.retain(|entry| entry[1] % 3 != number % 3);
                    list.retain(|entry| entry[1] % 3 != number % 3);
                    assert!(table.bytes() <= list.len() * 15 + 2 * PAGE_BYTES);
                }
                (..2000, Some(known)) => table.remove(&list.swap_remove(known)),
                (choice, _) => {
                    let first = match (choice, known) {
                        (..2500, Some(known)) => list[known][0],
                        (2500..2510, _) => u32::MAX,
                        _ => rng.random::<u32>().max(4),
                    };
                    let before = table.bytes();
                    assert!(table.insert([first, number, 0]));
                    list.push([first, number, 0]);
                    assert!(table.bytes() <= before.max(list.len() * 14 + 2 * PAGE_BYTES));
                }
            }
        }
        assert_eq!(
            (table.entries(), table.iter().count()),
            (list.len(), list.len())
        );
        for entry in &list {
            assert!(
                table
                    .matching(fingerprint_of(entry))
                    .any(|found| found == entry)
            );
        }
        table.retain(|_| false);
        assert_eq!(table.bytes(), 0);
    }
}
