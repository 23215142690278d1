//! One shard's hash table, in which each entry has a choice of two buckets.
//!
//! ```text
//! slot    fingerprint 26 | position 38        0 is empty
//! bucket  8 slots, one cache line
//! ```
//!
//! Both buckets follow from the fingerprint alone, so entries can be moved, and a larger table
//! built, without reading keys from the log.
//!
//! Any number of threads may read a table while one changes it. That one has the shard's lock, or
//! a table that is not published yet, so its own loads can be `Relaxed`. It stores entries with
//! `Release`, which pairs with a lookup's `Acquire` loads of the slot.

use std::hint::select_unpredictable;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use crate::sync::switch_point;
use crate::system::{Line, Mapping, PAGE_BYTES, prefetch};

const POSITION_BITS: u32 = 38;
const POSITION_MASK: u64 = (1 << POSITION_BITS) - 1;
const FINGERPRINT_BITS: u32 = u64::BITS - POSITION_BITS;
/// Only an empty slot has this fingerprint.
const VACANT: u64 = 0;

const SLOTS_PER_BUCKET: usize = 8;
const SLOTS_PER_PAGE: usize = PAGE_BYTES / size_of::<AtomicU64>();
const BUCKETS_PER_PAGE: usize = SLOTS_PER_PAGE / SLOTS_PER_BUCKET;
/// The low bits of a table's address are 0, and a *tagged* address has its length in pages there.
const TAG_MASK: usize = PAGE_BYTES - 1;
const MAX_PAGES: usize = TAG_MASK;

/// 2^32 over the golden ratio, as a prime. Multiplying by it spreads low bits into high ones.
const GOLDEN_PRIME: u32 = 0x9e37_79b1;

type Bucket = Line;

/// Never [`VACANT`].
#[inline]
pub fn fingerprint_of(hash: u64) -> u64 {
    (hash & ((1 << FINGERPRINT_BITS) - 1)).max(1)
}

/// What a slot holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Entry(pub u64);

impl Entry {
    pub const EMPTY: Self = Self(0);

    #[inline]
    pub fn new(hash: u64, position: u64) -> Self {
        assert!(position <= POSITION_MASK);
        Self((fingerprint_of(hash) << POSITION_BITS) | position)
    }

    #[inline]
    pub fn fingerprint(self) -> u64 {
        self.0 >> POSITION_BITS
    }

    #[inline]
    pub fn position(self) -> u64 {
        self.0 & POSITION_MASK
    }
}

/// One of the slots that an entry may be in. Those of its first bucket come first.
#[derive(Clone, Copy)]
pub struct SlotNumber(u8);

impl SlotNumber {
    /// `slots` has a bit for each, and at least one is set.
    #[inline]
    fn first_of(slots: u32) -> Self {
        Self(slots.trailing_zeros() as u8)
    }

    #[inline]
    pub fn slot_in(self, buckets: [&Bucket; 2]) -> &AtomicU64 {
        let number = usize::from(self.0);
        let is_in_first = number < SLOTS_PER_BUCKET;
        let bucket = select_unpredictable(is_in_first, buckets[0], buckets[1]);
        &bucket.0[number % SLOTS_PER_BUCKET]
    }
}

/// A view of a table. A [`Mapping`] owns its memory.
#[derive(Clone, Copy)]
pub struct Table<'t>(&'t [Bucket]);

/// A new table of these slots' entries, sized so that `entries` make it `percent_full`. Fails if
/// there is no memory, or if an entry finds no slot.
pub fn build(
    slots: impl Iterator<Item = Entry>,
    entries: usize,
    percent_full: usize,
) -> Option<Mapping> {
    let wanted_slots = entries * 100 / percent_full;
    let pages = wanted_slots.div_ceil(SLOTS_PER_PAGE).clamp(1, MAX_PAGES);
    let mapping = Mapping::populated(pages * PAGE_BYTES).ok()?;
    Table::of(&mapping).insert_all(slots).then_some(mapping)
}

/// A table's address and length in one word, so that a lookup loads both at once.
pub fn tagged_address(mapping: &Mapping) -> *mut u8 {
    let pages = mapping.bytes() / PAGE_BYTES;
    mapping.start().map_addr(|address| address | pages)
}

impl<'t> Table<'t> {
    #[inline]
    pub fn of(mapping: &'t Mapping) -> Self {
        let buckets = mapping.bytes() / size_of::<Bucket>();
        // SAFETY: a mapping is aligned and starts zeroed, and tables are only accessed atomically.
        Self(unsafe { std::slice::from_raw_parts(mapping.start().cast(), buckets) })
    }

    /// # Safety
    ///
    /// `tagged` must be the [`tagged_address`] of a table that stays mapped for `'t`.
    #[inline]
    pub unsafe fn at(tagged: *mut u8) -> Self {
        let start = tagged.map_addr(|address| address & !TAG_MASK);
        let buckets = (tagged.addr() & TAG_MASK) * BUCKETS_PER_PAGE;
        // SAFETY: this is the slice that `of` gives, since a tag can hold any table's length.
        Self(unsafe { std::slice::from_raw_parts(start.cast(), buckets) })
    }

    #[inline]
    pub fn slot_count(self) -> usize {
        self.0.len() * SLOTS_PER_BUCKET
    }

    /// What each slot holds, the empty ones included.
    pub fn slots(self) -> impl Iterator<Item = Entry> {
        let slots = self.0.iter().flat_map(|bucket| &bucket.0);
        slots.map(|slot| Entry(slot.load(Relaxed)))
    }

