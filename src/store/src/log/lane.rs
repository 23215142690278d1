//! The order in which one lane's sealed segments are offered to the cleaner.
//!
//! Segments take turns, from the front of a queue. Retiring a segment does not touch its lane, so
//! the queue also holds ids that no longer match anything. They drop out when they come up.

use std::collections::VecDeque;

use super::segment::{SegmentId, SegmentTable};

/// The nursery holds one segment for this many in the queue: the newest 4% of the lane.
const QUEUED_PER_NURSERY_SEGMENT: usize = 24;
/// The queue is pruned of retired segments when it has doubled, and grown by this many besides.
const PRUNING_SLACK: usize = 16;
/// The golden ratio's fraction of 2^32. Such steps spread evenly over any length.
const GOLDEN_STEP: u32 = 0x9e37_79b9;
/// Up to half of the queue's entries are of segments that have been retired.
const TRIES_PER_SCATTERED_SEGMENT: usize = 2;

/// When a segment that has just been sealed is first offered.
#[derive(Clone, Copy)]
pub enum Placement {
    Next,
    AfterNursery,
    Scattered,
}

#[derive(Default)]
pub struct Lane {
    queue: VecDeque<SegmentId>,
    /// What clients have just written, oldest first. It gets no turn yet, so that a write can be
    /// read back.
    nursery: VecDeque<SegmentId>,
    /// The queue is pruned when it is longer than this.
    prune_at: usize,
    /// Where in the queue the last scattered segment was, as a fraction of 2^32.
    scatter: u32,
}

impl Lane {
    pub fn add(&mut self, id: SegmentId, turn: Placement, segments: &SegmentTable) {
        match turn {
            Placement::Next => self.queue.push_front(id),
            Placement::AfterNursery => self.nursery.push_back(id),
            Placement::Scattered => {
                let place = self.next_scattered_place(self.queue.len() + 1);
                self.queue.insert(place, id);
            }
        }
        while self.nursery.len() > self.queue.len() / QUEUED_PER_NURSERY_SEGMENT {
            self.promote_oldest();
        }
        if self.queue.len() > self.prune_at {
            self.queue.retain(|&id| segments.get(id.index).is(id));
            self.prune_at = self.queue.len() * 2 + PRUNING_SLACK;
        }
    }

    /// A segment leaves the nursery for the very next turn, for the sake of policies that drop a
    /// poor newcomer quickly.
    fn promote_oldest(&mut self) {
        if let Some(oldest) = self.nursery.pop_front() {
            self.queue.push_front(oldest);
        }
    }

    /// Fills `into` up to `count` with the segments whose turn it is, of those that may hold
    /// records of `owners`. If the queue has too few, the nursery is not spared.
    pub fn add_next(
        &mut self,
        segments: &SegmentTable,
        owners: u32,
        count: usize,
        into: &mut Vec<SegmentId>,
    ) {
        self.take_turns(segments, owners, count, into);
        if into.len() < count && !self.nursery.is_empty() {
            while !self.nursery.is_empty() {
                self.promote_oldest();
            }
            self.take_turns(segments, owners, count, into);
        }
    }

    /// Goes round the queue at most once. A segment that has had its turn goes to the back.
    fn take_turns(
        &mut self,
        segments: &SegmentTable,
        owners: u32,
        count: usize,
        into: &mut Vec<SegmentId>,
    ) {
        for _ in 0..self.queue.len() {
            if into.len() >= count {
                break;
            }
            if let Some(id) = self.queue.pop_front()
                && segments.get(id.index).is(id)
            {
                self.queue.push_back(id);
                if may_hold(segments, id, owners) && !into.contains(&id) {
                    into.push(id);
                }
            }
        }
    }

    /// Adds up to `count` more such segments from all over the queue, which keeps its order.
    pub fn add_scattered(
        &mut self,
        segments: &SegmentTable,
        owners: u32,
        count: usize,
        into: &mut Vec<SegmentId>,
    ) {
        let wanted = into.len() + count;
        for _ in 0..TRIES_PER_SCATTERED_SEGMENT * count {
            let place = self.next_scattered_place(self.queue.len());
            if self.queue.is_empty() || into.len() >= wanted {
                break;
            }
            let id = self.queue[place];
            let is_in_use = segments.get(id.index).is(id);
            if is_in_use && may_hold(segments, id, owners) && !into.contains(&id) {
                into.push(id);
            }
        }
    }

    fn next_scattered_place(&mut self, places: usize) -> usize {
        self.scatter = self.scatter.wrapping_add(GOLDEN_STEP);
        (self.scatter as usize * places) >> u32::BITS
    }
}

/// `owners` is a set of `Geometry::owner_bit`s, which several owners may share.
fn may_hold(segments: &SegmentTable, id: SegmentId, owners: u32) -> bool {
    (segments.get(id.index).info(id.index).owners & owners) != 0
}
