//! A *partition* is the unit that gets a target, and within which a policy ranks items. It is one
//! penalty class of a tenant. A tenant without classes has all its items in that of class 0.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwapOption;

use super::demand::Demand;

/// The target of a partition that was empty when the arbiter last ran.
pub const UNPLANNED: u64 = u64::MAX;

/// All figures are of items alone, without the tenant's overhead.
pub struct Partition {
    /// These two are changed by whoever puts an item into the index or takes one out.
    bytes: AtomicU64,
    items: AtomicU64,
    /// All that it has ever lost to eviction.
    evicted_bytes: AtomicU64,
    /// These two are written by the arbiter.
    target: AtomicU64,
    demand: ArcSwapOption<Demand>,
}

impl Default for Partition {
    fn default() -> Self {
        Self {
            bytes: AtomicU64::new(0),
            items: AtomicU64::new(0),
            target: AtomicU64::new(UNPLANNED),
            evicted_bytes: AtomicU64::new(0),
            demand: ArcSwapOption::empty(),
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

    /// What it would hold if nothing had ever been evicted from it.
    pub fn taken_in_bytes(&self) -> u64 {
        self.bytes() + self.evicted_bytes.load(Relaxed)
    }

    pub(in crate::cache) fn count_evicted(&self, bytes: u64) {
        self.evicted_bytes.fetch_add(bytes, Relaxed);
    }

    /// In bytes, or [`UNPLANNED`]. The cleaner goes by the demand, and by this only to
    /// choose among a tenant's classes at its floor or its `max`.
    pub fn target(&self) -> u64 {
        self.target.load(Relaxed)
    }

    /// `None` if it was empty when the arbiter last ran.
    pub fn demand(&self) -> Option<Arc<Demand>> {
        self.demand.load_full()
    }

    pub fn set_plan(&self, target: u64, demand: Demand) {
        self.target.store(target, Relaxed);
        self.demand.store(Some(Arc::new(demand)));
    }

    pub fn clear_plan(&self) {
        if self.target.swap(UNPLANNED, Relaxed) != UNPLANNED {
            self.demand.store(None);
        }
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
