//! Changes to the store, each made under the lock of the key's shard.

use std::sync::atomic::Ordering::{Relaxed, Release};

use smallvec::SmallVec;

use super::header::{Footprint, encode_chunk};
use super::index::ShardGuard;
use super::sync::switch_point;
use super::{Header, Item, Key, Pin, Record};
use crate::system::copy_uncached;

/// The log's tail is cold, so a value this long is written faster around the processor's cache than through it.
const UNCACHED_FROM_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PutError {
    /// Try again once the cleaner has run.
    NoSegment,
    /// The index cannot take the key.
    NoSlot,
}

pub struct Locked<'p> {
    pin: &'p Pin<'p>,
    shard: ShardGuard<'p>,
}

impl<'p> Locked<'p> {
    #[inline]
    pub(super) fn new(pin: &'p Pin<'p>, shard: usize) -> Self {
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

    pub(super) fn items(&self, slice: usize) -> Vec<Item<'p>> {
        let positions = self
            .shard
            .positions(slice)
            .inspect(|&position| self.pin.store.log.prefetch_header(position));
        positions
            .map(|position| self.pin.item_at(position))
            .collect()
    }

    /// Stores an item in place of `old`, which must be what [`get`](Self::get) gave. On failure nothing has changed.
    #[inline]
    pub fn put(
        &mut self,
        key: &Key,
        old: Option<Item<'p>>,
        header: &Header,
        value: &[u8],
        writer: usize,
    ) -> Result<Item<'p>, PutError> {
        assert!(self.shard.covers(key.hash));
        let (store, geometry) = (self.pin.store, self.pin.store.geometry());
        let Footprint {
            record_bytes: bytes,
            chunks,
        } = header.footprint(geometry, key.bytes.len(), value.len());
        let (chunked, inline) = value.split_at(chunks * geometry.chunk_payload());

        let route = geometry.route(writer, key.owner, header.class);
        let mut appender = store
            .log
            .appender(route, chunks, bytes, false)
            .ok_or(PutError::NoSegment)?;
        let mut positions = SmallVec::<[u64; 8]>::new();
        if chunks > 0 {
            let copy = if value.len() >= UNCACHED_FROM_BYTES {
                copy_uncached
            } else {
                <[u8]>::copy_from_slice
            };
            for payload in chunked.chunks_exact(geometry.chunk_payload()) {
                positions.push(appender.append(geometry.chunk_bytes(), |out| {
                    encode_chunk(key.hash, payload, copy, out)
                }));
            }
        }
        let position = appender.append(bytes, |out| {
            header.encode(key.owner, key.bytes, &positions, inline, out)
        });
        drop(appender);
        // SAFETY: the item has just been written, and nothing can kill it while the shard is locked.
        let new = unsafe { Item::at(&store.log, position) };
        self.note_expiry(new);
        switch_point();

        match old {
            Some(old) => {
                let slot = self.shard.slot(key.hash, self.position_of(old.record()));
                slot.expect("`old` is the key's item")
                    .point_to(key.hash, position);
                switch_point();
                kill(old);
            }
            None if self.shard.insert(key.hash, position, &store.epochs) => {}
            None => {
                kill(new);
                return Err(PutError::NoSlot);
            }
        }
        Ok(new)
    }

    /// Removes an item, unless it has been replaced, moved or removed already.
    #[inline]
    pub fn remove(&mut self, hash: u64, item: Item<'p>) -> bool {
        let removed = self.shard.remove(hash, self.position_of(item.record()));
        if removed {
            switch_point();
            kill(item);
        }
        removed
    }

    /// Changes the expiry of the key's item in place. Fails if it has no room for one.
    pub fn set_expires(&mut self, hash: u64, item: Item<'p>, expires: u32) -> bool {
        assert!(
            self.shard
                .slot(hash, self.position_of(item.record()))
                .is_some()
        );
        let changed = item.set_expires(expires);
        self.note_expiry(item);
        changed
    }

    pub fn set_won(&mut self, item: Item<'p>) {
        item.set_won();
    }

    #[inline]
    fn position_of(&self, record: Record) -> u64 {
        assert!(record.is_in(&self.pin.store.log));
        record.position()
    }

    #[inline]
    fn note_expiry(&self, item: Item) {
        if item.expires() != 0 {
            self.pin
                .store
                .log
                .segment(item.record().segment())
                .reap_by(item.expires());
        }
    }

    /// The live item that a chunk belongs to.
    fn item_of(&self, chunk: Record) -> Option<Item<'p>> {
        let position = self.position_of(chunk);
        self.pin.find(chunk.chunk_hash(), |item| {
            item.chunks().any(|chunk| chunk.position() == position)
        })
    }

    /// Appends a copy. Fails only if the whole address space is in use.
    #[inline]
    fn copy(&self, record: Record, of: Item, writer: usize) -> Option<u64> {
        let route = self
            .pin
            .store
            .geometry()
            .route(writer, of.owner(), of.class());
        let mut appender = self.pin.store.log.appender(route, 0, record.size(), true)?;
        Some(appender.append(record.size(), |out| record.copy_into(out)))
    }
}

#[inline]
fn kill(item: Item) {
    if item.is_chunked() {
        item.chunks().for_each(Record::kill);
    }
    item.record().kill();
}

impl Pin<'_> {
    /// The item that a record is, or is a chunk of.
    #[inline]
    pub fn item_of<'p>(&'p self, record: Record<'p>) -> Option<Item<'p>> {
        record
            .as_item()
            .or_else(|| self.lock(record.chunk_hash()).item_of(record))
    }

    /// Starts loading what relocating or removing a record will look at.
    #[inline]
    pub fn prefetch_slot(&self, record: Record) {
        self.prefetch_index(
            record
                .as_item()
                .map_or_else(|| record.chunk_hash(), |item| self.key_of(item).hash),
        );
    }

    /// Moves a record to the end of the log, unless it has died. Returns the bytes copied.
    #[inline]
    pub fn relocate(&self, record: Record, writer: usize) -> usize {
        let moved = match record.as_item() {
            Some(item) => self.relocate_item(item, writer),
            None => self.relocate_chunk(record, writer),
        };
        moved.map_or(0, |()| record.size())
    }

    #[inline]
    fn relocate_item(&self, item: Item, writer: usize) -> Option<()> {
        let hash = self.key_of(item).hash;
        let locked = self.lock(hash);
        // Looking for the position, not the key, leaves a newer write alone.
        let slot = locked.shard.slot(hash, locked.position_of(item.record()))?;
        let position = locked.copy(item.record(), item, writer)?;
        switch_point();
        slot.point_to(hash, position);
        locked.note_expiry(self.item_at(position));
        switch_point();
        item.record().kill();
        Some(())
    }

    fn relocate_chunk(&self, chunk: Record, writer: usize) -> Option<()> {
        let locked = self.lock(chunk.chunk_hash());
        let item = locked.item_of(chunk)?;
        let slot = item
            .chunk_slots()
            .find(|slot| slot.load(Relaxed) == chunk.position())?;
        slot.store(locked.copy(chunk, item, writer)?, Release);
        switch_point();
        chunk.kill();
        Some(())
    }
}
