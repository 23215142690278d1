//! Shows items to the policies that have asked to *screen* them, even while no room is needed, so
//! that they can release those that are not worth keeping.
//!
//! A segment is screened as soon as clients have filled it. Besides that, a `patrol` goes round the
//! log, for the items that a policy tires of later and for segments that are slow to fill.

use tenure_store::SegmentId;

use super::candidate::Candidate;
use super::columns::Columns;
use super::context::Context;
use super::patrol::Patrol;
use crate::cache::Urgency;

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
    patrol: Patrol,
}

impl Screener {
    /// Screens one segment, if there is one. `patrols` is for one cleaner only.
    pub fn step(&mut self, context: &Context, patrols: bool) -> Screened {
        if patrols {
            self.patrol.plan_if_due(context);
        }
        let filled = context.cache.store.take_filled_segment();
        let Some(id) = filled.or_else(|| self.patrol.next_segment()) else {
            return Screened::Nothing;
        };
        self.screen(context, id)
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
            if candidates.iter().any(|candidate| candidate.is_released) {
                self.patrol.hurry(context);
            }
        }
        if context.is_worth_compacting(id, Urgency::None) && context.compact_one(id) {
            Screened::Freed
        } else {
            Screened::Kept
        }
    }
}
