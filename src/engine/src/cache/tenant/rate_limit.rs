//! Keeps a tenant to so many requests and bytes a second.
//!
//! Use is charged as time: at 1,000 requests a second, each takes a millisecond. A tenant is *in debt* while it
//! has used time that is yet to come. This is the generic cell rate algorithm (GCRA).

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::cache::spec::RateLimits;
use crate::time::Now;

const NANOS_PER_SECOND: u64 = 1_000_000_000;
/// A tenant that has been quiet may use this much at once.
const BURST_NANOS: u64 = 50_000_000;

#[derive(Default)]
pub struct RateDebts {
    /// Up to when the requests and the bytes so far have used their limits, in Unix nanoseconds.
    requests_until: AtomicU64,
    bytes_until: AtomicU64,
    /// How often a connection has had to wait.
    pub waits: AtomicU64,
}

impl RateDebts {
    /// Returns the time that this has used, of the limit that it has used most of.
    pub fn charge(&self, limits: RateLimits, requests: u64, bytes: u64, now: Now) -> Duration {
        let earliest = unix_nanos(now).saturating_sub(BURST_NANOS);
        let charge = |until: &AtomicU64, amount: u64, limit: Option<u64>| {
            let nanos = limit.map_or(0, |limit| amount.saturating_mul(NANOS_PER_SECOND) / limit);
            if nanos > 0 {
                let _ = until.fetch_update(Relaxed, Relaxed, |until| {
                    Some(until.max(earliest).saturating_add(nanos))
                });
            }
            nanos
        };
        let for_requests = charge(&self.requests_until, requests, limits.requests_per_second);
        let for_bytes = charge(&self.bytes_until, bytes, limits.bytes_per_second);
        Duration::from_nanos(for_requests.max(for_bytes))
    }

    /// `None` unless it is in debt.
    pub fn paid_off_at(&self, now: Now) -> Option<Now> {
        let until = self
            .requests_until
            .load(Relaxed)
            .max(self.bytes_until.load(Relaxed));
        let unix_micros = until / 1000;
        Some(Now { unix_micros }).filter(|&paid_off| paid_off > now)
    }

    /// For a change of the limits.
    pub(in crate::cache) fn forgive(&self) {
        self.requests_until.store(0, Relaxed);
        self.bytes_until.store(0, Relaxed);
    }
}

fn unix_nanos(now: Now) -> u64 {
    now.unix_micros.saturating_mul(1000)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tighter_limit_binds_and_a_pause_saves_up_one_burst() {
        let limits = RateLimits {
            requests_per_second: Some(1000),
            bytes_per_second: Some(100_000),
        };
        let admitted_in_ten_seconds = |bytes_each: u64| {
            let debts = RateDebts::default();
            let mut admitted = 0;
            for millis in 0..=10_000 {
                let now = Now::SIMULATION_START.after(Duration::from_millis(millis));
                while debts.paid_off_at(now).is_none() {
                    debts.charge(limits, 1, bytes_each, now);
                    admitted += 1;
                }
            }
            admitted
        };
        assert_eq!([10, 1000].map(admitted_in_ten_seconds), [10_051, 1006]);
    }
}
