//! Taking items out of the cache whole, for a restart or to *park* them on disk for a while.
//! `session/restore.rs` puts them back.
//!
//! Parking has two steps, so that items are served until their copies are safe:
//! [`Cache::park_slice`] for each slice of the index, and then [`Cache::release_parked`].

use tenure_store::{Header, Item, Reader};

use super::removal::Cause;
use super::shared::Cache;
use super::tenant::{Tenant, envelope_of};
use crate::time::Now;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SavedItem {
    pub key: Vec<u8>,
    /// As it is stored, which the header may say is compressed.
    pub value: Vec<u8>,
    pub header: Header,
}

impl SavedItem {
    /// The policy's state word is left behind, since the instance that could read it will have
    /// gone.
    pub fn copy_from(&mut self, item: Item, tenant: &Tenant) {
        item.key().clone_into(&mut self.key);
        self.value.clear();
        item.stored_pieces(|piece| self.value.extend_from_slice(piece));
        self.header = Header {
            state: 0,
            generation: 0,
            ..item.header(tenant.ticks())
        };
    }
}

impl Cache {
    /// Offers `take` copies of a tenant's items in one slice of the index. It returns the
    /// place in the file of each that it accepts, and those count as parked.
    pub fn park_slice(
        &self,
        tenant: &Tenant,
        slice: usize,
        now: Now,
        mut take: impl FnMut(&SavedItem) -> Option<u64>,
    ) {
        let _serial = self.membership.lock();
        if !self.directory().has(tenant) {
            return;
        }
        let mut reader = Reader::new(self.store.clone());
        let mut saved = SavedItem::default();
        let pin = reader.pin();
        let (locked, items) = pin.slice(slice);
        // The shard is locked again for each item, so that writers get their turn in between.
        drop(locked);
        for item in items {
            if item.owner() != tenant.slot || !tenant.is_valid(item, now.second()) {
                continue;
            }
            let hash = pin.key_of(item).hash();
            let _locked = pin.lock(hash);
            // It is dead if it has been replaced, moved or removed since the slice was listed.
            if item.record().is_dead() || tenant.parked.place_of(hash).is_some() {
                continue;
            }
            saved.copy_from(item, tenant);
            if let Some(place) = take(&saved) {
                let dictionaries = &tenant.compression.dictionaries;
                let hold =
                    envelope_of(item).and_then(|envelope| dictionaries.hold(envelope.dictionary));
                tenant.parked.insert(hash, place, hold);
            }
        }
    }

    /// Frees the memory of a tenant's parked items, once their copies are safe.
    pub fn release_parked(&self, tenant: &Tenant) {
        let _serial = self.membership.lock();
        self.remove_where(Cause::Parked, |item| {
            if item.owner() != tenant.slot {
                return false;
            }
            let hash = self.store.key(tenant.slot, item.key()).hash();
            tenant.parked.place_of(hash).is_some()
        });
    }

    /// Runs `unpark` calls while no prefix is being flushed and no tenant changed.
    pub fn with_membership_locked<R>(&self, work: impl FnOnce() -> R) -> R {
        let _serial = self.membership.lock();
        work()
    }
}
