//! Evicts the lowest items of the victims.

use super::order::Order;
use super::shortlist::Shortlist;
use super::task::{Group, Task};
use super::victims::Victims;
use crate::cache::Lookahead;
use crate::cache::{Evicted, Evictions, Tenant};
use crate::cleaner::candidate::Candidate;
use crate::cleaner::columns::Columns;

/// Apart from its first item, a pass evicts none that has more than this many segments' worth
/// before it in the order. Samples can mislead, and the victims may have fewer low items than they
/// seemed to. Then the pass settles for less, or a lone victim would take along the counters and
/// locks that its sample has missed.
///
/// Where the lowest items are spread over all segments, it so takes many passes to free one. So while
/// writes are about to wait, a pass goes as far as its sample has said, but not for spared items. That
/// halves the work, for up to 1.5% more misses.
const USUAL_REACH_SEGMENTS: f64 = 1.7;

/// Evicts the victims' items in order, until `wanted_bytes` of the log have become garbage or the
/// next item is too far up the order. Returns the bytes that tenants are no longer charged for.
pub fn lowest_ranked<'p>(
    shortlist: &Shortlist<'_, 'p>,
    order: &Order<'p>,
    victims: &Victims,
    wanted_bytes: usize,
    columns: &mut Columns,
) -> u64 {
    let cache = shortlist.context.cache;
    let pin = shortlist.context.pin;
    let in_victims = || {
        order
            .lowest_first()
            .filter(|candidate| candidate.is_in(&victims.segments))
    };
    let mut ahead = Lookahead(in_victims());
    let usual_reach_bytes = shortlist.context.segment_bytes() as f64 * USUAL_REACH_SEGMENTS;
    let usual_cutoff = highest_rank_within_reach(order, usual_reach_bytes);
    let cutoff_for_unspared =
        if victims.walked_bytes > usual_reach_bytes && cache.writes_are_about_to_wait() {
            highest_rank_within_reach(order, victims.walked_bytes)
        } else {
            usual_cutoff
        };
    let mut evictions = Evictions::new(
        order.by_partition_and_rank().len(),
        shortlist.context.demoter(),
    );
    let mut charged_bytes = 0;
    let mut gained_bytes = 0;
    for (number, candidate) in in_victims().enumerate() {
        shortlist.context.yield_point.offer_at(number);
        let cutoff = if candidate.is_spared() {
            usual_cutoff
        } else {
            cutoff_for_unspared
        };
        if gained_bytes >= wanted_bytes || (candidate.merged_rank > cutoff && gained_bytes > 0) {
            break;
        }
        if candidate.is_protected && !shortlist.task.is_thorough {
            continue;
        }
        ahead.keep_ahead(number, |upcoming| pin.prefetch_for_change(upcoming.hash));
        let Candidate {
            item,
            hash,
            last_access,
            rank,
            ranked_by,
            shown_row,
            flash_chance,
            ..
        } = *candidate;
        let group = shortlist.group_of(candidate);
        let charge = cache.charge(item.log_bytes());
        if candidate.is_released {
            // It has been removed already, and spares as many bytes of others.
            gained_bytes += candidate.weight as usize;
            charged_bytes += u64::from(candidate.weight);
            continue;
        }
        let row = Evicted {
            view: &group.view,
            item,
            hash,
            last_access,
            rank,
            ranked_by,
            shown_row,
            flash_chance,
        };
        if may_evict(shortlist.task, group, charge) && evictions.evict(pin, row) {
            // All of a long item counts, since its chunks in other segments become garbage too.
            gained_bytes += item.log_bytes();
            charged_bytes += charge;
        }
    }
    evictions.announce(&columns.shown, &mut columns.items);
    charged_bytes
}

/// A merged rank. The samples of segments that are not victims count toward the reach too.
fn highest_rank_within_reach(order: &Order, reach_bytes: f64) -> f32 {
    let mut reach_bytes = reach_bytes as i64;
    let mut highest = 0.0;
    for candidate in order.lowest_first() {
        reach_bytes -= i64::from(candidate.weight);
        if reach_bytes <= 0 {
            break;
        }
        highest = candidate.merged_rank;
    }
    highest
}

/// Goes by what the partition holds at this moment, so it stops losing when its excess has gone.
#[inline]
fn may_evict(task: &Task, group: &Group, charge: u64) -> bool {
    let tenant = &group.view.member.tenant;
    if tenant.partition(group.view.class).bytes() <= group.keep {
        return false;
    }
    !(task.stops_short_of_floor() && would_cross_floor(tenant, charge))
}

/// A tenant that is below its floor already does not cross it. So it can go on losing while the
/// reservations do not fit in the log, and the level has lowered the floors.
#[inline]
fn would_cross_floor(tenant: &Tenant, charge: u64) -> bool {
    let floor = tenant.floor();
    floor > 0 && (floor..floor + charge).contains(&tenant.bytes())
}
