//! A *partition* is the unit that gets a target, and within which a policy ranks items. It is one
//! penalty class of a tenant. A tenant without classes has all its items in that of class 0.

use std::sync::atomic::{AtomicU16, AtomicU64, Ordering::Relaxed};

/// The target of a partition that was empty when the arbiter last ran.
pub const UNPLANNED: u64 = u64::MAX;

/// All figures are of items alone, without the tenant's overhead.
pub struct Partition {
    /// These two are changed by whoever puts an item into the index or takes one out.
    bytes: AtomicU64,
    items: AtomicU64,
    /// Written by the arbiter.
    target: AtomicU64,
    /// Set by the arbiter, and paid off by the cleaner.
    due: AtomicU64,
}

impl Default for Partition {
    fn default() -> Self {
        Self {
            bytes: AtomicU64::new(0),
            items: AtomicU64::new(0),
            target: AtomicU64::new(UNPLANNED),
            due: AtomicU64::new(0),
        }
    }
}

impl Partition {
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub fn items(&self) -> u64 {
        self.items.load(Relaxed)
    }

    #[inline]
    pub(super) fn credit(&self, bytes: u64, items: u64) {
        self.bytes.fetch_add(bytes, Relaxed);
        self.items.fetch_add(items, Relaxed);
    }

    #[inline]
    pub(super) fn debit(&self, bytes: u64, items: u64) {
        let before = self.bytes.fetch_sub(bytes, Relaxed);
        debug_assert!(before >= bytes, "an item is credited before it is debited");
        self.items.fetch_sub(items, Relaxed);
    }

    /// In bytes, or [`UNPLANNED`].
    pub fn target(&self) -> u64 {
        self.target.load(Relaxed)
    }

    pub fn set_target(&self, bytes: u64, due: u64) {
        self.target.store(bytes, Relaxed);
        self.due.store(due, Relaxed);
    }

    /// The bytes that the arbiter wants evicted before any that are not due.
    pub fn due(&self) -> u64 {
        self.due.load(Relaxed).min(self.bytes())
    }

    /// Counts evicted bytes toward what is due.
    pub fn pay(&self, bytes: u64) {
        self.due
            .update(Relaxed, Relaxed, |due| due.saturating_sub(bytes));
    }
}

/// A bit for each class that has ever held an item, so that sums can skip the other partitions.
/// Writers set the bits, and nobody clears them.
#[derive(Default)]
pub struct UsedClasses(AtomicU16);

impl UsedClasses {
    #[inline]
    pub fn insert(&self, class: u8) {
        // Looking first leaves the cache line shared among the cores.
        if (self.0.load(Relaxed) >> class) & 1 == 0 {
            self.0.fetch_or(1 << class, Relaxed);
        }
    }

    /// Always includes class 0.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = u8> + Clone + use<> {
        let used = self.0.load(Relaxed) | 1;
        let highest = used.ilog2() as u8;
        (0..=highest).filter(move |class| (used >> class) & 1 != 0)
    }
}
