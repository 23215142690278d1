//! Shows items to the policies that have asked to *screen* them, even while no room is needed, so
//! that they can release those that are not worth keeping.
//!
//! A segment is screened as soon as clients have filled it. Besides that, a *patrol* goes round the
//! log, for the items that a policy tires of later and for segments that are slow to fill.

use tenure_store::SegmentId;

use super::candidate::Candidate;
use super::columns::Columns;
use super::context::Context;
use crate::cache::Urgency;

/// The patrol visits at most this many a second, and goes round the log at most once. That is about
/// 1% of a core with the largest segments.
const MOST_SEGMENTS_PER_SECOND: usize = 256;

#[derive(Clone, Copy, PartialEq)]
pub enum Screened {
    Nothing,
    /// A segment, which is still in use.
    Kept,
    Freed,
}

#[derive(Default)]
pub struct Screener {
    columns: Columns,
    /// What the patrol has yet to visit in the Unix second `second`.
    due: Vec<SegmentId>,
    second: u32,
    /// The index of the segment at which it goes on in the next.
    cursor: usize,
}

impl Screener {
    /// Screens one segment, if there is one. `patrols` is for one cleaner only.
    pub fn step(&mut self, context: &Context, patrols: bool) -> Screened {
        if patrols && self.second != context.now.second() {
            self.plan_patrol(context);
        }
        let filled = context.cache.store.take_filled_segment();
        let Some(id) = filled.or_else(|| self.due.pop()) else {
            return Screened::Nothing;
        };
        self.screen(context, id)
    }

    fn plan_patrol(&mut self, context: &Context) {
        let store = &context.cache.store;
        self.second = context.now.second();
        self.due.clear();
        if !store.has_subscription() {
            return;
        }
        for lane in 0..store.geometry().lanes {
            let open = store.open_in_lane(lane);
            self.due
                .extend(open.filter(|id| store.is_subscribed(id.index)));
        }
        let touched = store.touched_segments();
        let mut visits = 0;
        for _ in 0..touched {
            self.cursor = (self.cursor + 1) % touched;
            let segment = store.segment(self.cursor);
            if segment.sealed && store.is_subscribed(self.cursor) {
                self.due.push(segment.id);
                visits += 1;
            }
            if visits == MOST_SEGMENTS_PER_SECOND {
                break;
            }
        }
    }

    fn screen(&mut self, context: &Context, id: SegmentId) -> Screened {
        let pin = context.pin;
        let items = context.valid_items_by_partition(id);
        for of_group in items.chunk_by(|a, b| (a.owner(), a.class()) == (b.owner(), b.class())) {
            let member = context.directory.owner(of_group[0].owner());
            let Some(member) = member.filter(|member| member.spec.screens_items()) else {
                continue;
            };
            let class = of_group[0].class();
            let group = context.view(member, class);
            let mut candidates: Vec<_> = of_group
                .iter()
                .map(|&item| Candidate::new(item, pin.key_of(item).hash(), group.tick, 0))
                .collect();
            self.columns.rank_and_release(pin, &group, &mut candidates);
        }
        if context.is_worth_compacting(id, Urgency::None) && context.compact_one(id) {
            Screened::Freed
        } else {
            Screened::Kept
        }
    }
}
