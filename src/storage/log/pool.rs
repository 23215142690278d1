//! The segments that are not in use: those that are free, and those that wait for pins to go.
//!
//! A *limit* says how many segments the log may have, and moves as the rest of the cache takes
//! more or less memory. The lowest free segment is taken first, so that the top of the log is easy
//! to give back when the limit falls.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use smallvec::SmallVec;

use crate::storage::geometry::CLEANER_SEGMENTS;
use crate::storage::sync::Mutex;

/// Segments that a writer has taken. The lowest is last, as they are used from the end.
pub type FreshSegments = SmallVec<[usize; 2]>;

/// Whom a record is written for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Author {
    /// Must leave [`CLEANER_SEGMENTS`] free.
    Client,
    /// May take the last free segments, and go past the limit.
    Cleaner,
    /// Moves many items between tenants, with a cleaner's rights.
    Mover,
}

pub struct Pool {
    max_segments: usize,
    unused: Mutex<Unused>,
    counts: CachePadded<Counts>,
}

#[derive(Default)]
struct Unused {
    /// Free, and used before.
    below_limit: BTreeSet<usize>,
    /// Likewise, but with their pages given back to the system.
    above_limit: BTreeSet<usize>,
    retired: Vec<Retired>,
    /// The segments from this index on have never been used, and so are free too.
    touched: usize,
    limit: usize,
}

/// A segment with no live record, which an older pin may still be reading.
struct Retired {
    epoch: u64,
    index: usize,
}

/// Figures for reading without the lock. They are written under it, but for the clearing of
/// `wanted`. `Store`'s methods say what each means.
#[derive(Default)]
struct Counts {
    free: AtomicUsize,
    retired: AtomicUsize,
    touched: AtomicUsize,
    limit: AtomicUsize,
    wanted: AtomicUsize,
    stranded: AtomicUsize,
    /// How many segments clients have ever taken.
    written: AtomicUsize,
}

impl Unused {
    fn free_below_limit(&self) -> usize {
        self.below_limit.len() + self.limit.saturating_sub(self.touched)
    }

    fn free_anywhere(&self, max_segments: usize) -> usize {
        self.below_limit.len() + self.above_limit.len() + (max_segments - self.touched)
    }

    fn take_lowest(&mut self) -> usize {
        if let Some(index) = self.below_limit.pop_first() {
            return index;
        }
        if let Some(index) = self.above_limit.pop_first() {
            return index;
        }
        let index = self.touched;
        self.touched += 1;
        index
    }
}

impl Pool {
    /// The limit starts at 0.
    pub fn new(max_segments: usize) -> Self {
        Self {
            max_segments,
            unused: Mutex::default(),
            counts: CachePadded::default(),
        }
    }

    /// Takes `count` free segments, or none.
    #[cold]
    pub fn take(&self, count: usize, author: Author) -> Option<FreshSegments> {
        let mut unused = self.unused.lock();
        match author {
            Author::Cleaner | Author::Mover => {
                if unused.free_anywhere(self.max_segments) < count {
                    return None;
                }
            }
            Author::Client => {
                // Once a large write has been refused, small ones wait until it would fit too.
                // Otherwise they would take each segment as it came free.
                if unused.free_below_limit() < CLEANER_SEGMENTS + count.max(self.wanted()) {
                    self.counts.wanted.fetch_max(count, Relaxed);
                    return None;
                }
                self.counts.written.fetch_add(count, Relaxed);
            }
        }
        let mut taken: FreshSegments = (0..count).map(|_| unused.take_lowest()).collect();
        taken.reverse();
        self.publish(&unused);
        Some(taken)
    }

    /// Takes back a segment that no pin after `epoch` can see.
    pub fn retire(&self, index: usize, epoch: u64) {
        let mut unused = self.unused.lock();
        unused.retired.push(Retired { epoch, index });
        self.publish(&unused);
    }

    /// Frees the segments that were retired before the epoch `oldest_pin`. This is the only way in
    /// which a used segment becomes free.
    ///
    /// Calls `discard`, under the lock, for each of them that is above the limit.
    pub fn reclaim(&self, oldest_pin: u64, discard: impl Fn(usize)) {
        let unused = &mut *self.unused.lock();
        let is_out_of_sight = |retired: &mut Retired| retired.epoch < oldest_pin;
        for Retired { index, .. } in unused.retired.extract_if(.., is_out_of_sight) {
            if index < unused.limit {
                unused.below_limit.insert(index);
            } else {
                discard(index);
                unused.above_limit.insert(index);
            }
        }
        self.publish(unused);
    }

    /// Calls `discard`, under the lock, for each free segment that the limit falls past.
    pub fn set_limit(&self, limit: usize, discard: impl Fn(usize)) {
        let mut unused = self.unused.lock();
        unused.limit = limit;
        for index in unused.below_limit.split_off(&limit) {
            discard(index);
            unused.above_limit.insert(index);
        }
        while let Some(&index) = unused.above_limit.first()
            && index < limit
        {
            unused.above_limit.remove(&index);
            unused.below_limit.insert(index);
        }
        self.publish(&unused);
    }

    /// Brings `counts` up to date. Call before the lock is released.
    fn publish(&self, unused: &Unused) {
        let free = unused.free_below_limit();
        let retired_below_limit = unused
            .retired
            .iter()
            .filter(|retired| retired.index < unused.limit)
            .count();
        let retired_above_limit = unused.retired.len() - retired_below_limit;
        let unused_above_limit = unused.above_limit.len() + retired_above_limit;
        let stranded = if free >= CLEANER_SEGMENTS {
            let touched_above_limit = unused.touched.saturating_sub(unused.limit);
            touched_above_limit.saturating_sub(unused_above_limit)
        } else {
            0
        };
        let free_for_clients = free.saturating_sub(CLEANER_SEGMENTS);

        self.counts.free.store(free_for_clients, Relaxed);
        self.counts.retired.store(retired_below_limit, Relaxed);
        self.counts.stranded.store(stranded, Relaxed);
        self.counts.touched.store(unused.touched, Relaxed);
        self.counts.limit.store(unused.limit, Relaxed);
    }

    pub fn free(&self) -> usize {
        self.counts.free.load(Relaxed)
    }

    pub fn retired(&self) -> usize {
        self.counts.retired.load(Relaxed)
    }

    pub fn touched(&self) -> usize {
        self.counts.touched.load(Relaxed)
    }

    pub fn limit(&self) -> usize {
        self.counts.limit.load(Relaxed)
    }

    pub fn stranded(&self) -> usize {
        self.counts.stranded.load(Relaxed)
    }

    pub fn written(&self) -> usize {
        self.counts.written.load(Relaxed)
    }

    pub fn wanted(&self) -> usize {
        self.counts.wanted.load(Relaxed)
    }

    pub fn forget_wanted(&self) {
        self.counts.wanted.store(0, Relaxed);
    }
}
