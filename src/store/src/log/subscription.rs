//! Lets the cleaner hear at once of the segments that clients have filled for certain owners.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use crossbeam_queue::ArrayQueue;

use super::segment::{SegmentId, SegmentInfo};

/// If the cleaner falls further behind than this, it misses some.
const MOST_WAITING: usize = 256;

/// Only a change of the tenants writes `is_on` and `owners`. Who reads them a moment late loses
/// nothing but a look at one segment.
pub struct Subscription {
    is_on: AtomicBool,
    /// By lane, a set of `Geometry::owner_bit`s.
    owners: Box<[AtomicU32]>,
    filled: ArrayQueue<SegmentId>,
}

impl Subscription {
    pub fn new(lanes: usize) -> Self {
        Self {
            is_on: AtomicBool::new(false),
            owners: (0..lanes).map(|_| AtomicU32::new(0)).collect(),
            filled: ArrayQueue::new(MOST_WAITING),
        }
    }

    pub fn set(&self, owners_by_lane: &[u32]) {
        for (subscribed, &owners) in self.owners.iter().zip(owners_by_lane) {
            subscribed.store(owners, Relaxed);
        }
        self.is_on
            .store(owners_by_lane.iter().any(|&owners| owners != 0), Relaxed);
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub fn covers(&self, segment: &SegmentInfo) -> bool {
        (self.owners[segment.lane].load(Relaxed) & segment.owners) != 0
    }

    pub fn note_filled(&self, segment: &SegmentInfo) {
        if self.covers(segment) {
            let _ = self.filled.push(segment.id);
        }
    }

    #[inline]
    pub fn has_filled(&self) -> bool {
        self.is_on() && !self.filled.is_empty()
    }

    pub fn take_filled(&self) -> Option<SegmentId> {
        self.filled.pop()
    }
}
