//! What the whole of flash has done since the start.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Clone, Copy)]
pub enum Total {
    /// These two include what is rewritten.
    ItemsWritten,
    BytesWritten,
    /// Written again, since the tail had reached them.
    ItemsRewritten,
    /// Meant to be, and then unreadable or without room.
    RescuesLost,
    /// Lost since the tail had reached them, or their tenant was at its `flash_max`.
    ItemsEvicted,
    BytesEvicted,
    /// Evicted from memory and not written, by their policy's word or for the budget.
    ItemsDeclined,
    /// Likewise, because the disk was behind.
    ItemsDropped,
    /// Brought back to memory, for requests.
    ItemsRead,
    BytesRead,

    /// Records that were not what had been written.
    DamagedRecords,
    /// Stretches of the ring that the tail has passed.
    Reclaims,
}

/// `Reclaims` must stay the last.
const TOTALS: usize = Total::Reclaims as usize + 1;

#[derive(Default)]
pub struct Totals([AtomicU64; TOTALS]);

impl Totals {
    #[inline]
    pub fn add(&self, total: Total, amount: u64) {
        self.0[total as usize].fetch_add(amount, Relaxed);
    }

    pub fn get(&self, total: Total) -> u64 {
        self.0[total as usize].load(Relaxed)
    }
}
