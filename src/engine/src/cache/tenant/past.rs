//! What has been done to a tenant as a whole.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Default)]
pub struct Past {
    flushes: AtomicU64,
}

impl Past {
    /// Whole or by a prefix, and whoever has asked.
    pub fn flushes(&self) -> u64 {
        self.flushes.load(Relaxed)
    }

    pub(in crate::cache) fn note_flush(&self) {
        self.flushes.fetch_add(1, Relaxed);
    }
}
