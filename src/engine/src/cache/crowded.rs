//! The queue of *crowded* tenants: those at or near their `max`. Each waits for a turn in which the
//! cleaner evicts some of its own items, however much room the cache has.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crossbeam_queue::SegQueue;

/// Set from when a tenant is queued until its turn ends, so that it is queued only once.
///
/// A write joins the tenant's line and then looks at this mark. The cleaner clears the mark and
/// then looks at the line. Both use `SeqCst`, so one sees the other, and no write is forgotten.
#[derive(Default)]
pub struct QueuedMark(AtomicBool);

impl QueuedMark {
    pub fn clear(&self) {
        self.0.store(false, SeqCst);
    }
}

/// The tenants' slots. Any thread adds to it, and cleaners take from it.
#[derive(Default)]
pub struct CrowdedQueue(SegQueue<u16>);

impl CrowdedQueue {
    #[inline]
    pub fn push_once(&self, slot: u16, mark: &QueuedMark) {
        // Looking first leaves the cache line shared among the cores.
        if !mark.0.load(SeqCst) && !mark.0.swap(true, SeqCst) {
            self.0.push(slot);
        }
    }

    pub fn pop(&self) -> Option<u16> {
        self.0.pop()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
