//! What the buffers have borrowed of the cache's `memory`, once their own is used up.
//!
//! Only what the log has really given back may be used, so the process does not grow by a loan.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tenure_engine::cache::Cache;
use tenure_engine::time::Now;

/// A cleaner that has freed nothing in this time is not counted on for the rest. On a busy machine it may need
/// many times as long for the whole loan.
const CLEANERS_PATIENCE: Duration = Duration::from_millis(400);
/// The heap does not pack large buffers tightly, so for this many bytes in all, one more is borrowed.
const BYTES_PER_WASTED_BYTE: usize = 4;

pub struct Loan {
    cache: Arc<Cache>,
    /// `buffer_memory`.
    own_bytes: usize,
    /// What may be used. Written under the lock of `terms`.
    granted: AtomicUsize,
    terms: Mutex<Terms>,
}

/// In bytes that may be used.
#[derive(Default)]
struct Terms {
    most: usize,
    asked: usize,
    /// When more was last asked for, or granted.
    raised_at: Now,
    /// The most that has been needed since the last repayment.
    peak: usize,
}

impl Loan {
    pub fn new(cache: Arc<Cache>, own_bytes: usize) -> Self {
        let loan = Self {
            cache,
            own_bytes,
            granted: AtomicUsize::new(0),
            terms: Mutex::default(),
        };
        loan.terms.lock().most = loan.usable(loan.cache.most_to_lend());
        loan
    }

    #[inline]
    pub fn granted(&self) -> usize {
        self.granted.load(Relaxed)
    }

    /// Asks for this many bytes in all. Returns how many can be counted on, now or in a moment.
    pub fn ask_for(&self, bytes: usize, now: Now) -> usize {
        let mut terms = self.terms.lock();
        let bytes = bytes.min(terms.most);
        terms.peak = terms.peak.max(bytes);
        if bytes > terms.asked {
            terms.asked = bytes;
            terms.raised_at = now;
        }
        if self.granted() < terms.asked {
            let freed = self.borrow(terms.asked);
            if freed > self.granted.fetch_max(freed, Relaxed) {
                terms.raised_at = now;
            }
        }
        if now.since(terms.raised_at) < CLEANERS_PATIENCE {
            terms.asked
        } else {
            self.granted()
        }
    }

    /// Gives back what has not been needed since the last call, nor is `in_use` now.
    pub fn repay(&self, in_use: usize) {
        let mut terms = self.terms.lock();
        terms.most = self.usable(self.cache.most_to_lend());
        let needed = std::mem::take(&mut terms.peak).max(in_use);
        if needed < terms.asked {
            terms.asked = needed;
            self.granted.fetch_min(needed, Relaxed);
            self.borrow(needed);
        }
    }

    /// Returns what may be used of it so far.
    fn borrow(&self, bytes: usize) -> usize {
        let waste = match bytes {
            0 => 0,
            _ => (self.own_bytes + bytes).div_ceil(BYTES_PER_WASTED_BYTE),
        };
        self.usable(self.cache.lend((bytes + waste) as u64))
    }

    fn usable(&self, borrowed_bytes: u64) -> usize {
        let waste = (self.own_bytes + borrowed_bytes as usize) / (BYTES_PER_WASTED_BYTE + 1);
        (borrowed_bytes as usize).saturating_sub(waste)
    }
}
