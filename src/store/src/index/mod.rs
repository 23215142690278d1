//! The index: from a key's hash to its item's position in the log, read without a lock.
//!
//! The high half of a hash picks a *shard*, which has a table and a lock for writers. The low bits
//! are a *fingerprint*, which picks two buckets in that table. The entry is in one of them.
//!
//! # How a lookup survives what writers do meanwhile
//!
//! **An entry is added, changed or removed.** That is one atomic store, so a lookup sees the slot
//! as it was before or after.
//!
//! **An entry moves to its other bucket**, to make room. A lookup could read the new bucket too
//! early and the old one too late. So the writer counts the move while the entry is in both, and a
//! lookup that has found nothing tries again if the count has changed.
//!
//! **The shard grows or shrinks.** A table is never resized in place:
//!
//! 1. A new table is built where no lookup can see it, and is given every entry of the old one.
//! 2. Under the shard's lock, one atomic store publishes its address and its length together. So a
//!    lookup is in one complete table or the other.
//! 3. Nothing writes to the old table again. A lookup that is still in it gets the answer that was
//!    right at the moment of the swap, which came during that lookup.
//! 4. The old table is retired like a segment, and stays mapped until every older pin has gone. So
//!    do the items that it points to: they were alive at the swap, during the lookup's pin.
//!
//! Read `table` first, then `shard`, [`Index::find`], `shard_guard` for writes, and `resize`.

mod resize;
mod shard;
mod shard_guard;
mod table;

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use crossbeam_queue::SegQueue;

pub use resize::Growth;
pub use shard_guard::{SLICES_PER_SHARD, ShardGuard};
pub use table::SlotNumber;

use super::epoch::EpochGuard;
use super::sync::{Mutex, switch_point};
use crate::system::{Mapping, PAGE_BYTES, prefetch};
use shard::{Published, Shard};
use table::{Entry, Table, fingerprint_of};

pub struct Index {
    shards: Box<[Shard]>,
    /// By shard.
    tables: Box<[Published]>,
    /// Of the shards and their present tables. Whoever replaces a table updates it.
    bytes: AtomicU64,
    /// How often a writer has found a shard full, and has had to grow it.
    waits: AtomicU64,
    /// The shards that writers have asked the cleaner to grow.
    nearly_full: SegQueue<usize>,
    retired: Mutex<Vec<RetiredTable>>,
}

/// A table that has been replaced, and that an older pin may still be reading.
struct RetiredTable {
    epoch: u64,
    /// Dropping this unmaps it.
    _mapping: Mapping,
}

impl Index {
    /// Each shard starts with a table of one page.
    pub fn new(shards: usize) -> io::Result<Self> {
        let empty_tables = (0..shards).map(|_| Mapping::new(PAGE_BYTES));
        let empty_tables: Vec<Mapping> = empty_tables.collect::<io::Result<_>>()?;
        let bytes = shards * (PAGE_BYTES + size_of::<Shard>());
        Ok(Self {
            tables: empty_tables.iter().map(Published::new).collect(),
            shards: empty_tables.into_iter().map(Shard::new).collect(),
            bytes: AtomicU64::new(bytes as u64),
            waits: AtomicU64::new(0),
            nearly_full: SegQueue::new(),
            retired: Mutex::default(),
        })
    }

    /// Scales the high half of the hash to the number of shards.
    #[inline]
    pub fn shard_of(&self, hash: u64) -> usize {
        (((hash >> u32::BITS) * self.shards.len() as u64) >> u32::BITS) as usize
    }

    #[inline]
    fn table_of<'p>(&'p self, pinned: &'p EpochGuard, hash: u64) -> Table<'p> {
        self.tables[self.shard_of(hash)].table(pinned)
    }

    /// Offers `accept` each position that has this hash's fingerprint, until it takes one. Other
    /// keys may have the same fingerprint.
    ///
    /// `pinned` must be of the epochs that this index retires its tables in.
    #[inline]
    pub fn find<T>(
        &self,
        pinned: &EpochGuard,
        hash: u64,
        accept: impl Fn(u64) -> Option<T>,
    ) -> Option<T> {
        let shard = &self.shards[self.shard_of(hash)];
        let fingerprint = fingerprint_of(hash);
        loop {
            // Both loads of `moves` pair with the `Release` in `Table::displace`.
            let moves_before = shard.moves.load(Acquire);
            for slot in self.table_of(pinned, hash).candidates(fingerprint) {
                // Pairs with the `Release` that stored the entry, so its item is seen whole.
                let entry = Entry(slot.load(Acquire));
                switch_point();
                // The slot may have changed since it became a candidate.
                if entry.fingerprint() == fingerprint
                    && let Some(found) = accept(entry.position())
                {
                    return Some(found);
                }
            }
            if shard.moves.load(Acquire) == moves_before {
                return None;
            }
        }
    }

    /// The first slot that has this hash's fingerprint, and the position in it. It is only a guess:
    /// it may be another key's, and an entry that is being moved may be missed.
    #[inline]
    pub fn locate(&self, pinned: &EpochGuard, hash: u64) -> Option<(SlotNumber, u64)> {
        let table = self.table_of(pinned, hash);
        let (number, entry) = table.first_candidate(fingerprint_of(hash))?;
        Some((number, entry.position()))
    }

    /// The position in that one of the hash's slots, if the slot now has its fingerprint.
    #[inline]
    pub fn position_in(&self, pinned: &EpochGuard, hash: u64, number: SlotNumber) -> Option<u64> {
        let fingerprint = fingerprint_of(hash);
        let table = self.table_of(pinned, hash);
        // As in `find`.
        let entry = Entry(number.slot_in(table.buckets(fingerprint)).load(Acquire));
        switch_point();
        (entry.fingerprint() == fingerprint).then(|| entry.position())
    }

    /// Starts loading the buckets of a hash. `pinned` is as for [`find`](Self::find).
    #[inline]
    pub fn prefetch(&self, pinned: &EpochGuard, hash: u64) {
        let table = self.table_of(pinned, hash);
        for bucket in table.buckets(fingerprint_of(hash)) {
            prefetch(bucket);
        }
    }

    #[inline]
    pub fn prefetch_lock(&self, hash: u64) {
        self.shards[self.shard_of(hash)].prefetch_lock();
    }

    /// Unmaps the tables that were retired before the epoch `oldest_pin`.
    pub fn reclaim(&self, oldest_pin: u64) {
        let mut retired = self.retired.lock();
        retired.retain(|table| table.epoch >= oldest_pin);
    }

    #[inline]
    pub fn has_nearly_full(&self) -> bool {
        !self.nearly_full.is_empty()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub fn waits(&self) -> u64 {
        self.waits.load(Relaxed)
    }
}
