//! Step 5 of a pass: copies out what is still alive in the victims, so that they can be retired.
//!
//! The survivors are written in order of partition and rank. Items that will be evicted at about
//! the same time then lie together, so later passes find nearly uniform segments, and copy little.

use tenure_store::SegmentId;

use super::order::Order;
use super::shortlist::Shortlist;
use crate::cleaner::lookahead::Lookahead;

/// A victim is compacted if its garbage is at least a segment's worth, divided by this. Otherwise
/// it stays as it is, since there would be too much to copy for the gain.
const LEAST_GARBAGE_DIVISOR: usize = 5;
/// A pass that shrinks a tenant needs no free segment, so it asks for more garbage.
const LEAST_GARBAGE_DIVISOR_WHEN_SHRINKING: usize = 2;

pub fn copy_out<'p>(shortlist: &Shortlist<'_, 'p>, order: &Order<'p>, victims: &[usize]) {
    let context = shortlist.context;
    let to_compact = worth_compacting(shortlist, victims);
    let survivors = || {
        order
            .by_partition_and_rank()
            .iter()
            .filter(|candidate| candidate.is_in(&to_compact) && !candidate.is_gone())
    };
    let mut ahead = Lookahead(survivors());
    let items = survivors().enumerate().map(|(number, survivor)| {
        ahead.keep_ahead(number, |upcoming| context.pin.prefetch_index(upcoming.hash));
        survivor.item
    });
    let segments: Vec<SegmentId> = to_compact
        .iter()
        .map(|&victim| shortlist.segments[victim])
        .collect();
    context.compact(&segments, items);
}

fn worth_compacting(shortlist: &Shortlist, victims: &[usize]) -> Vec<usize> {
    let context = shortlist.context;
    let divisor = if shortlist.task.shrinks_tenant() {
        LEAST_GARBAGE_DIVISOR_WHEN_SHRINKING
    } else {
        LEAST_GARBAGE_DIVISOR
    };
    let least_garbage_bytes = (context.segment_bytes() / divisor).max(1);
    victims
        .iter()
        .copied()
        .filter(|&victim| {
            let segment = context.segment(shortlist.segments[victim]);
            segment.garbage_bytes >= least_garbage_bytes || segment.live_bytes == 0
        })
        .collect()
}
