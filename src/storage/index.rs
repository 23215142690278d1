//! From a hash to a log position: shards of two-choice buckets, read without a lock.
//!
//! ```text
//! slot    fingerprint 26 | position 38        0 is empty
//! bucket  8 slots, one cache line
//! ```
//!
//! The high half of a hash picks the shard. Both buckets follow from the fingerprint alone, so a shard is resized
//! without reading the log. The new table is built from a copy, while readers and writers go on in the old one.

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64};

use crossbeam_queue::SegQueue;

use super::Pin;
use super::epoch::Epochs;
use super::sync::{Mutex, MutexGuard, switch_point};
use crate::system::{Mapping, PAGE_BYTES, prefetch};

/// A walk takes a shard in this many parts, so that it holds no lock for long.
pub const SLICES_PER_SHARD: usize = 8;
const SLOTS: usize = 8;
const POSITION_BITS: u32 = 38;
const POSITION_MASK: u64 = (1 << POSITION_BITS) - 1;
const SLOTS_PER_PAGE: usize = PAGE_BYTES / 8;
/// A table's length in pages is kept in the low bits of its address.
const MAX_PAGES: usize = PAGE_BYTES - 1;
const GROW_AT_PERCENT: usize = 86;
const SHRINK_AT_PERCENT: usize = 45;

type Bucket = [AtomicU64; SLOTS];

pub struct Index {
    shards: Box<[Shard]>,
    bytes: AtomicU64,
    waits: AtomicU64,
    crowded: SegQueue<usize>,
    /// Old tables, with the epoch of their retirement.
    retired: Mutex<Vec<(u64, Mapping)>>,
}

/// What readers load and what writers lock are on separate cache lines.
#[repr(C, align(64))]
struct Shard {
    table: AtomicPtr<u8>,
    /// Counts entries moved between buckets, which a reader could otherwise miss in both.
    moves: AtomicU32,
    owned: Line<Mutex<Owned>>,
}

#[repr(align(64))]
struct Line<T>(T);

struct Owned {
    mapping: Mapping,
    entries: usize,
    queued: bool,
}

impl Owned {
    fn table(&self) -> Table<'_> {
        Table::of(&self.mapping)
    }

    fn percent_full(&self) -> usize {
        self.entries * 100 / (self.mapping.bytes() / 8)
    }
}

#[derive(Clone, Copy)]
struct Table<'t>(&'t [Bucket]);

#[inline]
fn fingerprint(hash: u64) -> u64 {
    (hash & ((1 << (64 - POSITION_BITS)) - 1)).max(1)
}

fn tagged_address(mapping: &Mapping) -> *mut u8 {
    mapping
        .start()
        .map_addr(|address| address | (mapping.bytes() / PAGE_BYTES))
}

impl<'t> Table<'t> {
    #[inline]
    fn of(mapping: &'t Mapping) -> Self {
        // SAFETY: a mapping is aligned and starts zeroed, and tables are only accessed atomically.
        Self(unsafe {
            std::slice::from_raw_parts(
                mapping.start().cast(),
                mapping.bytes() / size_of::<Bucket>(),
            )
        })
    }

    #[inline]
    fn buckets(self, fingerprint: u64) -> [&'t Bucket; 2] {
        let pick =
            |spread: u32| &self.0[((u64::from(spread) * self.0.len() as u64) >> 32) as usize];
        let fingerprint = fingerprint as u32;
        [
            pick(fingerprint << 6),
            pick((fingerprint ^ fingerprint >> 13).wrapping_mul(0x9e37_79b1)),
        ]
    }

    /// The entries, and 0 for each empty slot.
    fn slots(self) -> impl Iterator<Item = u64> {
        self.0.as_flattened().iter().map(|slot| slot.load(Relaxed))
    }

