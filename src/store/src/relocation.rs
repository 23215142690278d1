//! Moving live records out of a segment, so that the cleaner can free it.
//!
//! A move is like a write: copy the record, point to the copy, and kill the original, all under the
//! shard's lock. An item and its chunks move apart from each other, each when its own segment is
//! cleaned. The index points to an item, and an item points to its chunks.

use std::sync::atomic::Ordering::{Relaxed, Release};

use super::item::Item;
use super::locked::Locked;
use super::log::Author;
use super::pin::Pin;
use super::record::Record;
use super::sync::switch_point;

impl Pin<'_> {
    /// The item that a record is, or is a chunk of. A chunk that has died has none.
    #[inline]
    pub fn item_of<'p>(&'p self, record: Record<'p>) -> Option<Item<'p>> {
        match record.as_item() {
            Some(item) => Some(item),
            None => self.lock(record.chunk_hash()).item_with_chunk(record),
        }
    }

    /// Starts loading what relocating or removing a record will look at.
    #[inline]
    pub fn prefetch_slot(&self, record: Record) {
        let hash = match record.as_item() {
            Some(item) => self.key_of(item).hash,
            None => record.chunk_hash(),
        };
        self.prefetch_for_change(hash);
    }

    /// Moves a record to one of `writer`'s open segments. Returns the bytes copied: 0 if the record
    /// has died, or if there is no room at all.
    #[inline]
    pub fn relocate(&self, author: Author, record: Record, writer: usize) -> usize {
        let moved = match record.as_item() {
            Some(item) => self.relocate_item(author, item, writer),
            None => self.relocate_chunk(author, record, writer),
        };
        if moved { record.size() } else { 0 }
    }

    #[inline]
    fn relocate_item(&self, author: Author, item: Item, writer: usize) -> bool {
        let hash = self.key_of(item).hash;
        let locked = self.lock(hash);
        // Looking for the position, not the key, leaves a newer write alone.
        let Some(slot) = locked.shard.slot(hash, locked.position_of(item.record())) else {
            return false;
        };
        let Some(position) = locked.append_copy(author, item.record(), item, writer) else {
            return false;
        };
        switch_point();
        slot.point_to(hash, position);
        // SAFETY: the index now points there.
        let copy = unsafe { self.item_at(position) };
        locked.note_expiry(copy);
        switch_point();
        // Its chunks live on, as the copy's.
        item.record().kill();
        true
    }

    fn relocate_chunk(&self, author: Author, chunk: Record, writer: usize) -> bool {
        let locked = self.lock(chunk.chunk_hash());
        let Some(item) = locked.item_with_chunk(chunk) else {
            return false;
        };
        let mut slots = item.chunk_slots();
        let Some(slot) = slots.find(|slot| slot.load(Relaxed) == chunk.position()) else {
            return false;
        };
        let Some(position) = locked.append_copy(author, chunk, item, writer) else {
            return false;
        };
        // Pairs with the `Acquire` in `Item::chunks`. A reader gets the same bytes from either.
        slot.store(position, Release);
        switch_point();
        chunk.kill();
        true
    }
}

impl<'p> Locked<'p> {
    /// The live item that a chunk belongs to.
    fn item_with_chunk(&self, chunk: Record) -> Option<Item<'p>> {
        let position = self.position_of(chunk);
        self.pin.find(chunk.chunk_hash(), |item| {
            item.chunks().any(|chunk| chunk.position() == position)
        })
    }

    /// Copies a record of `item` to that item's lane, and returns the copy's position. Fails only
    /// if the whole address space is in use.
    #[inline]
    fn append_copy(
        &self,
        author: Author,
        record: Record,
        item: Item,
        writer: usize,
    ) -> Option<u64> {
        let log = &self.pin.store.log;
        let route = log.geometry.route(writer, item.owner(), item.class());
        let bytes = record.size();
        let mut appender = log.appender(route, 0, bytes, author)?;
        Some(appender.append(bytes, |out| record.copy_into(out)))
    }
}
