//! The log and its index: the only code that touches raw memory, behind a safe interface.
//!
//! Three rules make it sound:
//!
//! 1. A record is written whole before the index points to it, and only its atomic fields change afterwards.
//! 2. A record is marked dead only under its shard's lock, once nothing points to it. A segment is retired only when
//!    every record in it is dead.
//! 3. Retired memory is reused only after every [`Pin`] that was held at the time has gone. Records borrow from a pin.

#![allow(unsafe_code)]
#![deny(clippy::undocumented_unsafe_blocks)]

mod epoch;
mod geometry;
mod header;
mod index;
#[cfg(all(test, feature = "shuttle"))]
mod interleavings;
mod item;
mod layout;
mod locked;
mod log;
mod record;
mod segment;
mod sync;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use geometry::Geometry;
pub use header::Header;
pub use item::Item;
pub use layout::offsets::HEADER_BYTES;
pub use layout::shape::{MAX_KEY_BYTES, MAX_OWNERS};
pub use layout::usage::History;
pub use locked::{Locked, PutError};
pub use record::Record;
pub use segment::{Claim, SegmentId, SegmentInfo};

use epoch::{Epochs, Participant};
use index::{Index, SLICES_PER_SHARD};
use log::Log;

/// A key with its owner and hash. Two owners' keys never match.
#[derive(Clone, Copy)]
pub struct Key<'k> {
    owner: u16,
    bytes: &'k [u8],
    hash: u64,
}

impl<'k> Key<'k> {
    pub fn bytes(&self) -> &'k [u8] {
        self.bytes
    }

    pub fn hash(&self) -> u64 {
        self.hash
    }
}

pub struct Store {
    log: Log,
    index: Index,
    epochs: Epochs,
    seed: u64,
}

impl Store {
    /// Reserves address space. Memory is touched only as it is used.
    pub fn new(geometry: Geometry, seed: u64) -> std::io::Result<Self> {
        Ok(Self {
            index: Index::new(geometry.shards)?,
            log: Log::new(geometry)?,
            epochs: Epochs::default(),
            seed,
        })
    }

    pub fn geometry(&self) -> &Geometry {
        &self.log.geometry
    }

    #[inline]
    pub fn key<'k>(&self, owner: u16, bytes: &'k [u8]) -> Key<'k> {
        let seed = self.seed ^ u64::from(owner).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        Key {
            owner,
            bytes,
            hash: xxhash_rust::xxh3::xxh3_64_with_seed(bytes, seed),
        }
    }

    /// Makes retired memory usable again, as far as pins allow.
    pub fn reclaim(&self) {
        let oldest_pin = self.epochs.oldest_pin();
        self.log.reclaim(oldest_pin);
        self.index.reclaim(oldest_pin);
    }

    /// Waits until every pin that is held now has gone. The caller must hold none.
    pub fn synchronize(&self) {
        let epoch = self.epochs.retire();
        while self.epochs.oldest_pin() <= epoch {
            std::thread::sleep(std::time::Duration::from_micros(50));
        }
    }

    /// Segments that writers may still take.
    pub fn free_segments(&self) -> usize {
        self.log.free()
    }

    /// Segments that will be free once the present pins have gone.
    pub fn retired_segments(&self) -> usize {
        self.log.retired()
    }

    /// Segments that have ever been used. Their ids are below this.
    pub fn touched_segments(&self) -> usize {
        self.log.touched()
    }

    /// What clients have written since the start, in whole segments.
    pub fn written_bytes(&self) -> u64 {
        self.log.written() as u64 * self.geometry().segment_bytes as u64
    }

    pub fn segment_limit(&self) -> usize {
        self.log.limit()
    }

    /// Writers get no segment at or above `limit`, and free ones there go back to the system.
    pub fn set_segment_limit(&self, limit: usize) {
        self.log.set_limit(limit);
    }

    /// Keeps this many free segments from small writes, so that a large one gets its turn.
    pub fn wanted_segments(&self) -> usize {
        self.log.wanted()
    }

    pub fn forget_wanted_segments(&self) {
        self.log.forget_wanted();
    }

    pub fn segment(&self, id: usize) -> SegmentInfo {
        self.log.segment(id).info(id)
    }

    /// Asks for the segment to be searched for expired items from `second` on.
    pub fn reap_at(&self, id: usize, second: u32) {
        self.log.segment(id).reap_by(second);
    }

    /// Closes the segments that writers have open, from this one up, so that they can be compacted.
    pub fn seal(&self, from_segment: usize) {
        self.log.seal_heads(from_segment);
    }

    pub fn open_in_lane(&self, lane: usize) -> impl Iterator<Item = SegmentId> {
        self.log.open_in_lane(lane)
    }

    /// Segments in use above the limit, or 0 while there is nowhere to move them.
    pub fn stranded_segments(&self) -> usize {
        self.log.stranded()
    }

    /// Adds to `into`, up to `count` in all, a lane's sealed segments that have waited longest for a turn and may
    /// hold records of these owners.
    pub fn next_in_lane(&self, lane: usize, owners: u32, count: usize, into: &mut Vec<SegmentId>) {
        self.log.next_in_lane(lane, owners, count, into);
    }

    /// Adds up to `count` more such segments, from all over the lane and out of turn.
    pub fn scattered_in_lane(
        &self,
        lane: usize,
        owners: u32,
        count: usize,
        into: &mut Vec<SegmentId>,
    ) {
        self.log.scattered_in_lane(lane, owners, count, into);
    }

    pub fn slices(&self) -> usize {
        self.geometry().shards * SLICES_PER_SHARD
    }

    pub fn index_bytes(&self) -> u64 {
        self.index.bytes()
    }

    pub fn index_waits(&self) -> u64 {
        self.index.waits()
    }

    pub fn has_crowded_shard(&self) -> bool {
        self.index.has_crowded()
    }

    /// Grows one shard that is filling up, before a writer has to. Says whether there was one.
    pub fn grow_crowded_shard(&self) -> bool {
        // While the log is mostly empty, the index has far to go.
        let briskly = self.log.touched() * 2 < self.log.limit();
        self.index.grow_crowded(briskly, &self.epochs)
    }

    pub fn shrink_sparse_shards(&self) {
        self.index.shrink_sparse(&self.epochs);
    }
}

