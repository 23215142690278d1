//! How the cache's memory is divided: between the log and the overhead, and within the log between
//! items and room to clean in.

use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::Relaxed;

use super::settings::Capacity;
use super::shared::Cache;

/// What an item is charged for its slot in the index, at the usual load.
pub const INDEX_BYTES_PER_ITEM: u64 = 10;

/// Segments keep their size, so the memory can shrink only by this factor while running,
const MOST_SHRINKING: u64 = 8;
/// and must still hold this many of the largest values.
const LEAST_VALUES: u64 = 2;
/// However large the overhead grows, the log keeps this fraction of the memory.
const LEAST_LOG_DIVISOR: u64 = 4;
/// Flash's index holds many more items for each byte than the log, and so may take more.
const LEAST_LOG_DIVISOR_WITH_FLASH: u64 = 5;
/// This fraction of the memory is not promised to tenants.
pub(super) const UNUSABLE_DIVISOR: u64 = 32;
/// The cleaner compacts a segment that is a quarter dead, so a full log holds well over this.
const LEAST_FILL_PERCENT: u64 = 60;

/// One segment in this many is kept free, for the writes that come while the cleaner is at work.
const SEGMENTS_PER_RESERVE_SEGMENT: usize = 128;

/// Connections' buffers may borrow this fraction of the memory that is not reserved.
const LOAN_DIVISOR: u64 = 3;

impl Cache {
    /// What [`set_memory`](Self::set_memory) may be given. The address space is fixed, and so is
    /// the segments' size.
    pub fn memory_range(&self) -> RangeInclusive<u64> {
        match self.settings.capacity {
            Capacity::Memory { bytes, ceiling } => {
                let for_values = LEAST_VALUES * self.settings.max_value_bytes as u64;
                (bytes / MOST_SHRINKING).max(for_values)..=ceiling
            }
            Capacity::Items { .. } => self.memory()..=self.memory(),
        }
    }

    /// Gives the log whatever of `memory` is not needed elsewhere.
    pub fn fit_log(&self) {
        let overhead = if self.settings.charge_overhead {
            self.overhead_bytes()
        } else {
            0
        };
        let log_bytes = self
            .memory()
            .saturating_sub(overhead)
            .max(self.least_log_bytes());
        let limit = log_bytes as usize / self.store.geometry().segment_bytes;
        if limit != self.store.segment_limit() {
            self.store.set_segment_limit(limit);
        }
    }

    pub(super) fn least_log_bytes(&self) -> u64 {
        match self.flash {
            Some(_) => self.memory() / LEAST_LOG_DIVISOR_WITH_FLASH,
            None => self.memory() / LEAST_LOG_DIVISOR,
        }
    }

    /// The free segments that the cleaner keeps ready.
    #[inline]
    pub fn reserve_segments(&self) -> usize {
        let bounds = &self.settings.tuning.reserve_segments;
        (self.store.segment_limit() / SEGMENTS_PER_RESERVE_SEGMENT)
            .clamp(*bounds.start(), *bounds.end())
    }

    /// Whether writes will soon have to wait: for a segment, or to grow the index themselves.
    #[inline]
    pub fn is_cleaner_behind(&self) -> bool {
        self.store.free_segments() * 4 < self.reserve_segments()
            || self.store.has_nearly_full_shard()
    }

    /// The cleaner then leaves what can be left. Never so where it works in line with the writes.
    #[inline]
    pub fn writes_are_about_to_wait(&self) -> bool {
        let is_behind =
            self.is_cleaner_behind() || self.store.free_segments() < self.store.wanted_segments();
        is_behind && !self.settings.tuning.is_cleaned_in_line()
    }

    /// What tenants can hold in all, before any is lost to garbage.
    pub fn usable_bytes(&self) -> u64 {
        let for_flash = self
            .flash_memory_bytes()
            .min(self.memory() - self.least_log_bytes());
        self.memory() - for_flash - self.memory() / UNUSABLE_DIVISOR
    }

    /// The room that can be written to before anything has to be evicted.
    pub fn free_bytes(&self) -> u64 {
        let free_segments = self.store.free_segments();
        let beyond_reserve = free_segments.saturating_sub(self.reserve_segments());
        (beyond_reserve * self.store.geometry().segment_bytes) as u64
    }

    pub(super) fn has_room_without_evicting(&self, growth_bytes: u64) -> bool {
        let are_few = self.store.free_segments() < self.reserve_segments();
        let held_bytes = || {
            self.directory()
                .members()
                .map(|member| member.tenant.item_bytes())
                .sum()
        };
        self.high_water.allows(growth_bytes, are_few, held_bytes)
    }

    /// What tenants can really hold in all, with garbage taking as much as it does now.
    pub fn attainable_bytes(&self) -> u64 {
        let held: u64 = self
            .directory()
            .members()
            .map(|member| member.tenant.bytes())
            .sum();
        let usable = self.usable_bytes();
        (held + self.free_bytes()).clamp(usable * LEAST_FILL_PERCENT / 100, usable)
    }

    /// What a tenant is charged for an item that takes `log_bytes`.
    #[inline]
    pub fn charge(&self, log_bytes: usize) -> u64 {
        let index_bytes = if self.settings.charge_overhead {
            INDEX_BYTES_PER_ITEM
        } else {
            0
        };
        log_bytes as u64 + index_bytes
    }

    /// The most that [`lend`](Self::lend) should be asked for.
    pub fn most_to_lend(&self) -> u64 {
        let directory = self.directory();
        let reserved: u64 = directory.members().map(|member| member.spec.reserved).sum();
        self.memory().saturating_sub(reserved) / LOAN_DIVISOR
    }

    /// Sets what connections' buffers have borrowed, by which the log shrinks. Returns how much of
    /// it the log has really given up so far: the rest takes the cleaner a moment.
    pub fn lend(&self, mut bytes: u64) -> u64 {
        if !self.settings.evictions {
            bytes = bytes.min(self.lent_bytes.load(Relaxed) + self.free_bytes());
        }
        self.lent_bytes.store(bytes, Relaxed);
        self.fit_log();
        let resident_bytes = self.store.resident_bytes() + self.overhead_bytes();
        bytes.saturating_sub(resident_bytes.saturating_sub(self.memory()))
    }

    /// Whether connections are waiting for memory that the log has yet to give up.
    pub fn owes_loan(&self) -> bool {
        self.lent_bytes.load(Relaxed) > 0 && self.store.stranded_segments() > 0
    }
}
