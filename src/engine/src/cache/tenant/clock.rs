//! A tenant's clock, which counts its requests and not seconds.
//!
//! A *tick* is one step of it: one read of a key, hit or miss, or one attempt to change a key,
//! whether or not that succeeds. An idle tenant's clock stands still, and the ticks of two tenants
//! cannot be compared. Items store their times as ticks, and policies see ages in ticks. Only
//! expiry goes by the wall clock.
//!
//! No two requests have the same tick. So the tick at which an item was written also serves as its
//! CAS value, and tells whether it came before a flush.
//!
//! If each request advanced the clock, all cores would contend for its cache line. So a worker that
//! is busy with the tenant takes a [`Lease`] on several ticks at once. The clock is then a little
//! ahead of the requests, and those of two workers can be a little out of order.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64};

use crate::time::Now;

/// A lease lapses at the end of its *period*, so that a late request gets no tick from long ago.
/// This divides a second, since the timeline relies on each tick falling in one.
const PERIOD_MICROS: u64 = 62_500;
/// A lease has a tick for each so many that its worker has used in the period. That bounds those
/// that lapse unused to 3%, and below a thousand requests a second there are none.
const USED_PER_LEASED_TICK: u16 = 32;
const MOST_LEASED_TICKS: u16 = 64;

/// Workers advance it, and anyone may read it.
#[derive(Default)]
pub struct Clock(AtomicU64);

/// Ticks that one worker has taken and not yet used. Only that worker touches it.
#[derive(Default)]
pub struct Lease {
    next: AtomicU64,
    period: AtomicU32,
    left: AtomicU16,
    /// In this period, or since the lease was last given up.
    used: AtomicU16,
}

#[derive(Clone, Copy)]
pub struct Period(u32);

impl Period {
    #[inline]
    pub fn of(now: Now) -> Self {
        Self((now.unix_micros / PERIOD_MICROS) as u32)
    }
}

impl Lease {
    /// The next tick will be later than any that has been taken.
    pub fn give_up(&self) {
        self.left.store(0, Relaxed);
        self.used.store(0, Relaxed);
    }
}

impl Clock {
    /// No less than any tick that has been taken. `FlushMarks::flush_now` says why that matters.
    #[inline]
    pub fn ticks(&self) -> u64 {
        self.0.load(SeqCst)
    }

    /// A tick that is later than any other.
    #[inline]
    pub fn take_tick(&self) -> u64 {
        self.take_ticks(1)
    }

    /// The lease's next tick. It is renewed if it has run out or lapsed.
    #[inline]
    pub fn take_leased_tick(&self, lease: &Lease, period: Period) -> u64 {
        if lease.period.load(Relaxed) != period.0 {
            lease.period.store(period.0, Relaxed);
            lease.give_up();
        }
        let used = lease.used.load(Relaxed);
        let mut left = lease.left.load(Relaxed);
        let mut tick = lease.next.load(Relaxed);
        if left == 0 {
            left = (used / USED_PER_LEASED_TICK).clamp(1, MOST_LEASED_TICKS);
            tick = self.take_ticks(left.into());
        }
        lease.next.store(tick + 1, Relaxed);
        lease.left.store(left - 1, Relaxed);
        lease.used.store(used.saturating_add(1), Relaxed);
        tick
    }

    /// Returns the first of them.
    #[inline]
    fn take_ticks(&self, count: u64) -> u64 {
        self.0.fetch_add(count, SeqCst) + 1
    }

    pub(super) fn resume_at(&self, ticks: u64) {
        self.0.store(ticks, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn leased_ticks_are_unique_and_few_go_unused() {
        let clock = Clock::default();
        let leases: [Lease; 3] = Default::default();
        let mut taken = HashSet::new();
        for (period, requests) in (1..).zip([1, 63, 64, 65, 500, 2_049, 70_000]) {
            let before = clock.ticks();
            for _ in 0..requests {
                for lease in &leases {
                    let tick = clock.take_leased_tick(lease, Period(period));
                    assert!(tick > before && tick <= clock.ticks() && taken.insert(tick));
                }
            }
            let unused = clock.ticks() - before - 3 * requests;
            assert!(unused * 32 <= 3 * requests, "{unused} of {requests}");
        }
    }

    #[test]
    fn a_busy_worker_seldom_writes_to_the_clock() {
        let clock = Clock::default();
        let lease = Lease::default();
        let mut readings = HashSet::new();
        for _ in 0..10_000 {
            clock.take_leased_tick(&lease, Period(1));
            readings.insert(clock.ticks());
        }
        assert!(readings.len() < 350, "{}", readings.len());
    }
}
