//! How a flush hides all of a tenant's items at once: it notes the tick, and every request treats
//! an item that was written by then as gone.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::SeqCst};

use tenure_store::sync::switch_point;

use super::clock::Clock;

const NONE_PENDING: u32 = 0;

/// Written by whichever thread flushes, or finds a delayed flush due.
#[derive(Default)]
pub struct FlushMarks {
    /// A tick. It only grows.
    flushed_up_to: AtomicU64,
    /// The Unix second of a delayed flush, if the tenant is a principal. See `cache/flush.rs`.
    pending: AtomicU32,
    /// Whether there has been a flush since the last handover began.
    flushed_in_handover: AtomicBool,
}

impl FlushMarks {
    /// Items written at or before this tick have been flushed. 0 if none has.
    #[inline]
    pub fn flushed_up_to(&self) -> u64 {
        self.flushed_up_to.load(SeqCst)
    }

    pub fn flush_now(&self, clock: &Clock) {
        // Before the clock is read. A move takes its tick and then looks here, so it either sees
        // this, or has a tick that the flush covers.
        self.flushed_in_handover.store(true, SeqCst);
        // An append or increment could take its tick just after the clock is read here, still see
        // the old mark, and carry a flushed value into a new item. But it takes its tick before it
        // looks at the mark, and all four accesses are `SeqCst`. So a second round covers its tick.
        for _ in 0..2 {
            switch_point();
            let ticks = clock.ticks();
            switch_point();
            self.flushed_up_to.fetch_max(ticks, SeqCst);
        }
    }

    pub fn pending(&self) -> Option<u32> {
        match self.pending.load(SeqCst) {
            NONE_PENDING => None,
            second => Some(second),
        }
    }

    pub fn set_pending(&self, second: Option<u32>) {
        switch_point();
        self.pending.store(second.unwrap_or(NONE_PENDING), SeqCst);
    }

    pub fn begin_handover(&self) {
        self.flushed_in_handover.store(false, SeqCst);
    }

    /// If so, the items that have yet to move to this tenant are older than the flush.
    pub fn was_flushed_in_handover(&self) -> bool {
        self.flushed_in_handover.load(SeqCst)
    }
}
