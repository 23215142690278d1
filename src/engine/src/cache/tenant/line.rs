//! The writes that wait for room under one tenant's `max`, in the order in which they came.
//!
//! The cleaner makes room for the first, and all other writes must leave that room alone. Otherwise
//! small writes would take each piece as it is freed, and a large one would wait for ever.
//!
//! The line holds only their sizes. Each write stays with its connection, which keeps a [`Place`]
//! and tries again after the cleaner has run.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{
    AtomicU64, AtomicUsize,
    Ordering::{Relaxed, SeqCst},
};

use parking_lot::Mutex;

#[derive(Default)]
pub struct Line {
    /// Each waiting write's bytes, by ticket.
    waiting: Mutex<BTreeMap<u64, u64>>,
    /// What the first of them needs, or 0. Written under the lock, and read without it.
    /// `QueuedMark` says what its ordering pairs with.
    wanted_bytes: AtomicU64,
    /// Used only under the lock.
    next_ticket: AtomicU64,
    /// The cleaner has given up on all tickets below this. Written under the lock by
    /// `refuse_all`, which pairs with the load in `Place::is_refused`.
    refused_below: AtomicU64,
    /// The passes in a row in which the cleaner could free nothing for this tenant. Only the
    /// cleaner that has the tenant's turn uses it.
    failed_passes: AtomicUsize,
}

/// A write's place in a line, which it leaves when this is dropped.
pub struct Place {
    line: Arc<Line>,
    ticket: u64,
    bytes: u64,
}

impl Line {
    #[inline]
    pub fn wanted_bytes(&self) -> u64 {
        self.wanted_bytes.load(SeqCst)
    }

    /// The room that a write with this place, or with none, must leave for another.
    #[inline]
    pub(in crate::cache) fn kept_from(&self, place: Option<&Place>) -> u64 {
        if let Some(place) = place
            && self.is_first(place)
        {
            0
        } else {
            self.wanted_bytes()
        }
    }

    fn is_first(&self, place: &Place) -> bool {
        self.waiting.lock().keys().next() == Some(&place.ticket)
    }

    pub(in crate::cache) fn join(self: &Arc<Self>, bytes: u64) -> Place {
        let ticket = self.change(|waiting| {
            let ticket = self.next_ticket.fetch_add(1, SeqCst);
            waiting.insert(ticket, bytes);
            ticket
        });
        Place {
            line: self.clone(),
            ticket,
            bytes,
        }
    }

    /// Returns the count of failed passes, and starts it anew.
    pub fn take_failed_passes(&self) -> usize {
        self.failed_passes.swap(0, Relaxed)
    }

    pub fn note_failed_passes(&self, in_a_row: usize) {
        self.failed_passes.store(in_a_row, Relaxed);
    }

    /// Makes the writes that are waiting now fail.
    pub fn refuse_all(&self) {
        self.change(|waiting| {
            waiting.clear();
            self.refused_below
                .store(self.next_ticket.load(SeqCst), SeqCst);
        });
    }

    /// Changes the line, and keeps `wanted_bytes` in step.
    fn change<R>(&self, change: impl FnOnce(&mut BTreeMap<u64, u64>) -> R) -> R {
        let mut waiting = self.waiting.lock();
        let result = change(&mut waiting);
        let first_bytes = waiting.values().next().copied().unwrap_or(0);
        self.wanted_bytes.store(first_bytes, SeqCst);
        result
    }
}

impl Place {
    /// Whether a write of `bytes` to the tenant of `line` may use this place.
    pub(in crate::cache) fn suits(&self, line: &Arc<Line>, bytes: u64) -> bool {
        Arc::ptr_eq(&self.line, line) && bytes <= self.bytes
    }

    pub(in crate::cache) fn is_refused(&self) -> bool {
        self.ticket < self.line.refused_below.load(SeqCst)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.line.change(|waiting| waiting.remove(&self.ticket));
    }
}
