//! A tenant's statistics, with a row for each worker so that counting shares no cache line.

use std::ops::{AddAssign, Index};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::clock::Lease;

/// The first five are those of a `get`, and share a cache line with the worker's lease. The next three are those of a `set`.
#[derive(Clone, Copy, Debug)]
pub enum Counter {
    GetHits,
    GetMisses,
    /// Reads of any kind that have taken a tick, and all other uses.
    Reads,
    BytesRead,
    BytesWritten,
    Sets,
    Stored,
    LogBytes,
    MetaCommands,
    GetExpired,
    GetFlushed,
    /// Batches that stopped to let other connections have a turn.
    Yields,
    TouchHits,
    TouchMisses,
    DeleteHits,
    DeleteMisses,
    IncrHits,
    IncrMisses,
    DecrHits,
    DecrMisses,
    CasHits,
    CasMisses,
    CasMismatches,
    /// The uses that are not reads, such as `incr`, by whether they found their item.
    ChangeHits,
    ChangeMisses,
    /// Reads that found their item compressed.
    CompressedReads,
    /// Requests that found their item on flash, and that looked there in vain.
    FlashHits,
    FlashMisses,
    Flushes,
    TooLarge,
    NoMemory,
    Evictions,
    EvictedUnread,
    EvictedWithExpiry,
    /// Items that the policy said were not worth keeping. They do not count as evictions.
    Released,
    ReclaimedUnread,
    /// Items that were removed after they had expired or been flushed.
    Reclaimed,
}

/// `Reclaimed` must stay the last.
const COUNTERS: usize = Counter::Reclaimed as usize + 1;

/// A reading of every counter.
#[derive(Clone, Copy, Debug)]
pub struct Counts([u64; COUNTERS]);

impl Default for Counts {
    fn default() -> Self {
        Self([0; COUNTERS])
    }
}

impl Index<Counter> for Counts {
    type Output = u64;

    fn index(&self, counter: Counter) -> &u64 {
        &self.0[counter as usize]
    }
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        for (sum, count) in self.0.iter_mut().zip(other.0) {
            *sum += count;
        }
    }
}

#[repr(C, align(64))]
struct Row {
    lease: Lease,
    counts: [AtomicU64; COUNTERS],
}

impl Default for Row {
    fn default() -> Self {
        Self {
            lease: Lease::default(),
            counts: [const { AtomicU64::new(0) }; COUNTERS],
        }
    }
}

/// Every request prefetches the start of this for `rows`, so the fields stay in order.
#[repr(C)]
pub struct Counters {
    /// The last row is for every thread that is not a worker.
    rows: Box<[Row]>,
    /// The totals when a client last reset the statistics.
    at_reset: Mutex<Counts>,
    /// How long the last item to be evicted had gone unused. Any cleaner writes it.
    pub evicted_idle_seconds: AtomicU32,
}

impl Counters {
    pub fn new(workers: usize) -> Self {
        Self {
            rows: (0..=workers).map(|_| Row::default()).collect(),
            at_reset: Mutex::default(),
            evicted_idle_seconds: AtomicU32::new(0),
        }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.rows)
    }

    #[inline]
    pub(in crate::cache) fn prefetch(&self, worker: usize) {
        tenure_store::prefetch(&self.rows[worker]);
    }

    #[inline]
    pub(in crate::cache) fn prefetch_for_write(&self, worker: usize) {
        tenure_store::prefetch(&self.rows[worker].counts[Counter::LogBytes as usize]);
    }

    /// Only the worker of that number may call this. A row with one writer needs no atomic add.
    #[inline]
    pub(in crate::cache) fn add_as(&self, worker: usize, counter: Counter, amount: u64) {
        let count = &self.rows[worker].counts[counter as usize];
        count.store(count.load(Relaxed) + amount, Relaxed);
    }

    /// Only the worker of that number may use it.
    #[inline]
    pub(super) fn lease_of(&self, worker: usize) -> &Lease {
        &self.rows[worker].lease
    }

    /// For threads that are not workers.
    pub fn add(&self, counter: Counter, amount: u64) {
        let shared_row = &self.rows[self.rows.len() - 1];
        shared_row.counts[counter as usize].fetch_add(amount, Relaxed);
    }

    pub fn total_of(&self, counter: Counter) -> u64 {
        self.sum_at(counter as usize)
    }

    pub fn total(&self) -> Counts {
        Counts(std::array::from_fn(|index| self.sum_at(index)))
    }

    fn sum_at(&self, index: usize) -> u64 {
        let counts = self.rows.iter().map(|row| row.counts[index].load(Relaxed));
        counts.sum()
    }

    /// What memcached's `stats` shows. The totals behind `status` and the metrics never go back.
    pub fn since_reset(&self) -> Counts {
        let at_reset = *self.at_reset.lock();
        let total = self.total();
        Counts(std::array::from_fn(|counter| {
            total.0[counter] - at_reset.0[counter]
        }))
    }

    pub fn reset(&self) {
        *self.at_reset.lock() = self.total();
    }
}
