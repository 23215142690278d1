//! When a cache that may not evict is full.
//!
//! A deleted item leaves a hole that no write can use until the cleaner has gathered a segment's
//! worth. So the last few free segments are kept for writes that only take back what has been
//! freed: those that leave the items within their *high-water mark*. The cleaner then wins the
//! segments back.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::shared::Cache;

/// Writers can pass the mark together by one item each, which the free segments have room for.
#[derive(Default)]
pub struct HighWater {
    /// The most that all items have taken when free segments became few.
    bytes: AtomicU64,
    /// Whether they were few at the last write.
    were_few: AtomicBool,
}

impl Cache {
    /// Whether the items may take this many more bytes.
    pub(super) fn has_room_without_evicting(&self, growth_bytes: u64) -> bool {
        let mark = &self.high_water;
        let are_few = self.store.free_segments() < self.reserve_segments();
        let has_changed = mark.were_few.load(Relaxed) != are_few;
        if has_changed {
            mark.were_few.store(are_few, Relaxed);
        }
        if !are_few {
            return true;
        }
        let directory = self.directory();
        let held: u64 = directory
            .members()
            .map(|member| member.tenant.item_bytes())
            .sum();
        if has_changed {
            mark.bytes.fetch_max(held, Relaxed);
        }
        growth_bytes == 0 || held + growth_bytes <= mark.bytes.load(Relaxed)
    }
}
