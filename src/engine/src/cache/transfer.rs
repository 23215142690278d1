//! Taking items out of the cache whole, for a restart or to *park* them on disk for a while.
//! `session/restore.rs` puts them back.
//!
//! Parking has two steps, so that items are served until their copies are safe:
//! [`Cache::park_slice`] for each slice of the index, and then [`Cache::release_parked`].

use std::borrow::Cow;

use tenure_store::{HEADER_BYTES, Header, Item, Reader};

use super::removal::Cause;
use super::shared::Cache;
use super::tenant::{Tenant, envelope_of};
use super::value::stored_copy;
use crate::time::Now;

/// It borrows its bytes where it can: from the log, or from a file's frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SavedItem<'b> {
    pub key: Cow<'b, [u8]>,
    /// As it is stored, which the header may say is compressed.
    pub value: Cow<'b, [u8]>,
    pub header: Header,
}

impl<'b> SavedItem<'b> {
    /// The policy's state word is left behind, since the instance that could read it will have
    /// gone.
    #[inline]
    pub fn of(item: Item<'b>, tenant: &Tenant) -> Self {
        let value = if item.is_chunked() {
            stored_copy(item).into()
        } else {
            item.first_stored_piece().into()
        };
        Self {
            key: item.key().into(),
            value,
            header: Header {
                state: 0,
                generation: 0,
                ..item.header(tenant.ticks())
            },
        }
    }

    pub fn detach(&self) -> SavedItem<'static> {
        SavedItem {
            key: self.key.to_vec().into(),
            value: self.value.to_vec().into(),
            header: self.header,
        }
    }
}

impl Cache {
    /// Sizes the index for as many of these items as will fit, which saves growing it step by step.
    /// `bytes` are those of their keys and values.
    pub fn expect_items(&self, items: u64, bytes: u64) {
        let needed_bytes = bytes + items * self.charge(HEADER_BYTES);
        let share_that_fits = (self.usable_bytes() as f64 / needed_bytes.max(1) as f64).min(1.0);
        self.store
            .size_index_for((items as f64 * share_that_fits) as usize);
        self.fit_log();
    }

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
            if let Some(place) = take(&SavedItem::of(item, tenant)) {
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
