//! Growing and shrinking shards in the background.
//!
//! The new table is built from a copy of the old one, in which lookups and writers go on
//! meanwhile. The shard is locked only to make the copy, and to carry over what has changed since.

use std::sync::atomic::Ordering::Relaxed;

use super::Index;
use super::shard::Contents;
use super::table::{self, Entry, Table};
use crate::epoch::Epochs;
use crate::sync::switch_point;
use crate::system::PAGE_BYTES;

/// How full a table is once it has grown: by about a half, or by about an eighth.
const PERCENT_AFTER_FAST_GROWTH: usize = 57;
const PERCENT_AFTER_SLOW_GROWTH: usize = 77;
/// For a table whose entries are known ahead: about as full as one that has grown by itself.
const PERCENT_AS_FORESEEN: usize = 82;
/// A table emptier than this is shrunk. That is emptier than any growth aims for.
const SPARSE_PERCENT: usize = 45;
const PERCENT_AFTER_SHRINKING: usize = 70;
/// A table no larger than this has too little to give back.
const NEVER_SHRUNK_BYTES: usize = 3 * PAGE_BYTES;
/// Moving these to a new table takes about 10 µs.
const SLOTS_PER_PAUSE: usize = 256;

#[derive(Clone, Copy)]
pub enum Growth {
    /// In large steps, to rebuild less often.
    Fast,
    /// In small steps, to leave less memory unused.
    Slow,
}

/// A slot of the old table that has changed since the copy.
struct Change {
    was: Entry,
    is: Entry,
}

impl Index {
    /// Grows the first shard in the queue, if it is still nearly full. Says whether there was one.
    /// `pause` is called now and then, with no lock held.
    pub fn grow_nearly_full(&self, growth: Growth, epochs: &Epochs, pause: &dyn Fn()) -> bool {
        let Some(shard) = self.nearly_full.pop() else {
            return false;
        };
        let percent_full = match growth {
            Growth::Fast => PERCENT_AFTER_FAST_GROWTH,
            Growth::Slow => PERCENT_AFTER_SLOW_GROWTH,
        };
        self.resize_if(Contents::is_nearly_full, shard, percent_full, epochs, pause);
        self.lock(shard).contents.is_queued = false;
        true
    }

    /// Gives each shard room for its part of so many entries, unless it has that already.
    pub fn size_for(&self, entries: usize, epochs: &Epochs) {
        let entries = entries / self.shards.len();
        for shard in 0..self.shards.len() {
            let mut guard = self.lock(shard);
            let old = guard.contents.table();
            if entries * 100 > old.slot_count() * PERCENT_AS_FORESEEN
                && let Some(new) = table::build(old.slots(), entries, PERCENT_AS_FORESEEN)
            {
                guard.replace_table(new, epochs);
            }
        }
        self.reclaim(epochs.oldest_pin());
    }

    pub fn shrink_sparse(&self, epochs: &Epochs) {
        for shard in 0..self.shards.len() {
            if self.resize_if(is_sparse, shard, PERCENT_AFTER_SHRINKING, epochs, &|| ()) {
                // At once, so that the old tables of all shards do not pile up.
                self.reclaim(epochs.oldest_pin());
            }
        }
    }

    /// Says whether it replaced the shard's table. If not, nothing has changed.
    fn resize_if(
        &self,
        is_due: impl Fn(&Contents) -> bool,
        shard: usize,
        percent_full: usize,
        epochs: &Epochs,
        pause: &dyn Fn(),
    ) -> bool {
        let guard = self.lock(shard);
        if !is_due(&guard.contents) {
            return false;
        }
        let copy: Vec<Entry> = guard.contents.table().slots().collect();
        let entries = guard.contents.entries;
        drop(guard);

        let slots = copy.chunks(SLOTS_PER_PAUSE).inspect(|_| pause()).flatten();
        let Some(new) = table::build(slots.copied(), entries, percent_full) else {
            return false;
        };
        pause();
        switch_point();

        // The lock is held from here to the swap, so no change can fall between the two tables.
        let mut guard = self.lock(shard);
        let old = guard.contents.table();
        if old.slot_count() != copy.len() {
            // Another thread has resized the shard meanwhile.
            return false;
        }
        carry_over_changes(&copy, old, Table::of(&new)) && guard.replace_table(new, epochs)
    }
}

fn is_sparse(contents: &Contents) -> bool {
    contents.percent_full() < SPARSE_PERCENT && contents.mapping.bytes() > NEVER_SHRUNK_BYTES
}

/// Gives `new`, which was built from `copy`, the entries that `old` has now. Fails if one of them
/// finds no slot.
fn carry_over_changes(copy: &[Entry], old: Table, new: Table) -> bool {
    let mut changes = Vec::new();
    for (&was, is) in copy.iter().zip(old.slots()) {
        if was != is {
            changes.push(Change { was, is });
        }
    }
    // All removals come first, since an entry may only have moved to another slot.
    for change in &changes {
        if let Some(slot) = new.slot_of(change.was) {
            slot.store(Entry::EMPTY.0, Relaxed);
        }
    }
    new.insert_all(changes.iter().map(|change| change.is))
}