    /// The two buckets that an entry with this fingerprint may be in.
    #[inline]
    pub fn buckets(self, fingerprint: u64) -> [&'t Bucket; 2] {
        let fingerprint = fingerprint as u32;
        let first = fingerprint << (u32::BITS - FINGERPRINT_BITS);
        // Mixed, so that entries which share their first bucket seldom share their second.
        let folded = fingerprint ^ (fingerprint >> (FINGERPRINT_BITS / 2));
        let second = folded.wrapping_mul(GOLDEN_PRIME);
        [self.bucket_at(first), self.bucket_at(second)]
    }

    /// `fraction` is of 2^32, so that a table may have any length.
    #[inline]
    fn bucket_at(self, fraction: u32) -> &'t Bucket {
        &self.0[((u64::from(fraction) * self.0.len() as u64) >> u32::BITS) as usize]
    }

    /// The slots of both buckets that had this fingerprint a moment ago.
    #[inline]
    pub fn candidates(self, fingerprint: u64) -> impl Iterator<Item = &'t AtomicU64> {
        let buckets = self.buckets(fingerprint);
        let mut remaining = matching_in_both(buckets, fingerprint);
        std::iter::from_fn(move || {
            if remaining == 0 {
                return None;
            }
            let number = SlotNumber::first_of(remaining);
            // Clears the lowest bit that is set.
            remaining &= remaining - 1;
            Some(number.slot_in(buckets))
        })
    }

    /// The first of those, and what it holds now.
    #[inline]
    pub fn first_candidate(self, fingerprint: u64) -> Option<(SlotNumber, Entry)> {
        let buckets = self.buckets(fingerprint);
        let slots = matching_in_both(buckets, fingerprint);
        if slots == 0 {
            return None;
        }
        let number = SlotNumber::first_of(slots);
        Some((number, Entry(number.slot_in(buckets).load(Relaxed))))
    }
}

/// For the one thread that may change the table.
impl<'t> Table<'t> {
    /// The slot that holds this entry. There is none for [`Entry::EMPTY`].
    #[inline]
    pub fn slot_of(self, entry: Entry) -> Option<&'t AtomicU64> {
        if entry.fingerprint() == VACANT {
            return None;
        }
        self.candidates(entry.fingerprint())
            .find(|slot| slot.load(Relaxed) == entry.0)
    }

    /// For a table that no lookup can see yet. Stops at an entry that finds no slot.
    pub fn insert_all(self, slots: impl Iterator<Item = Entry>) -> bool {
        let unwatched_moves = AtomicU32::new(0);
        slots
            .filter(|&entry| entry != Entry::EMPTY)
            .all(|entry| self.insert(entry, &unwatched_moves))
    }

    /// Puts an entry in the emptier of its buckets. If both are full, moves another entry out of
    /// the way, and counts that in `moves`. Fails if none can move.
    #[inline]
    pub fn insert(self, entry: Entry, moves: &AtomicU32) -> bool {
        let buckets = self.buckets(entry.fingerprint());
        let vacant = buckets.map(|bucket| matching(bucket, VACANT));
        let emptier = usize::from(vacant[1].count_ones() > vacant[0].count_ones());
        let vacancy = first_slot(buckets[emptier], vacant[emptier]);
        let Some(slot) = vacancy.or_else(|| self.displace(buckets, moves)) else {
            return false;
        };
        slot.store(entry.0, Release);
        true
    }

    /// Copies one entry of two full buckets to its other bucket, and returns its old slot for the
    /// caller to overwrite.
    fn displace(self, full: [&'t Bucket; 2], moves: &AtomicU32) -> Option<&'t AtomicU64> {
        for slot in &full[0].0 {
            for bucket in self.buckets(Entry(slot.load(Relaxed)).fingerprint()) {
                prefetch(bucket);
            }
        }
        for slot in full.into_iter().flat_map(|bucket| &bucket.0) {
            let entry = Entry(slot.load(Relaxed));
            let Some(vacancy) = self.vacancy_for(entry) else {
                continue;
            };
            // Copy, count, and only then overwrite. A lookup that sees the count beforehand sees
            // the copy. One that misses the copy and sees the old slot overwritten finds that the
            // count has changed, and tries again.
            vacancy.store(entry.0, Release);
            switch_point();
            moves.fetch_add(1, Release);
            switch_point();
            return Some(slot);
        }
        None
    }

    #[inline]
    fn vacancy_for(self, entry: Entry) -> Option<&'t AtomicU64> {
        self.buckets(entry.fingerprint())
            .into_iter()
            .find_map(|bucket| first_slot(bucket, matching(bucket, VACANT)))
    }
}

#[inline]
fn matching_in_both(buckets: [&Bucket; 2], fingerprint: u64) -> u32 {
    let in_first = matching(buckets[0], fingerprint);
    switch_point();
    in_first | (matching(buckets[1], fingerprint) << SLOTS_PER_BUCKET)
}

/// A bit for each slot with this fingerprint.
#[inline(always)]
fn matching(bucket: &Bucket, fingerprint: u64) -> u32 {
    bucket.matching::<FINGERPRINT_BITS>(fingerprint as u32)
}

/// The first of the slots that [`matching`] gave `bits` for, if there was any.
#[inline]
fn first_slot(bucket: &Bucket, bits: u32) -> Option<&AtomicU64> {
    bucket.0.get(bits.trailing_zeros() as usize)
}
