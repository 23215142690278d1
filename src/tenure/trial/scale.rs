//! Scales a tenant down to a miniature, in two ways: only a sample of its keys is played, and each
//! item is stored some times smaller than it is. The memory shrinks by both factors.

use tenure_engine::cache::{Capacity, Counter, Member, Settings};

/// The sample is chosen so that a miniature holds about this many items.
const ITEMS: f64 = 16_384.0;
/// A busy tenant is sampled more thinly, to stay within this many requests a second, but not so
/// thinly that a miniature holds fewer than `LEAST_ITEMS`.
const MOST_SAMPLES_PER_SECOND: f64 = 100_000.0;
const LEAST_ITEMS: f64 = 2048.0;
/// From this many items on, their mean size is taken to be the tenant's.
const ITEMS_TO_TELL_SIZE: u64 = 200;

/// Items are shrunk to about this size. One that keeps its real key needs more room.
const BYTES_PER_ITEM: f64 = 128.0;
const BYTES_PER_ITEM_WITH_KEYS: f64 = 384.0;
/// Items are not shrunk so far that a miniature has less memory than this.
const LEAST_SHRUNK_BYTES: f64 = (1 << 20) as f64;
/// A miniature has this much memory even if the sample is smaller.
const LEAST_BYTES: u64 = 64 << 10;
/// A miniature has room for this many of the largest values that it accepts.
const LARGEST_VALUES_HELD: usize = 16;

#[derive(Clone, Copy, Debug)]
pub struct Scale {
    /// The share of the tenant's keys that are played.
    pub sample_rate: f64,
    /// The tenant's memory.
    pub bytes: u64,
    /// The mean of what its items are charged.
    pub item_bytes: f64,
}

impl Scale {
    pub fn new(bytes: u64, item_bytes: f64, requests_per_second: f64) -> Self {
        let items = bytes as f64 / item_bytes;
        let wanted_rate = ITEMS / items;
        let affordable_rate = MOST_SAMPLES_PER_SECOND / requests_per_second.max(1.0);
        let highest_rate = affordable_rate.max(LEAST_ITEMS / items);
        Self {
            sample_rate: wanted_rate.min(highest_rate).min(1.0),
            bytes,
            item_bytes,
        }
    }

    /// `None` until the tenant has enough items to tell their size.
    pub fn of(member: &Member, usable_bytes: u64) -> Option<Self> {
        let tenant = &member.tenant;
        let target = match tenant.target() {
            0 => usable_bytes,
            target => target,
        };
        let bytes = target
            .max(tenant.item_bytes())
            .min(member.spec.max.unwrap_or(u64::MAX));
        if !shows_item_size(member) {
            return None;
        }
        let item_bytes = tenant.item_bytes() as f64 / tenant.items().max(1) as f64;
        Some(Self::new(bytes, item_bytes, tenant.ticks_per_second()))
    }

    pub(super) fn miniature_settings(&self, real_keys: bool, seed: u64) -> Settings {
        let sampled_bytes = self.bytes as f64 * self.sample_rate;
        let shrunk_item_bytes = if real_keys {
            BYTES_PER_ITEM_WITH_KEYS
        } else {
            BYTES_PER_ITEM
        };
        let size_scale = (self.item_bytes / shrunk_item_bytes)
            .min(sampled_bytes / LEAST_SHRUNK_BYTES)
            .max(1.0) as u64;
        let bytes = (sampled_bytes as u64 / size_scale).max(LEAST_BYTES);
        let capacity = Capacity::Memory {
            bytes,
            ceiling: bytes,
        };
        Settings {
            size_scale,
            // The index and the policy's own memory do not shrink with the items.
            charge_overhead: false,
            max_value_bytes: bytes as usize / LARGEST_VALUES_HELD,
            ..Settings::inline(capacity, seed)
        }
    }
}

/// A tenant that evicts already may never hold more items than it does now.
fn shows_item_size(member: &Member) -> bool {
    let tenant = &member.tenant;
    tenant.items() >= ITEMS_TO_TELL_SIZE
        || (tenant.items() > 0 && tenant.counters.total_of(Counter::Evictions) > 0)
}
