//! One shard of the index: the parts that lookups read, and the part that writers lock.

use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicPtr, AtomicU32};

use super::table::{Table, tagged_address};
use crate::epoch::EpochGuard;
use crate::sync::{Mutex, MutexGuard};
use crate::system::{Mapping, prefetch};

/// From here on a table is *nearly full*, and should be grown before an insert fails.
const NEARLY_FULL_PERCENT: usize = 86;

/// The tagged address of a shard's `Contents::mapping`, written under its lock. Those of all shards
/// lie side by side, where they stay in the processor's cache.
pub struct Published(AtomicPtr<u8>);

impl Published {
    pub fn new(table: &Mapping) -> Self {
        Self(AtomicPtr::new(tagged_address(table)))
    }

    /// The present table, without the lock. It may be replaced at any moment, but stays readable.
    #[inline]
    pub fn table<'p>(&'p self, _pinned: &'p EpochGuard) -> Table<'p> {
        // Pairs with the `Release` in `publish`, so a new table is seen with all its entries.
        let tagged = self.0.load(Acquire);
        // SAFETY: the table was the shard's during this pin. It is retired only after another has
        // been published, and then stays mapped until the pin has gone.
        unsafe { Table::at(tagged) }
    }

    /// Sends lookups to a new table. Call under the lock, and then put it in [`Contents`].
    pub fn publish(&self, table: &Mapping) {
        self.0.store(tagged_address(table), Release);
    }
}

/// What lookups load and what writers lock are on separate cache lines.
#[repr(C, align(64))]
pub struct Shard {
    /// Counts entries moved between buckets, which a lookup could otherwise miss in both. Written
    /// under the lock.
    pub moves: AtomicU32,
    contents: CacheLine<Mutex<Contents>>,
}

#[repr(align(64))]
struct CacheLine<T>(T);

/// What a shard's lock guards.
pub struct Contents {
    /// The present table.
    pub mapping: Mapping,
    pub entries: usize,
    /// The shard is in the index's queue of nearly full ones, or is being grown from there.
    pub is_queued: bool,
}

impl Shard {
    pub fn new(empty_table: Mapping) -> Self {
        Self {
            moves: AtomicU32::new(0),
            contents: CacheLine(Mutex::new(Contents {
                mapping: empty_table,
                entries: 0,
                is_queued: false,
            })),
        }
    }

    #[inline]
    pub fn prefetch_lock(&self) {
        prefetch(&self.contents);
    }

    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, Contents> {
        self.contents.0.lock()
    }
}

impl Contents {
    #[inline]
    pub fn table(&self) -> Table<'_> {
        Table::of(&self.mapping)
    }

    pub fn percent_full(&self) -> usize {
        self.entries * 100 / self.table().slot_count()
    }

    /// Every insert asks this, so it does without `percent_full`'s division.
    #[inline]
    pub fn is_nearly_full(&self) -> bool {
        self.entries * 100 >= self.table().slot_count() * NEARLY_FULL_PERCENT
    }
}
