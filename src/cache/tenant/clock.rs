//! A tenant's clock, which counts its requests and not seconds.
//!
//! A *tick* is one step of it: one read of a key, hit or miss, or one attempt to change a key,
//! whether or not that succeeds. An idle tenant's clock stands still, and the ticks of two tenants
//! cannot be compared. Items store their times as ticks, and policies see ages in ticks. Only
//! expiry goes by the wall clock.
//!
//! A change takes a tick that no other change has. So the tick at which an item was written also
//! serves as its CAS value, and tells whether it came before a flush. Reads are added in bulk, to
//! spare this cache line: their ticks are approximate, and two workers may use the same one.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// Workers advance it, and anyone may read it.
#[derive(Default)]
pub struct Clock {
    ticks: AtomicU64,
    /// How many of this run's ticks were reads.
    reads: AtomicU64,
}

impl Clock {
    /// May lag behind reads that workers have yet to add.
    #[inline]
    pub fn ticks(&self) -> u64 {
        self.ticks.load(Relaxed)
    }

    pub fn reads(&self) -> u64 {
        self.reads.load(Relaxed)
    }

    /// Takes a tick for one change. Pairs with [`ticks_for_flush`](Self::ticks_for_flush).
    #[inline]
    pub fn take_tick(&self) -> u64 {
        self.ticks.fetch_add(1, SeqCst) + 1
    }

    /// No less than any tick that has been taken. `FlushMarks::flush_now` says why that matters.
    pub(super) fn ticks_for_flush(&self) -> u64 {
        self.ticks.load(SeqCst)
    }

    #[inline]
    pub fn add_reads(&self, count: u64) {
        self.ticks.fetch_add(count, Relaxed);
        self.reads.fetch_add(count, Relaxed);
    }

    pub(super) fn resume_at(&self, ticks: u64) {
        self.ticks.store(ticks, SeqCst);
    }
}
