//! What the API's status says of flash. The names of the fields are an interface, as in `model`.

use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};
use tenure_engine::cache::{Counter, Member};
use tenure_engine::flash::Total;

use crate::server::Shared;

#[derive(Serialize, Deserialize)]
pub struct FlashStatus {
    pub capacity_bytes: u64,
    /// Of the live items. Those that are in memory too take bytes, and are not counted as items.
    pub bytes: u64,
    pub items: u64,
    /// For its index and its queue.
    pub memory_bytes: u64,
    /// Whether the index has all the memory that it may, so that it limits the items before the disk does.
    pub index_is_full: bool,
    /// `uring` or `threads`.
    pub io: String,
    pub written_bytes: u64,
    /// At the rate of the last hour.
    pub written_bytes_per_day: u64,
    pub write_budget_bytes: Option<u64>,
    /// Evicted from memory and not written: by their policy's word or for the budget, and because the disk
    /// was behind.
    pub declined_items: u64,
    pub dropped_items: u64,
    /// Pushed out of flash.
    pub evicted_items: u64,
    /// Of the last minute, in words.
    pub troubles: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct TenantFlashStatus {
    /// As for the server.
    pub bytes: u64,
    pub items: u64,
    pub reserved_bytes: u64,
    pub max_bytes: Option<u64>,
    /// Requests of any kind that found their item on flash, and in memory.
    pub hits: u64,
    pub memory_hits: u64,
    pub written_bytes: u64,
    /// An estimate of its misses so far that twice the flash would have saved.
    pub avoidable_misses: u64,
}

impl FlashStatus {
    /// `None` if there is no flash.
    pub fn gather(shared: &Shared) -> Option<Self> {
        let (flash, disk) = shared.flash()?;
        let holdings = shared.cache.directory().flash_holdings();
        Some(Self {
            capacity_bytes: flash.capacity(),
            bytes: holdings.bytes,
            items: holdings.own_items(),
            memory_bytes: flash.memory_bytes(),
            index_is_full: flash.is_limited_by_index(),
            io: disk.way_of_reading().into(),
            written_bytes: flash.totals.get(Total::BytesWritten),
            written_bytes_per_day: flash.wear.lock().bytes_per_day(),
            write_budget_bytes: flash.rules().write_budget,
            declined_items: flash.totals.get(Total::ItemsDeclined),
            dropped_items: flash.totals.get(Total::ItemsDropped),
            evicted_items: flash.totals.get(Total::ItemsEvicted),
            troubles: disk.health.troubles(),
        })
    }
}

impl TenantFlashStatus {
    /// `None` if there is no flash.
    pub fn gather(shared: &Shared, Member { tenant, spec, .. }: &Member) -> Option<Self> {
        shared.flash()?;
        let holdings = tenant.flash.holdings();
        let counts = tenant.counters.total();
        let hits_in_both: u64 = [
            Counter::GetHits,
            Counter::TouchHits,
            Counter::ChangeHits,
            Counter::DeleteHits,
        ]
        .map(|counter| counts[counter])
        .iter()
        .sum();
        Some(Self {
            bytes: holdings.bytes,
            items: holdings.own_items(),
            reserved_bytes: spec.flash_reserved,
            max_bytes: spec.flash_max,
            hits: counts[Counter::FlashHits],
            memory_hits: hits_in_both.saturating_sub(counts[Counter::FlashHits]),
            written_bytes: tenant.flash.written_bytes.load(Relaxed),
            avoidable_misses: tenant
                .flash
                .avoidable_misses
                .load(Relaxed)
                .min(counts[Counter::GetMisses]),
        })
    }
}
