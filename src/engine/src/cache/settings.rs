//! What is fixed when a cache is made.

use super::tuning::Tuning;
use crate::flash::FlashSettings;

/// A cache that is driven in line takes values up to memcached's default limit,
const INLINE_MAX_VALUE_BYTES: u64 = 1 << 20;
/// or smaller ones, if this many would not fit in its memory.
const INLINE_LEAST_VALUES: u64 = 4;

#[derive(Clone, Copy, Debug)]
pub enum Capacity {
    /// Covers all that grows with the data. It can be raised to `ceiling` while running.
    Memory { bytes: u64, ceiling: u64 },
    /// A log for `items` items with `payload` bytes after the header.
    Items { items: u64, payload: usize },
}

#[derive(Clone)]
pub struct Settings {
    pub capacity: Capacity,
    pub max_value_bytes: usize,
    /// How many threads may run requests, and how many may clean.
    pub workers: usize,
    pub cleaners: usize,
    pub seed: u64,
    /// Without evictions a full cache refuses writes.
    pub evictions: bool,
    pub flash: Option<FlashSettings>,
    pub tuning: Tuning,
    /// Whether the index, samplers and policies take from the log's memory, or are only reported.
    pub charge_overhead: bool,
    /// A miniature cache stores items this many times smaller than it tells policies.
    pub size_scale: u64,
    /// Whether each key's last byte says what its family is. Otherwise families are learned.
    pub has_labelled_keys: bool,
}

impl Settings {
    /// For one thread that drives the cache in virtual time.
    pub fn inline(capacity: Capacity, seed: u64) -> Self {
        let max_value_bytes = match capacity {
            Capacity::Memory { bytes, .. } => {
                (bytes / INLINE_LEAST_VALUES).min(INLINE_MAX_VALUE_BYTES) as usize
            }
            Capacity::Items { payload, .. } => payload,
        };
        Self {
            capacity,
            max_value_bytes,
            workers: 1,
            cleaners: 1,
            seed,
            evictions: true,
            flash: None,
            tuning: Tuning::in_line(),
            charge_overhead: matches!(capacity, Capacity::Memory { .. }),
            size_scale: 1,
            has_labelled_keys: false,
        }
    }
}
