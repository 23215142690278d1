//! Storing, removing and changing items, each under the lock of the key's shard.
//!
//! A change always goes in one order: write the new record, point the index at it, and only then
//! kill the old one. So a lookup finds one or the other, and finds it whole.

use smallvec::SmallVec;

use super::header::{Header, encode_chunk};
use super::index::{SLICES_PER_SHARD, ShardGuard};
use super::item::Item;
use super::key::Key;
use super::log::Author;
use super::pin::Pin;
use super::record::Record;
use super::sync::switch_point;
use crate::system::copy_uncached;

/// The log's tail is cold, so a value this long is written faster around the processor's cache
/// than through it.
const UNCACHED_FROM_BYTES: usize = 64 << 10;

/// Only a value of more than half a segment makes this allocate.
type ChunkPositions = SmallVec<[u64; 8]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
// In a `Result` it lies over a word of an item. If it were narrower, that word would be moved in pieces.
#[repr(usize)]
pub enum PutError {
    /// Try again once the cleaner has run.
    NoSegment,
    /// The index cannot take the key.
    NoSlot,
}

/// The lock of one shard. No other thread can replace, move or remove its items meanwhile.
pub struct Locked<'p> {
    pub(super) pin: &'p Pin<'p>,
    pub(super) shard: ShardGuard<'p>,
}

impl Pin<'_> {
    /// Locks the shard of a hash, for a change.
    #[inline]
    pub fn lock(&self, hash: u64) -> Locked<'_> {
        Locked::new(self, self.store.index.shard_of(hash))
    }

    /// The items in one of `Store::slices` parts of the keys, with their lock. A key is always in
    /// the same slice.
    pub fn slice(&self, slice: usize) -> (Locked<'_>, Vec<Item<'_>>) {
        let locked = Locked::new(self, slice / SLICES_PER_SHARD);
        let mut items = Vec::new();
        for position in locked.shard.positions(slice % SLICES_PER_SHARD) {
            self.store.log.prefetch_header(position);
            // SAFETY: the index has just given this position.
            items.push(unsafe { self.item_at(position) });
        }
        (locked, items)
    }
}

impl<'p> Locked<'p> {
    #[inline]
    fn new(pin: &'p Pin<'p>, shard: usize) -> Self {
        Self {
            pin,
            shard: pin.store.index.lock(shard),
        }
    }

    /// The key's item, which stays the key's while the lock is held.
    #[inline]
    pub fn get(&self, key: &Key) -> Option<Item<'p>> {
        self.pin.get(key)
    }

    /// Stores an item in place of `old`, which must be what [`get`](Self::get) gave. On failure the
    /// key is as it was.
    #[inline]
    pub fn put(
        &mut self,
        key: &Key,
        old: Option<Item<'p>>,
        header: &Header,
        value: &[u8],
        writer: usize,
    ) -> Result<Item<'p>, PutError> {
        self.put_as(Author::Client, key, old, header, value, writer)
    }

    /// [`put`](Self::put), for an author who may not be a client.
    #[inline]
    pub fn put_as(
        &mut self,
        author: Author,
        key: &Key,
        old: Option<Item<'p>>,
        header: &Header,
        value: &[u8],
        writer: usize,
    ) -> Result<Item<'p>, PutError> {
        assert!(self.shard.covers(key.hash));
        let new = self.append_item(author, key, header, value, writer)?;
        let position = new.record().position();
        self.note_expiry(new);
        switch_point();

        if let Some(old) = old {
            let slot = self.shard.slot(key.hash, self.position_of(old.record()));
            let slot = slot.expect("`old` is the key's item");
            slot.point_to(key.hash, position);
            switch_point();
            kill_with_chunks(old);
        } else {
            let epochs = &self.pin.store.epochs;
            if !self.shard.insert(key.hash, position, epochs) {
                kill_with_chunks(new);
                return Err(PutError::NoSlot);
            }
        }
        Ok(new)
    }

    /// Writes an item's chunks and then its own record. The index does not point to it yet.
    #[inline]
    fn append_item(
        &self,
        author: Author,
        key: &Key,
        header: &Header,
        value: &[u8],
        writer: usize,
    ) -> Result<Item<'p>, PutError> {
        let log = &self.pin.store.log;
        let geometry = &log.geometry;
        let footprint = header.footprint(geometry, key.bytes.len(), value.len());
        let chunks = footprint.chunks;
        let (chunked, inline) = value.split_at(chunks * geometry.chunk_payload());

        let route = geometry.route(writer, key.owner, header.class);
        let mut appender = log
            .appender(route, chunks, footprint.record_bytes, author)
            .ok_or(PutError::NoSegment)?;
        let mut chunk_positions = ChunkPositions::new();
        if chunks > 0 {
            let copy = if value.len() >= UNCACHED_FROM_BYTES {
                copy_uncached
            } else {
                <[u8]>::copy_from_slice
            };
            for payload in chunked.chunks_exact(geometry.chunk_payload()) {
                let position = appender.append(geometry.chunk_bytes(), |out| {
                    encode_chunk(key.hash, payload, copy, out)
                });
                chunk_positions.push(position);
            }
        }
        let position = appender.append(footprint.record_bytes, |out| {
            header.encode(key.owner, key.bytes, &chunk_positions, inline, out)
        });
        drop(appender);
        // SAFETY: the item and its chunks have just been written, during this pin, and nothing can
        // kill them while the shard is locked.
        Ok(unsafe { Item::at(log, position) })
    }

    /// Removes an item, unless it has been replaced, moved or removed already.
    #[inline]
    pub fn remove(&mut self, hash: u64, item: Item<'p>) -> bool {
        let removed = self.shard.remove(hash, self.position_of(item.record()));
        if removed {
            switch_point();
            kill_with_chunks(item);
        }
        removed
    }

    /// Changes the expiry of the key's item in place. Fails if it has no room for one.
    pub fn set_expires(&mut self, hash: u64, item: Item<'p>, expires: u32) -> bool {
        // This proves that the lock is the item's, so no relocation is copying the field.
        let position = self.position_of(item.record());
        assert!(self.shard.slot(hash, position).is_some());
        let changed = item.set_expires(expires);
        self.note_expiry(item);
        changed
    }

    /// Notes that a client has been told to refresh the key's item.
    pub fn set_won(&mut self, item: Item<'p>) {
        item.set_won();
    }

    /// A record of another store would have a position that means something else here.
    #[inline]
    pub(super) fn position_of(&self, record: Record) -> u64 {
        assert!(record.is_in(&self.pin.store.log));
        record.position()
    }

    /// Has the item's segment searched for expired items once this one has expired.
    #[inline]
    pub(super) fn note_expiry(&self, item: Item) {
        let expires = item.expires();
        if expires != 0 {
            let segment = self.pin.store.log.segment(item.record().segment());
            segment.reap_by(expires);
        }
    }
}

/// Call under the shard's lock, when the index no longer points to the item.
#[inline]
fn kill_with_chunks(item: Item) {
    // The item first: whoever finds it alive in its segment may go on to read its chunks.
    item.record().kill();
    if item.is_chunked() {
        for chunk in item.chunks() {
            chunk.kill();
        }
    }
}
