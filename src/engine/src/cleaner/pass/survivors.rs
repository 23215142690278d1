//! Step 5 of a pass: copies out what is still alive in the victims, so that they can be retired.
//!
//! The survivors are written in order of partition and rank. Items that will be evicted at about
//! the same time then lie together, so later passes find nearly uniform segments, and copy little.

use tenure_store::SegmentId;

use super::order::Order;
use super::shortlist::Shortlist;
use crate::cache::Lookahead;
use crate::cache::Urgency;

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
        ahead.keep_ahead(number, |upcoming| {
            context.pin.prefetch_for_change(upcoming.hash)
        });
        survivor.item
    });
    let segments: Vec<SegmentId> = to_compact
        .iter()
        .map(|&victim| shortlist.segments[victim])
        .collect();
    context.compact(&segments, items);
}

fn worth_compacting(shortlist: &Shortlist, victims: &[usize]) -> Vec<usize> {
    // A pass that shrinks a tenant needs no free segment.
    let urgency = if shortlist.task.shrinks_tenant() {
        Urgency::None
    } else {
        Urgency::AfterEvicting
    };
    let is_worth_it = |&victim: &usize| {
        shortlist
            .context
            .is_worth_compacting(shortlist.segments[victim], urgency)
    };
    victims.iter().copied().filter(is_worth_it).collect()
}
