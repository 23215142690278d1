//! Changing a shard of the index, under its lock. Lookups go on meanwhile.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, Release};

use super::shard::Contents;
use super::table::{self, Entry};
use super::{Index, RetiredTable};
use crate::epoch::Epochs;
use crate::sync::{MutexGuard, switch_point};
use crate::system::Mapping;

/// A walk takes a shard in this many parts, so that it holds no lock for long.
pub const SLICES_PER_SHARD: usize = 8;
/// An insert that fails in a table emptier than this does not grow it. Otherwise colliding keys
/// could bloat it.
const LEAST_PERCENT_TO_GROW: usize = 60;
/// A table that a writer grows is left this percentage as full as it was: a quarter larger.
const URGENT_GROWTH_FILL_PERCENT: usize = 80;

pub struct ShardGuard<'i> {
    index: &'i Index,
    number: usize,
    pub(super) contents: MutexGuard<'i, Contents>,
}

impl Index {
    #[inline]
    pub fn lock(&self, shard: usize) -> ShardGuard<'_> {
        ShardGuard {
            index: self,
            number: shard,
            contents: self.shards[shard].lock(),
        }
    }
}

impl ShardGuard<'_> {
    /// Whether the hash belongs to this shard.
    #[inline]
    pub fn covers(&self, hash: u64) -> bool {
        self.index.shard_of(hash) == self.number
    }

    /// The positions in one slice. Slices go by fingerprint, so a resize moves no key to another.
    pub fn positions(&self, slice: usize) -> impl Iterator<Item = u64> {
        let slots = self.contents.table().slots();
        slots
            .filter(|&entry| entry != Entry::EMPTY)
            .filter(move |entry| entry.fingerprint() as usize % SLICES_PER_SHARD == slice)
            .map(Entry::position)
    }

    /// The slot that points to a position, if one does.
    #[inline]
    pub fn slot(&self, hash: u64, position: u64) -> Option<Slot<'_>> {
        let entry = Entry::new(hash, position);
        self.contents.table().slot_of(entry).map(Slot)
    }

    /// Says whether there was such an entry.
    #[inline]
    pub fn remove(&mut self, hash: u64, position: u64) -> bool {
        let Some(slot) = self.slot(hash, position) else {
            return false;
        };
        slot.clear();
        self.contents.entries -= 1;
        true
    }

    /// Fails if the entry finds no slot and growing does not help: there is no memory, or too many
    /// keys share its two buckets, as when more than 16 have one fingerprint.
    #[inline]
    pub fn insert(&mut self, hash: u64, position: u64, epochs: &Epochs) -> bool {
        let entry = Entry::new(hash, position);
        let moves = &self.index.shards[self.number].moves;
        while !self.contents.table().insert(entry, moves) {
            if self.contents.percent_full() < LEAST_PERCENT_TO_GROW || !self.grow_now(epochs) {
                return false;
            }
        }
        self.contents.entries += 1;
        if !self.contents.is_queued && self.contents.is_nearly_full() {
            self.contents.is_queued = true;
            self.index.nearly_full.push(self.number);
        }
        true
    }

    /// For when the cleaner has not come in time. The shard's other writers wait meanwhile.
    #[cold]
    fn grow_now(&mut self, epochs: &Epochs) -> bool {
        self.index.waits.fetch_add(1, Relaxed);
        let percent_full = self.contents.percent_full() * URGENT_GROWTH_FILL_PERCENT / 100;
        let slots = self.contents.table().slots();
        let Some(grown) = table::build(slots, self.contents.entries, percent_full) else {
            return false;
        };
        self.replace_table(grown, epochs)
    }

    /// Swaps in a table that holds the same entries as the present one. Refuses one of the same
    /// size, which would gain nothing.
    pub(super) fn replace_table(&mut self, new: Mapping, epochs: &Epochs) -> bool {
        if new.bytes() == self.contents.mapping.bytes() {
            return false;
        }
        self.index.tables[self.number].publish(&new);
        switch_point();
        self.index.bytes.fetch_add(new.bytes() as u64, Relaxed);
        let old = std::mem::replace(&mut self.contents.mapping, new);
        self.index.bytes.fetch_sub(old.bytes() as u64, Relaxed);
        // Lookups may still be in the old table. Its epoch is taken after the new one has been
        // published, so no pin of a later epoch can be among them.
        self.index.retired.lock().push(RetiredTable {
            epoch: epochs.retire(),
            _mapping: old,
        });
        true
    }
}

/// An occupied slot of a locked shard. Its stores pair with the `Acquire` in [`Index::find`].
pub struct Slot<'g>(&'g AtomicU64);

impl Slot<'_> {
    /// The item at `position` must have been written whole.
    #[inline]
    pub fn point_to(self, hash: u64, position: u64) {
        self.0.store(Entry::new(hash, position).0, Release);
    }

    #[inline]
    fn clear(self) {
        self.0.store(Entry::EMPTY.0, Release);
    }
}
