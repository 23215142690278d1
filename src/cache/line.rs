//! The writes that wait for room under one tenant's `max`, in the order in which they came.
//!
//! The cleaner makes room for the first, and all other writes must leave that room alone. Otherwise
//! small writes would take each piece as it is freed, and a large one would wait for ever.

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
    /// What the first of them needs, or 0. It can be read without the lock.
    wanted_bytes: AtomicU64,
    next_ticket: AtomicU64,
    /// The cleaner has given up on all tickets below this.
    refused_below: AtomicU64,
    /// The passes in a row in which the cleaner could free nothing for this tenant.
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
    pub(super) fn kept_from(&self, place: Option<&Place>) -> u64 {
        let is_first = |place: &Place| self.waiting.lock().keys().next() == Some(&place.ticket);
        if place.is_some_and(is_first) {
            0
        } else {
            self.wanted_bytes()
        }
    }

    pub(super) fn join(self: &Arc<Self>, bytes: u64) -> Place {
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

    fn change<R>(&self, change: impl FnOnce(&mut BTreeMap<u64, u64>) -> R) -> R {
        let mut waiting = self.waiting.lock();
        let result = change(&mut waiting);
        self.wanted_bytes
            .store(waiting.values().next().copied().unwrap_or(0), SeqCst);
        result
    }
}

impl Place {
    pub(super) fn suits(&self, line: &Arc<Line>, bytes: u64) -> bool {
        Arc::ptr_eq(&self.line, line) && bytes <= self.bytes
    }

    pub(super) fn is_refused(&self) -> bool {
        self.ticket < self.line.refused_below.load(SeqCst)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.line.change(|waiting| waiting.remove(&self.ticket));
    }
}
