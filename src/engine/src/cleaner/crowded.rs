//! Evicts from a tenant that is *crowded*: near its own `max`, however much of the cache is free.
//!
//! The aim is to lower what the tenant is charged, not to free a segment, so there is no water
//! level here. Otherwise the items are chosen as in any pass.

use super::context::Context;
use super::effort::MOST_FAILED_THOROUGH_PASSES;
use super::garbage::Collector;
use super::level::most_oversized_class;
use super::pass::{Evictor, Goal, Task};
use crate::cache::Member;

/// Gives one turn to the next crowded tenant in the queue, and says whether there was one. While
/// the compressor `makes_room`, the turn is put off unless a write is waiting.
pub fn attend_to_next(
    context: &Context,
    makes_room: bool,
    collector: &mut Collector,
    evictor: &mut Evictor,
) -> bool {
    let Some(slot) = context.cache.take_crowded_tenant() else {
        return false;
    };
    let Some(member) = context.directory.owner(slot) else {
        return false;
    };
    let line = &member.tenant.line;
    let may_wait = line.wanted_bytes() == 0 || context.cache.settings.tuning.is_cleaned_in_line();
    if makes_room && may_wait {
        member.tenant.end_crowded_turn();
        context.cache.note_if_crowded(member);
        return true;
    }
    let failed_passes = line.take_failed_passes();
    // Items that have expired or been flushed may be all that stands in the tenant's way, so no
    // turn counts as failed while a sweep is under way.
    let swept = collector.sweep(context);
    let shrunk = shrink(context, evictor, member, failed_passes);
    member.tenant.end_crowded_turn();

    if !swept && !shrunk {
        if failed_passes >= MOST_FAILED_THOROUGH_PASSES {
            line.refuse_all();
            return true;
        }
        line.note_failed_passes(failed_passes + 1);
    }
    // If it is still crowded, it joins the back of the queue.
    context.cache.note_if_crowded(member);
    true
}

/// Makes one eviction pass over the tenant. Says whether that helped, or was not needed.
fn shrink(context: &Context, evictor: &mut Evictor, member: &Member, failed_passes: usize) -> bool {
    let tenant = &member.tenant;
    let waiting_bytes = tenant.line.wanted_bytes();
    if excess_bytes(member, waiting_bytes) > 0 && context.cache.settings.evictions {
        let class = most_oversized_class(tenant);
        let bytes = excess_bytes(member, waiting_bytes);
        // A partition's lane and owner bit are the same for every writer.
        let route = context.cache.store.geometry().route(0, tenant.slot, class);
        let kept_bytes = tenant.partition(class).bytes().saturating_sub(bytes);
        // Every other partition in the lane keeps all that it has.
        let keep = |other: &Member, other_class: u8| {
            if other.tenant.slot == tenant.slot && other_class == class {
                kept_bytes
            } else {
                u64::MAX
            }
        };
        let task = Task {
            lane: route.lane,
            owners: route.owner_bit,
            keep: &keep,
            goal: Goal::ShrinkTenant { bytes },
            is_thorough: failed_passes > 0,
        };
        if evictor.evict(context, &task) > 0 {
            return true;
        }
        let any_class = |other: &Member, other_class: u8| {
            if other.tenant.slot == tenant.slot {
                tenant.partition(other_class).bytes().saturating_sub(bytes)
            } else {
                u64::MAX
            }
        };
        if failed_passes >= MOST_FAILED_THOROUGH_PASSES
            && evictor.evict_anywhere(context, &any_class, task.goal)
        {
            return true;
        }
    }
    excess_bytes(member, waiting_bytes) == 0
}

/// What the tenant must lose to be clear of its `max`, with room for the write that is first in
/// line. Only items can be evicted, so it is never more than those.
fn excess_bytes(member: &Member, waiting_bytes: u64) -> u64 {
    let stop_at = match member.spec.max {
        Some(max) => member.spec.near_max(max, waiting_bytes > 0).stop_at,
        None => u64::MAX,
    };
    let allowed_bytes = stop_at.saturating_sub(waiting_bytes);
    let excess = member.tenant.bytes().saturating_sub(allowed_bytes);
    excess.min(member.tenant.item_bytes())
}