    #[inline]
    fn slot_of(self, entry: u64) -> Option<&'t AtomicU64> {
        let fingerprint = Some(entry >> POSITION_BITS).filter(|&fingerprint| fingerprint != 0)?;
        candidates(self.buckets(fingerprint), fingerprint).find(|slot| slot.load(Relaxed) == entry)
    }

    /// For a table that no reader can see yet.
    fn insert_all(self, slots: impl Iterator<Item = u64>) -> bool {
        let unseen = AtomicU32::new(0);
        slots
            .filter(|&entry| entry != 0)
            .all(|entry| self.insert(entry, &unseen))
    }

    /// Puts an entry in the emptier of its buckets; if both are full, moves another entry out of the way.
    #[inline]
    fn insert(self, entry: u64, moves: &AtomicU32) -> bool {
        let buckets = self.buckets(entry >> POSITION_BITS);
        let vacant = buckets.map(|bucket| matching(bucket, 0));
        let choice = usize::from(vacant[1].count_ones() > vacant[0].count_ones());
        if let Some(slot) = buckets[choice].get(vacant[choice].trailing_zeros() as usize) {
            slot.store(entry, Release);
            return true;
        }
        self.displace(buckets, moves)
            .map(|slot| slot.store(entry, Release))
            .is_some()
    }

    fn displace(self, full: [&'t Bucket; 2], moves: &AtomicU32) -> Option<&'t AtomicU64> {
        let homes = |slot: &AtomicU64| self.buckets(slot.load(Relaxed) >> POSITION_BITS);
        full[0]
            .iter()
            .flat_map(homes)
            .for_each(|bucket| prefetch(bucket.as_ptr()));
        full.into_iter().flatten().find(|slot| {
            let vacancy = homes(slot)
                .into_iter()
                .find_map(|b| b.get(matching(b, 0).trailing_zeros() as usize));
            vacancy.is_some_and(|vacancy| {
                vacancy.store(slot.load(Relaxed), Release);
                switch_point();
                moves.fetch_add(1, Release);
                switch_point();
                true
            })
        })
    }
}

fn build(slots: impl Iterator<Item = u64>, entries: usize, percent_full: usize) -> Option<Mapping> {
    let pages = (entries * 100 / percent_full)
        .div_ceil(SLOTS_PER_PAGE)
        .clamp(1, MAX_PAGES);
    Mapping::new(pages * PAGE_BYTES)
        .ok()
        .filter(|mapping| Table::of(mapping).insert_all(slots))
}

/// A bit for each slot with this fingerprint. Without branches, so that a look-up mispredicts at most once.
#[inline]
fn matching(bucket: &Bucket, fingerprint: u64) -> u32 {
    let bit = |(n, slot): (usize, &AtomicU64)| {
        u32::from(slot.load(Acquire) >> POSITION_BITS == fingerprint) << n
    };
    bucket
        .iter()
        .enumerate()
        .map(bit)
        .fold(0, |mask, bit| mask | bit)
}

/// The slots of both buckets that had this fingerprint a moment ago.
#[inline]
fn candidates(buckets: [&Bucket; 2], fingerprint: u64) -> impl Iterator<Item = &AtomicU64> {
    let first = matching(buckets[0], fingerprint);
    switch_point();
    let mut mask = first | matching(buckets[1], fingerprint) << SLOTS;
    std::iter::from_fn(move || {
        let n = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
        mask &= mask - 1;
        Some(&buckets[n / SLOTS % 2][n % SLOTS])
    })
}

impl Shard {
    #[inline]
    fn table<'p>(&self, _: &'p Pin) -> Table<'p> {
        let tagged = self.table.load(Acquire);
        let buckets = (tagged.addr() & MAX_PAGES) * (SLOTS_PER_PAGE / SLOTS);
        // SAFETY: this is a table as in `Table::of`. If it is replaced, it stays mapped until the pin has gone.
        Table(unsafe {
            std::slice::from_raw_parts(
                tagged.map_addr(|address| address & !MAX_PAGES).cast(),
                buckets,
            )
        })
    }
}

