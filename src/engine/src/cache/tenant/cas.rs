//! CAS (compare and swap) values, by which a client changes an item only if nobody else has.
//! An item's is the tick at which it was written, plus a base that is its tenant's.
//!
//! A client may still hold a value from before a restart, or from a tenant that once had the key.
//! That must not match a new item, so a server gives each tenant a random base.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Release 0.1 gave all its tenants one base. Their items keep it, and later writes get another.
#[derive(Clone, Copy, Debug)]
pub struct CasBases {
    pub first: u64,
    /// The last tick that has the first base.
    pub first_until: u64,
    pub later: u64,
}

impl CasBases {
    pub fn only(base: u64) -> Self {
        Self {
            first: base,
            first_until: 0,
            later: base,
        }
    }

    /// Keeps `first` for the ticks up to `now`.
    pub fn renewed(first: u64, now: u64, later: u64) -> Self {
        Self {
            first,
            first_until: now,
            later,
        }
    }
}

/// A tenant's [`CasBases`]. They stand still once it has items, so they need no lock.
#[derive(Default)]
pub struct CasSource {
    first: AtomicU64,
    first_until: AtomicU64,
    later: AtomicU64,
}

impl CasSource {
    /// Call before the tenant has any item.
    pub fn set(&self, bases: CasBases) {
        self.first.store(bases.first, Relaxed);
        self.first_until.store(bases.first_until, Relaxed);
        self.later.store(bases.later, Relaxed);
    }

    pub fn bases(&self) -> CasBases {
        CasBases {
            first: self.first.load(Relaxed),
            first_until: self.first_until.load(Relaxed),
            later: self.later.load(Relaxed),
        }
    }

    /// The CAS value of an item that was written at this tick.
    #[inline]
    pub fn value_at(&self, written: u64) -> u64 {
        let base = if written > self.first_until.load(Relaxed) {
            &self.later
        } else {
            &self.first
        };
        base.load(Relaxed) + written
    }
}
