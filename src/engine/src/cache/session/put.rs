//! Storing an item, and what happens when there is no room for it.
//!
//! A write never evicts and never blocks for room. Two things can make it wait, checked in this
//! order. Its tenant's target is not one of them.
//!
//! In a server the caller is a connection: `Refusal::Wait` becomes `Pause::Cleaner`, on which
//! `server/connection` calls `Shared::await_room` and then parses the request again.
//!
//! # The tenant is at its `max`
//!
//! The cleaner tries to prevent this: once a write takes a tenant near its `max`, it evicts some of
//! that tenant's items. If a write still does not fit, it takes a place in the tenant's line and
//! gets [`Refusal::Wait`]. The cleaner evicts from that tenant alone, to make room for the first in
//! line, and the caller repeats the write.
//!
//! It gets [`Refusal::OutOfMemory`] instead if it would not fit even in the empty tenant, if
//! evictions are off, or if the cleaner has failed so often that it refused the whole line.
//!
//! # The cache is full
//!
//! A full cache is the usual state. The cleaner keeps a few segments free ahead of the writers, by
//! dropping garbage and evicting from whichever tenants hold too much, so most writes just succeed.
//! One that finds no segment gets [`Refusal::Wait`], and the caller repeats it after the cleaner
//! has run.
//!
//! If the cleaner can free nothing, as when evictions are off, the caller repeats the write with
//! [`Session::give_up`] set, and it gets [`Refusal::OutOfMemory`]. `high_water.rs` says when
//! such a cache is full.
//!
//! A write also gets `OutOfMemory`, without waiting, in the rare case that the index has no slot
//! for its key and cannot grow.
//!
//! In every case, a write that ends in `OutOfMemory` also removes the key's old value.

use tenure_store::{Header, Item, PutError};

use super::entry::Entry;
use super::{Key, Refusal, Session};
use crate::cache::tenant::Booking;
use crate::cache::{Cause, Counter, Tenant};

impl<'p> Session<'p> {
    /// Appends an item to the log, in place of the entry's. On failure the old item is still there,
    /// and the operation decides whether it may stay.
    #[inline]
    pub(super) fn put(
        &mut self,
        key: &Key<'_, 'p>,
        entry: &mut Entry<'p>,
        header: &Header,
        value: &[u8],
    ) -> Result<Item<'p>, Refusal> {
        self.put_and_credit(key, entry, header, value, |charge| {
            key.tenant().credit(header.class, charge, 1)
        })
    }

    /// Likewise, for a caller that has its own way to `credit` the item's charge to its partition.
    #[inline]
    pub(super) fn put_and_credit(
        &mut self,
        key: &Key<'_, 'p>,
        entry: &mut Entry<'p>,
        header: &Header,
        value: &[u8],
        credit: impl FnOnce(u64),
    ) -> Result<Item<'p>, Refusal> {
        let cache = self.cache;
        let tenant = key.tenant();
        if value.len() > cache.settings.max_value_bytes {
            return Err(Refusal::TooLarge);
        }
        let log_bytes = header.log_bytes(cache.store.geometry(), key.bytes().len(), value.len());
        let charge = cache.charge(log_bytes);

        if !cache.settings.evictions {
            let replaced_bytes = entry.live.map_or(0, |old| cache.charge(old.log_bytes()));
            if !cache.has_room_without_evicting(charge.saturating_sub(replaced_bytes)) {
                return Err(self.wait_for_segment());
            }
        }

        // Held until the item has been credited.
        let _booking = match key.member.spec.max {
            Some(max) => Some(self.book_within_max(tenant, charge, max, entry.live)?),
            None => None,
        };
        let item = self.append_to_log(key, entry, header, value)?;

        tenant.compression.count(item);
        // The shard stays locked until the new item is credited, so that no other thread can remove
        // and debit it first.
        if let Some(old) = entry.live.replace(item) {
            cache.settle(tenant, old, Cause::Replaced);
        }
        credit(charge);
        self.count(tenant, Counter::LogBytes, log_bytes as u64);
        self.effort_bytes += log_bytes;
        // If the write waited in line, it is now the next one's turn.
        self.place = None;
        cache.note_if_crowded(key.member);
        Ok(item)
    }

    /// Holds room for an item of `charge` bytes that replaces `old`.
    #[inline]
    fn book_within_max(
        &mut self,
        tenant: &'p Tenant,
        charge: u64,
        max: u64,
        old: Option<Item>,
    ) -> Result<Booking<'p>, Refusal> {
        if charge + tenant.overhead_bytes() > max {
            return Err(Refusal::OutOfMemory);
        }
        let replaced_bytes = old.map_or(0, |old| self.cache.charge(old.log_bytes()));
        self.book_or_join_line(tenant, charge, max + replaced_bytes)
    }

    fn book_or_join_line(
        &mut self,
        tenant: &'p Tenant,
        bytes: u64,
        limit: u64,
    ) -> Result<Booking<'p>, Refusal> {
        // Since the last attempt the key may have moved to another tenant, or the item have grown.
        if let Some(place) = &self.place
            && !place.suits(&tenant.line, bytes)
        {
            self.place = None;
        }
        let kept_for_another = tenant.line.kept_from(self.place.as_ref());
        if let Some(booking) = tenant.book(bytes, limit.saturating_sub(kept_for_another)) {
            return Ok(booking);
        }
        let refusal = self.wait_in_line(tenant, bytes);
        // After joining the line, so that the cleaner finds the write there.
        self.cache.note_crowded(tenant);
        Err(refusal)
    }

    /// Takes or keeps a place in the tenant's line, unless waiting is of no use.
    fn wait_in_line(&mut self, tenant: &Tenant, bytes: u64) -> Refusal {
        if !self.cache.settings.evictions {
            return Refusal::OutOfMemory;
        }
        match &self.place {
            Some(place) if place.is_refused() => {
                self.place = None;
                return Refusal::OutOfMemory;
            }
            Some(_) => {}
            None => self.place = Some(tenant.line.join(bytes)),
        }
        self.ask_to_wait()
    }

    /// Writes the item, and points the index at it.
    #[inline]
    fn append_to_log(
        &mut self,
        key: &Key<'_, 'p>,
        entry: &mut Entry<'p>,
        header: &Header,
        value: &[u8],
    ) -> Result<Item<'p>, Refusal> {
        let result = entry
            .locked
            .put(&key.stored, entry.live, header, value, self.worker);
        match result {
            Ok(item) => Ok(item),
            Err(PutError::NoSegment) => Err(self.wait_for_segment()),
            Err(PutError::NoSlot) => Err(Refusal::OutOfMemory),
        }
    }

    fn wait_for_segment(&mut self) -> Refusal {
        if self.give_up {
            Refusal::OutOfMemory
        } else {
            self.ask_to_wait()
        }
    }

    fn ask_to_wait(&mut self) -> Refusal {
        self.must_wait = true;
        Refusal::Wait
    }
}
