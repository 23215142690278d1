//! How much memory a tenant holds, and how much it is meant to.
//!
//! An item is credited to its partition when it enters the index, and debited by whoever takes it
//! out. So one that has expired or been flushed counts until a write or the cleaner comes upon it.

use std::sync::atomic::Ordering::Relaxed;

use super::Tenant;
use super::booking::Booking;
use super::overhead::Change;
use super::partition::Partition;
use crate::cache::spec::CLASSES;

/// What it holds.
impl Tenant {
    pub fn partition(&self, class: u8) -> &Partition {
        &self.partitions[usize::from(class) % CLASSES]
    }

    /// The classes that have ever held an item, and class 0.
    #[inline]
    pub fn classes(&self) -> impl Iterator<Item = u8> + Clone + use<> {
        self.read_mostly.used_classes.iter()
    }

    pub fn items(&self) -> u64 {
        self.classes()
            .map(|class| self.partition(class).items())
            .sum()
    }

    #[inline]
    pub fn item_bytes(&self) -> u64 {
        self.classes()
            .map(|class| self.partition(class).bytes())
            .sum()
    }

    /// The memory outside the log that the tenant is charged for.
    #[inline]
    pub fn overhead_bytes(&self) -> u64 {
        self.read_mostly.charged_overhead.bytes()
    }

    /// What counts against `reserved` and `max`.
    #[inline]
    pub fn bytes(&self) -> u64 {
        self.item_bytes() + self.overhead_bytes()
    }

    /// How many times less room its items take for being compressed.
    pub fn compression_ratio(&self) -> f64 {
        1.0 + self.compression.saved_bytes() as f64 / self.item_bytes().max(1) as f64
    }

    /// Holds room for a write, unless that and the other writes under way could together take the
    /// tenant above `limit`. Keep the booking until the item is credited.
    pub(in crate::cache) fn book(&self, bytes: u64, limit: u64) -> Option<Booking<'_>> {
        self.write_mostly
            .bookings
            .book(bytes, limit, || self.bytes())
    }

    #[inline]
    pub(in crate::cache) fn credit(&self, class: u8, bytes: u64, items: u64) {
        self.read_mostly.used_classes.insert(class);
        self.partition(class).credit(bytes, items);
    }

    #[inline]
    pub(in crate::cache) fn debit(&self, class: u8, bytes: u64, items: u64) {
        self.partition(class).debit(bytes, items);
    }
}

/// Its overhead.
impl Tenant {
    /// Overhead counts against the tenant up to half of `max`, so that a tiny `max` still leaves
    /// room for items.
    pub(in crate::cache) fn charge_overhead_within(&self, max: Option<u64>) {
        let most_bytes = max.map_or(u64::MAX, |max| max / 2);
        self.change_overhead(Change::MostCharged(most_bytes));
    }

    pub(in crate::cache) fn charge_no_overhead(&self) {
        self.change_overhead(Change::MostCharged(0));
    }

    pub(in crate::cache) fn set_code_bytes(&self, bytes: u64) {
        self.change_overhead(Change::Code(bytes));
    }

    pub(in crate::cache) fn set_family_bytes(&self, bytes: u64) {
        self.change_overhead(Change::Families(bytes));
    }

    pub fn set_sampling_bytes(&self, bytes: u64) {
        self.change_overhead(Change::Sampling(bytes));
    }

    /// Call after its dictionaries or its plan have changed.
    pub fn charge_for_compression(&self) {
        let buffer_bytes = self.compression.buffer_bytes.load(Relaxed);
        self.change_overhead(Change::Compression(
            self.compression.dictionary_bytes() + buffer_bytes,
        ));
    }

    /// For a buffer that held `old_bytes`.
    pub fn charge_for_buffer(&self, old_bytes: usize, new_bytes: usize) {
        // A fall wraps round twice, and so comes out right.
        let rise = (new_bytes as u64).wrapping_sub(old_bytes as u64);
        self.compression.buffer_bytes.fetch_add(rise, Relaxed);
        self.charge_for_compression();
    }

    pub(super) fn change_overhead(&self, change: Change) {
        let item_bytes = || self.item_bytes() + self.write_mostly.bookings.bytes();
        let charged = &self.read_mostly.charged_overhead;
        self.overheads.apply(change, charged, item_bytes);
    }
}

/// What it is meant to hold. These figures include overhead.
impl Tenant {
    /// The size that the arbiter plans for it. It may hold more, until others need the room.
    pub fn target(&self) -> u64 {
        self.allowance.target()
    }

    /// The size below which nothing of it is evicted for others, but see `cleaner/level.rs`.
    pub fn floor(&self) -> u64 {
        self.allowance.floor()
    }

    pub fn set_target(&self, target: u64, floor: u64) {
        self.allowance.set(target, floor);
    }

    pub fn transfer_floor(&self) -> u64 {
        self.allowance.transfer_floor()
    }

    /// Has the arbiter leave this much with the tenant while its items go to disk or come back.
    /// 0 ends that.
    pub fn set_transfer_floor(&self, bytes: u64) {
        self.allowance.set_transfer_floor(bytes);
    }
}
