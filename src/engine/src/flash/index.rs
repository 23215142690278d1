//! From a key's fingerprint to the records that may be its own. Each *shard* has a table and a lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use super::entry::{Entry, FINGERPRINT_BITS, PackedEntry};
use super::table::Table;

/// What an entry takes in a table that has just grown. A shard may take a page more.
pub const MOST_BYTES_PER_ITEM: u64 = 14;

/// A shard is locked while it is resized, so each covers little of the flash.
const FLASH_BYTES_PER_SHARD: u64 = 8 << 20;
/// Each takes a page for its first entry, and those pages must leave most of the memory.
const MEMORY_PER_SHARD: u64 = 64 << 10;
/// Each is a mapping, and the system limits those.
const MOST_SHARDS: u64 = 1 << 15;

/// All of a key's hash that the index keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fingerprint {
    pub shard: usize,
    /// Never 0.
    pub bits: u32,
}

pub struct Index {
    tables: Box<[Mutex<Table>]>,
    /// Sums over the tables, which their guards bring up to date.
    entries: AtomicU64,
    bytes: AtomicU64,
}

impl Index {
    /// A saved index fits only if it has as many shards. The memory seldom matters, and then only its magnitude.
    pub fn new(flash_bytes: u64, memory: u64) -> Self {
        let most_for_memory = 1 << (memory / MEMORY_PER_SHARD).max(1).ilog2();
        let shards =
            (flash_bytes / FLASH_BYTES_PER_SHARD).clamp(1, MOST_SHARDS.min(most_for_memory));
        Self {
            tables: (0..shards).map(|_| Mutex::default()).collect(),
            entries: AtomicU64::new(0),
            bytes: AtomicU64::new(shards * size_of::<Mutex<Table>>() as u64),
        }
    }

    pub fn shards(&self) -> usize {
        self.tables.len()
    }

    pub fn entries(&self) -> u64 {
        self.entries.load(Relaxed)
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    #[inline]
    pub fn fingerprint(&self, hash: u64) -> Fingerprint {
        Fingerprint {
            shard: (((hash >> u32::BITS) * self.shards() as u64) >> u32::BITS) as usize,
            bits: (hash as u32 >> (u32::BITS - FINGERPRINT_BITS)).max(1),
        }
    }

    /// `head` gives the ring's, and is asked under the lock, so that no entry is beyond it.
    #[inline]
    pub(crate) fn lock(&self, shard: usize, head: impl FnOnce() -> u64) -> Shard<'_> {
        let table = self.tables[shard].lock();
        Shard {
            index: self,
            head: head(),
            entries_before: table.entries(),
            bytes_before: table.bytes(),
            table,
        }
    }
}

/// One shard, locked.
pub struct Shard<'i> {
    index: &'i Index,
    table: MutexGuard<'i, Table>,
    head: u64,
    entries_before: usize,
    bytes_before: usize,
}

impl Shard<'_> {
    #[inline]
    pub fn matching(&self, fingerprint: Fingerprint) -> SmallVec<[Entry; 2]> {
        let packed = self.table.matching(fingerprint.bits);
        packed
            .map(|entry| Entry::unpack(entry, self.head))
            .collect()
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        self.table
            .iter()
            .map(|entry| Entry::unpack(entry, self.head))
    }

    /// False if the system has no memory for it.
    pub fn insert(&mut self, entry: Entry) -> bool {
        self.table.insert(entry.pack())
    }

    /// `old` must be there.
    pub fn replace(&mut self, old: Entry, new: Option<Entry>) {
        match new {
            Some(new) => self.table.replace(&old.pack(), new.pack()),
            None => self.table.remove(&old.pack()),
        }
    }

    /// Puts what `replace` gives in the place of each entry.
    pub fn replace_each(&mut self, mut replace: impl FnMut(Entry) -> Option<Entry>) {
        let head = self.head;
        self.table.retain(|packed: &mut PackedEntry| {
            let old = Entry::unpack(packed, head);
            let Some(new) = replace(old) else {
                return false;
            };
            if new != old {
                *packed = new.pack();
            }
            true
        });
    }

    /// Call before so many entries are inserted in order, which would crowd one end of a small table.
    pub fn make_room(&mut self, entries: usize) {
        self.table.resize_for(entries);
    }
}

impl Drop for Shard<'_> {
    #[inline]
    fn drop(&mut self) {
        // A fall wraps round twice, and so comes out right.
        let add_change = |sum: &AtomicU64, before: usize, after: usize| {
            if after != before {
                sum.fetch_add((after as u64).wrapping_sub(before as u64), Relaxed);
            }
        };
        add_change(
            &self.index.entries,
            self.entries_before,
            self.table.entries(),
        );
        add_change(&self.index.bytes, self.bytes_before, self.table.bytes());
    }
}
