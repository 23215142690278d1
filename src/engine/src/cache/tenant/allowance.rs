//! How much memory a tenant is meant to hold. This guides the cleaner, and never stops a write.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// In bytes, overhead included.
pub struct Allowance {
    /// The arbiter writes these two at each plan. Between plans they are also set by a change of
    /// `reserved`, and when items come back from disk.
    target: AtomicU64,
    floor: AtomicU64,
    /// Written by the thread that moves items to disk and back. The arbiter works it into `floor`.
    transfer_floor: AtomicU64,
}

impl Allowance {
    pub fn new(reserved: u64) -> Self {
        Self {
            target: AtomicU64::new(reserved),
            floor: AtomicU64::new(reserved),
            transfer_floor: AtomicU64::new(0),
        }
    }

    pub fn target(&self) -> u64 {
        self.target.load(Relaxed)
    }

    pub fn floor(&self) -> u64 {
        self.floor.load(Relaxed)
    }

    pub fn set(&self, target: u64, floor: u64) {
        self.target.store(target, Relaxed);
        self.floor.store(floor, Relaxed);
    }

    pub fn transfer_floor(&self) -> u64 {
        self.transfer_floor.load(Relaxed)
    }

    pub fn set_transfer_floor(&self, bytes: u64) {
        self.transfer_floor.store(bytes, Relaxed);
    }
}