impl Index {
    pub fn new(shards: usize) -> io::Result<Self> {
        let shard = |_| {
            let mapping = Mapping::new(PAGE_BYTES)?;
            let table = AtomicPtr::new(tagged_address(&mapping));
            let owned = Line(Mutex::new(Owned {
                mapping,
                entries: 0,
                queued: false,
            }));
            Ok(Shard {
                table,
                moves: AtomicU32::new(0),
                owned,
            })
        };
        Ok(Self {
            shards: (0..shards).map(shard).collect::<io::Result<_>>()?,
            bytes: AtomicU64::new((shards * (PAGE_BYTES + size_of::<Shard>())) as u64),
            waits: AtomicU64::new(0),
            crowded: SegQueue::new(),
            retired: Mutex::default(),
        })
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    #[inline]
    pub fn shard_of(&self, hash: u64) -> usize {
        (((hash >> 32) * self.shards.len() as u64) >> 32) as usize
    }

    #[inline]
    pub fn prefetch(&self, pin: &Pin, hash: u64) {
        let table = self.shards[self.shard_of(hash)].table(pin);
        table
            .buckets(fingerprint(hash))
            .iter()
            .for_each(|bucket| prefetch(bucket.as_ptr()));
    }

    /// The first position with this hash's fingerprint that `accept` takes.
    #[inline]
    pub fn find<T>(&self, pin: &Pin, hash: u64, accept: impl Fn(u64) -> Option<T>) -> Option<T> {
        let (shard, fingerprint) = (&self.shards[self.shard_of(hash)], fingerprint(hash));
        loop {
            let moves = shard.moves.load(Acquire);
            for slot in candidates(shard.table(pin).buckets(fingerprint), fingerprint) {
                let entry = slot.load(Acquire);
                switch_point();
                if entry >> POSITION_BITS == fingerprint
                    && let Some(found) = accept(entry & POSITION_MASK)
                {
                    return Some(found);
                }
            }
            if shard.moves.load(Acquire) == moves {
                return None;
            }
        }
    }

    #[inline]
    pub fn lock(&self, shard: usize) -> ShardGuard<'_> {
        ShardGuard {
            index: self,
            number: shard,
            owned: self.shards[shard].owned.0.lock(),
        }
    }

    #[inline]
    pub fn has_crowded(&self) -> bool {
        !self.crowded.is_empty()
    }

    pub fn grow_crowded(&self, briskly: bool, epochs: &Epochs) -> bool {
        let Some(shard) = self.crowded.pop() else {
            return false;
        };
        self.resize_aside(shard, if briskly { 57 } else { 77 }, epochs, |owned| {
            owned.percent_full() >= GROW_AT_PERCENT
        });
        self.lock(shard).owned.queued = false;
        true
    }

    pub fn shrink_sparse(&self, epochs: &Epochs) {
        let sparse = |owned: &Owned| {
            owned.percent_full() < SHRINK_AT_PERCENT && owned.mapping.bytes() > 3 * PAGE_BYTES
        };
        for shard in 0..self.shards.len() {
            if self.resize_aside(shard, 70, epochs, sparse) {
                self.reclaim(epochs.oldest_pin());
            }
        }
    }

    /// Holds the shard's lock only to copy the old table, and then to carry over what has changed since.
    fn resize_aside(
        &self,
        shard: usize,
        percent_full: usize,
        epochs: &Epochs,
        due: impl Fn(&Owned) -> bool,
    ) -> bool {
        let guard = self.lock(shard);
        if !due(&guard.owned) {
            return false;
        }
        let (copy, entries): (Vec<u64>, _) =
            (guard.owned.table().slots().collect(), guard.owned.entries);
        drop(guard);
        let Some(mapping) = build(copy.iter().copied(), entries, percent_full) else {
            return false;
        };
        switch_point();

        let mut guard = self.lock(shard);
        let (old, new) = (guard.owned.table(), Table::of(&mapping));
        if old.0.len() * SLOTS != copy.len() {
            return false;
        }
        let changes: Vec<(u64, u64)> = copy
            .iter()
            .copied()
            .zip(old.slots())
            .filter(|(was, is)| was != is)
            .collect();
        // All removals come first, since an entry may only have moved to another slot.
        changes
            .iter()
            .filter_map(|&(was, _)| new.slot_of(was))
            .for_each(|slot| slot.store(0, Relaxed));
        new.insert_all(changes.iter().map(|&(_, is)| is)) && guard.replace(mapping, epochs)
    }

