//! One pass, which tries to free one segment. It samples many items, ranks few and copies fewer.
//!
//! No list of all items in order of rank is kept anywhere. A pass finds low ranks by sampling, and
//! prefers those that lie together, since a segment is free only once all in it has gone or been
//! copied. So a *victim* is a segment, and the items evicted are the lowest in the victims.
//!
//! 1. Garbage goes first. If there is enough, nothing is evicted (`garbage`).
//! 2. A water level says how much each partition may keep, and which lane owes most (`level`).
//! 3. A shortlist of that lane's segments is drawn up (`lane`), a few items of each are sampled and
//!    ranked (`shortlist`), and all are put in one order of eviction (`order`).
//! 4. The one to three segments with most to give up early in that order are the victims
//!    (`victims`). All their items are ranked, and the lowest are evicted until about a segment's
//!    worth is garbage, or all of a lone victim. It stops early at items that come too late in the
//!    order (`evict`).
//! 5. A victim that now has enough garbage is emptied: its other items are copied out in order of
//!    partition and rank (`survivors`). So a pass may evict and yet free nothing.
//!
//! A *thorough* pass, which follows failed ones, takes no sample, and every segment of its
//! shortlist is a victim. The same goes for a pass whose sample is too thin. If those fail too, a
//! `search` of the whole log finds a victim, and only reservations are spared.
//!
//! [`free_segment`] and [`Evictor::evict`], below, are those steps from top to bottom.

mod evict;
mod lane;
mod order;
mod search;
mod shortlist;
mod survivors;
mod task;
mod victims;

use std::sync::atomic::Ordering::Relaxed;

use tenure_store::SegmentId;

use super::columns::Columns;
use super::context::Context;
use super::effort::Effort;
use super::garbage::Collector;
use super::level::Ledger;
use crate::cache::Member;

use lane::Lane;
use search::Search;
use shortlist::Shortlist;
use task::Keep;
pub use task::{Goal, Task};
use victims::{Victims, Wanted};

/// What is kept from one pass to the next.
pub struct Evictor {
    lanes: Vec<Lane>,
    columns: Columns,

    search: Search,
}

impl Evictor {
    pub fn new(lanes: usize) -> Self {
        Self {
            lanes: vec![Lane::default(); lanes],
            columns: Columns::default(),

            search: Search::default(),
        }
    }
}

/// Says whether the pass made progress, which may be less than a whole segment.
pub fn free_segment(
    context: &Context,
    effort: Effort,
    collector: &mut Collector,
    ledger: &mut Ledger,
    evictor: &mut Evictor,
) -> bool {
    // 1. Garbage goes first.
    if collector.collect(context, effort) {
        return true;
    }
    if !context.cache.settings.evictions {
        return false;
    }

    if evict_above_level(context, effort, ledger, evictor) {
        return true;
    }
    let goal = Goal::FreeSegment {
        is_selective: false,
    };
    effort.is_last_resort() && evictor.evict_anywhere(context, &beyond_reservation, goal)
}

/// Lets any class give up all that its tenant holds beyond its reservation, whatever the arbiter
/// thinks.
fn beyond_reservation(member: &Member, class: u8) -> u64 {
    let excess_bytes = member.tenant.bytes().saturating_sub(member.spec.reserved);
    member
        .tenant
        .partition(class)
        .bytes()
        .saturating_sub(excess_bytes)
}

fn evict_above_level(
    context: &Context,
    effort: Effort,
    ledger: &mut Ledger,
    evictor: &mut Evictor,
) -> bool {
    // 2. Only what sticks out above the water level may go. Work in the lane with most of that.
    let Some(debt) = ledger.largest_debt(context) else {
        return false;
    };
    let task = Task {
        lane: debt.lane,
        owners: debt.owners,
        keep: &|member: &Member, class| ledger.keep(member, class),
        goal: Goal::FreeSegment {
            is_selective: debt.is_selective,
        },
        is_thorough: effort.is_thorough(),
    };
    let evicted_bytes = evictor.evict(context, &task);
    ledger.repay(context, debt.lane, evicted_bytes);
    evicted_bytes > 0
}

impl Evictor {
    /// Steps 3 to 5. Returns the bytes that tenants are no longer charged for.
    pub fn evict(&mut self, context: &Context, task: &Task) -> u64 {
        let segments = self.lanes[task.lane].choose_segments(context, task);
        self.evict_from(context, task, segments)
    }

    /// Evicts from the next segment of any lane that has something to give up, and says whether there
    /// was one.
    pub fn evict_anywhere(&mut self, context: &Context, keep: Keep, goal: Goal) -> bool {
        let Some(segment) = self.search.find(context, keep) else {
            return false;
        };
        if !segment.sealed {
            // Otherwise the room that this makes could not be gathered.
            context.cache.store.seal_open_from(segment.id.index);
        }
        let task = Task {
            lane: segment.lane,
            owners: segment.owners,
            keep,
            goal,
            is_thorough: true,
        };
        self.evict_from(context, &task, vec![segment.id]);
        true
    }

    fn evict_from(&mut self, context: &Context, task: &Task, segments: Vec<SegmentId>) -> u64 {
        context.totals.passes.fetch_add(1, Relaxed);
        let lane = &mut self.lanes[task.lane];
        let columns = &mut self.columns;

        // 3. Rank a few items of each segment on the shortlist.
        let mut shortlist = Shortlist::new(context, task, segments);
        let wanted = Wanted::new(&shortlist);
        let sample = shortlist.rank_sample(columns, lane.hints.density());

        // 4. Choose the victims, rank all their items, and evict the lowest.
        let victims = match &sample {
            Some(sample) => wanted.choose_victims(sample),
            None => Victims {
                segments: shortlist.all_segments(),
                walked_bytes: 0.0,
            },
        };
        columns.keep_shown();
        let order = shortlist.rank_in_full(columns, &victims.segments, sample);
        context.yield_point.offer();
        let wanted_bytes = wanted.bytes_to_evict(&shortlist, &victims.segments);
        let charged_bytes =
            evict::lowest_ranked(&shortlist, &order, &victims, wanted_bytes, columns);
        columns.forget_shown();
        context.yield_point.offer();
        lane.learn_from_pass(&shortlist, &order, &victims.segments);
        context.yield_point.offer();

        // 5. Empty the victims that are worth it, by copying their survivors out.
        survivors::copy_out(&shortlist, &order, &victims.segments);
        charged_bytes
    }
}