/// One thread's way into a store.
pub struct Reader {
    store: Arc<Store>,
    participant: Participant,
}

impl Reader {
    pub fn new(store: Arc<Store>) -> Self {
        Self {
            participant: store.epochs.join(),
            store,
        }
    }

    #[inline]
    pub fn pin(&mut self) -> Pin<'_> {
        self.store.epochs.enter(&self.participant);
        Pin {
            store: &self.store,
            participant: &self.participant,
        }
    }
}

/// While this lives, nothing that it has seen is reused. Hold it briefly, and never while waiting.
pub struct Pin<'r> {
    store: &'r Store,
    participant: &'r Participant,
}

impl Drop for Pin<'_> {
    #[inline]
    fn drop(&mut self) {
        self.participant.leave();
    }
}

impl Pin<'_> {
    pub fn store(&self) -> &Store {
        self.store
    }

    /// Finds a key without taking a lock. The item may have expired.
    #[inline]
    pub fn get(&self, key: &Key) -> Option<Item<'_>> {
        self.find(key.hash, |item| {
            item.owner() == key.owner && item.key() == key.bytes
        })
    }

    #[inline]
    fn find<'p>(&'p self, hash: u64, accept: impl Fn(Item<'p>) -> bool) -> Option<Item<'p>> {
        self.store.index.find(self, hash, |position| {
            Some(self.item_at(position)).filter(|item| accept(*item))
        })
    }

    /// `position` must have come from the index under this pin.
    #[inline]
    fn item_at(&self, position: u64) -> Item<'_> {
        // SAFETY: the index points only to whole items (rule 1), which stay in place while `self` lives (rule 3).
        unsafe { Item::at(&self.store.log, position) }
    }

    /// Starts loading the index's cache lines for a hash.
    #[inline]
    pub fn prefetch_index(&self, hash: u64) {
        self.store.index.prefetch(self, hash);
    }

    /// Starts loading the item that a hash probably leads to.
    #[inline]
    pub fn prefetch_item(&self, hash: u64) {
        if let Some(position) = self.store.index.find(self, hash, Some) {
            self.store.log.prefetch(position);
        }
    }

    /// Locks the shard of a hash, for a change.
    #[inline]
    pub fn lock(&self, hash: u64) -> Locked<'_> {
        Locked::new(self, self.store.index.shard_of(hash))
    }

    /// One of [`Store::slices`] parts of the keys, with its lock. A key is always in the same slice.
    pub fn slice(&self, slice: usize) -> (Locked<'_>, Vec<Item<'_>>) {
        let locked = Locked::new(self, slice / SLICES_PER_SHARD);
        let items = locked.items(slice % SLICES_PER_SHARD);
        (locked, items)
    }

    /// The key of an item that is in the store.
    #[inline]
    pub fn key_of<'p>(&self, item: Item<'p>) -> Key<'p> {
        self.store.key(item.owner(), item.key())
    }
}