    /// How often a writer has found a shard full, and has had to grow it.
    pub fn waits(&self) -> u64 {
        self.waits.load(Relaxed)
    }

    pub fn reclaim(&self, oldest_pin: u64) {
        self.retired
            .lock()
            .retain(|(epoch, _)| *epoch >= oldest_pin);
    }
}

pub struct ShardGuard<'i> {
    index: &'i Index,
    number: usize,
    owned: MutexGuard<'i, Owned>,
}

impl ShardGuard<'_> {
    #[inline]
    pub fn covers(&self, hash: u64) -> bool {
        self.index.shard_of(hash) == self.number
    }

    pub fn positions(&self, slice: usize) -> impl Iterator<Item = u64> {
        let in_slice = move |entry: &u64| {
            *entry != 0 && (entry >> POSITION_BITS) as usize % SLICES_PER_SHARD == slice
        };
        self.owned
            .table()
            .slots()
            .filter(in_slice)
            .map(|entry| entry & POSITION_MASK)
    }

    /// The slot that points to a position, if one does.
    #[inline]
    pub fn slot(&self, hash: u64, position: u64) -> Option<Slot<'_>> {
        self.owned.table().slot_of(entry(hash, position)).map(Slot)
    }

    #[inline]
    pub fn remove(&mut self, hash: u64, position: u64) -> bool {
        let found = self
            .slot(hash, position)
            .map(|slot| slot.0.store(0, Release))
            .is_some();
        self.owned.entries -= usize::from(found);
        found
    }

    /// Fails only if there is no memory, or if more than 16 keys have one fingerprint.
    #[inline]
    pub fn insert(&mut self, hash: u64, position: u64, epochs: &Epochs) -> bool {
        let (entry, moves) = (entry(hash, position), &self.index.shards[self.number].moves);
        while !self.owned.table().insert(entry, moves) {
            // Growing a table that is mostly empty would let colliding keys bloat it.
            if self.owned.percent_full() < 60 || !self.grow_in_place(epochs) {
                return false;
            }
        }
        self.owned.entries += 1;
        if !self.owned.queued
            && self.owned.entries * 800 >= self.owned.mapping.bytes() * GROW_AT_PERCENT
        {
            self.owned.queued = true;
            self.index.crowded.push(self.number);
        }
        true
    }

    /// For when the cleaner has not come in time.
    #[cold]
    fn grow_in_place(&mut self, epochs: &Epochs) -> bool {
        self.index.waits.fetch_add(1, Relaxed);
        let grown = build(
            self.owned.table().slots(),
            self.owned.entries,
            self.owned.percent_full() * 4 / 5,
        );
        grown.is_some_and(|mapping| self.replace(mapping, epochs))
    }

    /// `mapping` must hold the same entries as the present table.
    fn replace(&mut self, mapping: Mapping, epochs: &Epochs) -> bool {
        if mapping.bytes() == self.owned.mapping.bytes() {
            return false;
        }
        self.index.shards[self.number]
            .table
            .store(tagged_address(&mapping), Release);
        switch_point();
        self.index.bytes.fetch_add(mapping.bytes() as u64, Relaxed);
        let old = std::mem::replace(&mut self.owned.mapping, mapping);
        self.index.bytes.fetch_sub(old.bytes() as u64, Relaxed);
        self.index.retired.lock().push((epochs.retire(), old));
        true
    }
}

#[inline]
fn entry(hash: u64, position: u64) -> u64 {
    assert!(position <= POSITION_MASK);
    fingerprint(hash) << POSITION_BITS | position
}

/// An occupied slot of a locked shard.
pub struct Slot<'g>(&'g AtomicU64);

impl Slot<'_> {
    #[inline]
    pub fn point_to(self, hash: u64, position: u64) {
        self.0.store(entry(hash, position), Release);
    }
}
