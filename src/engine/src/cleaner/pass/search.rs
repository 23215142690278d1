//! The last resort: finding a segment with anything in it that may be evicted.
//!
//! A pass sees only a few segments of one lane, and can miss the few items that may go. This looks
//! at every segment, so that no write is refused while there is such an item.

use tenure_store::{Item, SegmentInfo};

use super::task::Keep;
use crate::cleaner::context::Context;

#[derive(Default)]
pub struct Search {
    /// The segment that was found last. Each search goes on behind it, so that all take turns.
    cursor: usize,
}

impl Search {
    pub fn find(&mut self, context: &Context, keep: Keep) -> Option<SegmentInfo> {
        let store = &context.cache.store;
        let owners_by_lane = owners_with_excess(context, keep);
        let may_go = |item: Item| {
            context.directory.owner(item.owner()).is_some_and(|member| {
                member.tenant.partition(item.class()).bytes() > keep(member, item.class())
            })
        };
        let touched = store.touched_segments();
        for _ in 0..touched {
            self.cursor = (self.cursor + 1) % touched;
            let segment = store.segment(self.cursor);
            if !segment.in_use || (segment.owners & owners_by_lane[segment.lane]) == 0 {
                continue;
            }
            context.yield_point.offer();
            let records = context.pin.records(segment.id);
            if records
                .filter_map(|record| context.pin.item_of(record))
                .any(may_go)
            {
                return Some(segment);
            }
        }
        None
    }
}

/// For each lane, a set of owner bits.
fn owners_with_excess(context: &Context, keep: Keep) -> Vec<u32> {
    let geometry = context.cache.store.geometry();
    let mut owners_by_lane = vec![0; geometry.lanes];
    for member in context.directory.members() {
        for class in member.tenant.classes() {
            if member.tenant.partition(class).bytes() > keep(member, class) {
                // A partition's lane and owner bit are the same for every writer.
                let route = geometry.route(0, member.tenant.slot, class);
                owners_by_lane[route.lane] |= route.owner_bit;
            }
        }
    }
    owners_by_lane
}
