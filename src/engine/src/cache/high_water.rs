//! When a cache that may not evict is full.
//!
//! A deleted item leaves a hole that no write can use until the cleaner has gathered a segment's
//! worth. So the last few free segments are kept for writes that only take back what has been
//! freed: those that leave the items within their *high-water mark*. The cleaner then wins the
//! segments back.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

/// Writers can pass the mark together by one item each, which the free segments have room for.
#[derive(Default)]
pub struct HighWater {
    /// The most that all items have taken when free segments became few.
    bytes: AtomicU64,
    /// Whether they were few at the last write.
    were_few: AtomicBool,
}

impl HighWater {
    /// Whether the items may take this many more bytes. `are_few` is about the free segments.
    pub fn allows(
        &self,
        growth_bytes: u64,
        are_few: bool,
        held_bytes: impl FnOnce() -> u64,
    ) -> bool {
        let has_changed = self.were_few.load(Relaxed) != are_few;
        if has_changed {
            self.were_few.store(are_few, Relaxed);
        }
        if !are_few {
            return true;
        }
        let held = held_bytes();
        if has_changed {
            self.bytes.fetch_max(held, Relaxed);
        }
        growth_bytes == 0 || held + growth_bytes <= self.bytes.load(Relaxed)
    }
}
