//! The segments that are not in use: those that are free, and those that wait for pins to go.
//!
//! A *limit* says how many segments the log may have, and moves as the rest of the cache takes
//! more or less memory. The lowest free segment is taken first, so that the top of the log is easy
//! to give back when the limit falls.
//!
//! After a large fall, all that comes free below the limit is taken up by what moves down from above.
//! So that writes do not wait for the end of that, clients may meanwhile take segments above the
//! limit: one for every two by which the log has shrunk.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use smallvec::SmallVec;

use crate::geometry::CLEANER_SEGMENTS;
use crate::sync::Mutex;

const CREDIT_PER_SEGMENT: isize = 2;
/// So the log can grow again by only half as many segments, however long clients have been idle.
const MOST_CREDIT: isize = 128;

/// Segments that a writer has taken. The lowest is last, as they are used from the end.
pub type FreshSegments = SmallVec<[usize; 2]>;

/// Whom a record is written for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Author {
    /// Must leave [`CLEANER_SEGMENTS`] free.
    Client,
    /// May take the last free segments, and go past the limit.
    Cleaner,
    /// Whoever copies while many items move between tenants. It has a cleaner's rights.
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
    /// How far the log has shrunk toward its limit, less what clients have had for that.
    credit: isize,
}

/// A segment with no live record, which an older pin may still be reading.
struct Retired {
    epoch: u64,
    index: usize,
}

/// Figures for reading without the lock. They are written under it, but for some changes of
/// `wanted`. `Store`'s methods say what each means.
#[derive(Default)]
struct Counts {
    free: AtomicUsize,
    retired: AtomicUsize,
    touched: AtomicUsize,
    limit: AtomicUsize,
    wanted: AtomicUsize,
    stranded: AtomicUsize,
    resident: AtomicUsize,
    on_credit: AtomicUsize,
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

    /// Those above the limit that are in use or retired.
    fn resident_above_limit(&self) -> usize {
        self.touched.saturating_sub(self.limit) - self.above_limit.len()
    }

    /// How many clients may take above the limit.
    fn on_credit(&self) -> usize {
        let affordable = (self.credit / CREDIT_PER_SEGMENT).max(0) as usize;
        affordable.min(self.above_limit.len())
    }

    fn take_lowest(&mut self) -> usize {
        if let Some(index) = self.below_limit.pop_first() {
            return index;
        }
        let index = self.above_limit.pop_first().unwrap_or(self.touched);
        self.touched = self.touched.max(index + 1);
        if index >= self.limit {
            self.credit -= 1;
        }
        index
    }

    fn take_on_credit(&mut self) -> usize {
        self.credit -= CREDIT_PER_SEGMENT;
        self.above_limit
            .pop_first()
            .expect("`on_credit` has counted it")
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
        let mut take: fn(&mut Unused) -> usize = Unused::take_lowest;
        match author {
            Author::Cleaner | Author::Mover => {
                if unused.free_anywhere(self.max_segments) < count {
                    return None;
                }
            }
            Author::Client => {
                // Once a large write has been refused, small ones wait until it would fit too.
                // Otherwise they would take each segment as it came free.
                let needed = count.max(self.wanted());
                if unused.free_below_limit() < CLEANER_SEGMENTS + needed {
                    if unused.on_credit() < needed {
                        self.counts.wanted.fetch_max(count, Relaxed);
                        return None;
                    }
                    take = Unused::take_on_credit;
                }
                self.counts.written.fetch_add(count, Relaxed);
            }
        }
        let mut taken: FreshSegments = (0..count).map(|_| take(&mut unused)).collect();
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
                unused.credit = (unused.credit + 1).min(MOST_CREDIT);
            }
        }
        if unused.resident_above_limit() == 0 {
            unused.credit = 0;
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
        let stranded = if free >= CLEANER_SEGMENTS {
            unused.resident_above_limit() - retired_above_limit
        } else {
            0
        };
        let free_for_clients = free.saturating_sub(CLEANER_SEGMENTS);

        self.counts.free.store(free_for_clients, Relaxed);
        self.counts.retired.store(retired_below_limit, Relaxed);
        self.counts.stranded.store(stranded, Relaxed);
        self.counts.on_credit.store(unused.on_credit(), Relaxed);
        self.counts
            .resident
            .store(unused.touched - unused.above_limit.len(), Relaxed);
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

    pub fn on_credit(&self) -> usize {
        self.counts.on_credit.load(Relaxed)
    }

    pub fn resident(&self) -> usize {
        self.counts.resident.load(Relaxed)
    }

    pub fn written(&self) -> usize {
        self.counts.written.load(Relaxed)
    }

    pub fn wanted(&self) -> usize {
        self.counts.wanted.load(Relaxed)
    }

    pub fn want(&self, count: usize) {
        self.counts.wanted.fetch_max(count, Relaxed);
    }

    pub fn forget_wanted(&self) {
        self.counts.wanted.store(0, Relaxed);
    }
}
