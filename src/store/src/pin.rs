//! A thread's way into the store, and lookups without a lock.
//!
//! Every [`Item`] borrows from the [`Pin`] that found it, so the compiler refuses to let one be
//! used after its segment might have been reused.

use std::sync::Arc;

use super::epoch::{EpochGuard, Participant};
use super::item::Item;
use super::key::Key;
use super::store::Store;

/// One thread's way into a store. It holds nothing back while it is not pinned.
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
        Pin {
            epoch: self.store.epochs.enter(&mut self.participant),
            store: &self.store,
        }
    }
}

/// While this lives, nothing that it has seen is reused. Nor is anything else that is retired
/// meanwhile, so hold it briefly, and never while waiting.
pub struct Pin<'r> {
    pub(super) store: &'r Store,
    /// In the epochs of `store`.
    epoch: EpochGuard<'r>,
}

impl Pin<'_> {
    pub fn store(&self) -> &Store {
        self.store
    }

    /// Finds a key without taking a lock. The item may have expired.
    #[inline]
    pub fn get(&self, key: &Key) -> Option<Item<'_>> {
        let is_its_item = |item: Item| item.owner() == key.owner && item.key() == key.bytes;
        if let Some(slot) = key.likely_slot.get()
            && let Some(position) = self.store.index.position_in(&self.epoch, key.hash, slot)
        {
            // SAFETY: the index has just given this position.
            let item = unsafe { self.item_at(position) };
            if is_its_item(item) {
                return Some(item);
            }
        }
        self.find(key.hash, is_its_item)
    }

    /// The first item that `accept` takes, of those that the index has for this hash.
    #[inline]
    pub(super) fn find<'p>(
        &'p self,
        hash: u64,
        accept: impl Fn(Item<'p>) -> bool,
    ) -> Option<Item<'p>> {
        self.store.index.find(&self.epoch, hash, |position| {
            // SAFETY: the index has just given this position.
            let item = unsafe { self.item_at(position) };
            accept(item).then_some(item)
        })
    }

    /// # Safety
    ///
    /// The index must have pointed to `position` at some time during this pin.
    #[inline]
    pub(super) unsafe fn item_at(&self, position: u64) -> Item<'_> {
        // SAFETY: by the rules in `mod.rs`, the index points only to whole items (1) that are
        // alive, chunks and all (2). So their segments are not reused while `self` lives (3).
        unsafe { Item::at(&self.store.log, position) }
    }

    /// The key of an item that is in the store.
    #[inline]
    pub fn key_of<'p>(&self, item: Item<'p>) -> Key<'p> {
        self.store.key(item.owner(), item.key())
    }

    /// Starts loading the index's cache lines for a hash.
    #[inline]
    pub fn prefetch_index(&self, hash: u64) {
        self.store.index.prefetch(&self.epoch, hash);
    }

    /// Starts loading the lock that a change of this hash takes.
    #[inline]
    pub fn prefetch_lock(&self, hash: u64) {
        self.store.index.prefetch_lock(hash);
    }

    /// Both of those, for an item that is about to be stored, moved or removed.
    #[inline]
    pub fn prefetch_for_change(&self, hash: u64) {
        self.prefetch_index(hash);
        self.prefetch_lock(hash);
    }

    /// Where a key's item probably is, without reading it. That also speeds up the key's lookup.
    #[inline]
    pub fn locate(&self, key: &Key) -> Option<u64> {
        let (slot, position) = self.store.index.locate(&self.epoch, key.hash)?;
        key.likely_slot.set(Some(slot));
        Some(position)
    }

    /// Starts loading so many cache lines from a position that [`locate`](Self::locate) gave.
    #[inline]
    pub fn prefetch_item(&self, position: u64, lines: u8) {
        self.store.log.prefetch_lines(position, lines);
    }
}
