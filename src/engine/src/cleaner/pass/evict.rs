//! Removes the lowest items of the victims, and tells everyone who keeps track of evictions.

use std::sync::atomic::Ordering::Relaxed;

use super::order::Order;
use super::shortlist::Shortlist;
use super::task::Task;
use crate::cache::audience::Happening;
use crate::cache::{Access, AccessKind, Counter, Tenant, Verb, sample_hash, short_hash};
use crate::cleaner::candidate::{Candidate, Group};
use crate::cleaner::columns::Columns;
use crate::cleaner::lookahead::Lookahead;
use crate::families::{Family, Loss};

/// Apart from its first item, a pass evicts none that has more than this many segments' worth
/// before it in the order. Samples can mislead, and the victims may have fewer low items than they
/// seemed to. Then the pass settles for less.
const FURTHEST_REACH_SEGMENTS: f64 = 1.7;

pub struct Evicted<'p> {
    candidates: Vec<Candidate<'p>>,
    /// What their tenants were charged for them.
    pub charged_bytes: u64,
}

/// Evicts the victims' items in order, until `wanted_bytes` of the log have become garbage or the
/// next item is too far up the order.
pub fn lowest_ranked<'p>(
    shortlist: &Shortlist<'_, 'p>,
    order: &Order<'p>,
    victims: &[usize],
    wanted_bytes: usize,
) -> Evicted<'p> {
    let cache = shortlist.context.cache;
    let pin = shortlist.context.pin;
    let in_victims = || {
        order
            .lowest_first()
            .filter(|candidate| candidate.is_in(victims))
    };
    let mut ahead = Lookahead(in_victims());
    let cutoff = highest_rank_within_reach(order, shortlist.context.segment_bytes());
    let mut evicted = Evicted {
        candidates: Vec::with_capacity(order.by_partition_and_rank().len()),
        charged_bytes: 0,
    };
    let mut gained_bytes = 0;
    for (number, candidate) in in_victims().enumerate() {
        shortlist.context.breather.breathe_at(number);
        if gained_bytes >= wanted_bytes || (candidate.merged_rank > cutoff && gained_bytes > 0) {
            break;
        }
        if candidate.is_protected && !shortlist.task.is_thorough {
            continue;
        }
        ahead.keep_ahead(number, |upcoming| {
            pin.prefetch_index(upcoming.hash);
            pin.prefetch_lock(upcoming.hash);
        });
        let Candidate { item, hash, .. } = *candidate;
        let group = shortlist.group_of(candidate);
        let charge = cache.charge(item.log_bytes());
        if candidate.is_released {
            // It has been removed already, and spares as many bytes of others.
            gained_bytes += candidate.weight as usize;
            evicted.charged_bytes += u64::from(candidate.weight);
            continue;
        }
        // Removing fails if the item has gone since it was ranked.
        if may_evict(shortlist.task, group, charge) && pin.lock(hash).remove(hash, item) {
            group.member.tenant.debit(group.class, charge, 1);
            // All of a long item counts, since its chunks in other segments become garbage too.
            gained_bytes += item.log_bytes();
            evicted.charged_bytes += charge;
            evicted.candidates.push(*candidate);
        }
    }
    evicted
}

/// A merged rank. The samples of segments that are not victims count toward the reach too.
fn highest_rank_within_reach(order: &Order, segment_bytes: usize) -> f32 {
    let mut reach_bytes = (segment_bytes as f64 * FURTHEST_REACH_SEGMENTS) as i64;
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
    let tenant = &group.member.tenant;
    if tenant.partition(group.class).bytes() <= group.keep {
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

/// Reports evictions to the tenants' counters, watchers, the arbiter and the policies.
#[derive(Default)]
pub struct Reporter {
    /// Evictions of the keys that the arbiter follows. Empty between passes.
    samples: Vec<Access>,
}

impl Reporter {
    pub fn report(&mut self, shortlist: &Shortlist, columns: &mut Columns, evicted: &mut Evicted) {
        let candidates = &mut evicted.candidates;
        if shortlist.groups.len() > 1 {
            candidates.sort_by_key(|candidate| candidate.group);
        }
        for of_group in candidates.chunk_by(|a, b| a.group == b.group) {
            let group = shortlist.group_of(&of_group[0]);
            group.breather.breathe();
            count_evictions(group, of_group);
            count_losses(group, of_group);
            tell_watchers(group, of_group);
            pay_dues(group, of_group);
            self.add_samples(group, of_group);
            columns.report_evictions(group, of_group);
        }
        if !self.samples.is_empty() {
            shortlist.context.cache.tap.push(&mut self.samples);
        }
    }

    fn add_samples(&mut self, group: &Group, evicted: &[Candidate]) {
        let tenant = &group.member.tenant;
        let threshold = tenant.tap_threshold();
        for candidate in evicted {
            let hash = sample_hash(candidate.hash);
            if hash < threshold {
                self.samples.push(Access {
                    hash,
                    tick: group.tick,
                    at: group.now,
                    size: group.cache.charge(candidate.item.log_bytes()) as u32,
                    cost: 0,
                    expires: 0,
                    slot: tenant.slot,
                    class: group.class,
                    reads: 0,
                    kind: AccessKind::Eviction,
                    verb: Verb::default(),
                    is_refill: false,
                    // Only policies go by families, and they hear of evictions in another way.
                    family: Family::OTHER,
                });
            }
        }
    }
}

fn count_evictions(group: &Group, evicted: &[Candidate]) {
    let tenant = &group.member.tenant;
    let count = |has: &dyn Fn(&&Candidate) -> bool| evicted.iter().filter(has).count() as u64;
    let unread = count(&|candidate| !candidate.item.history(group.tick).was_read());
    let with_expiry = count(&|candidate| candidate.item.expires() != 0);
    let counters = &tenant.counters;
    counters.add(Counter::Evictions, evicted.len() as u64);
    counters.add(Counter::EvictedUnread, unread);
    counters.add(Counter::EvictedWithExpiry, with_expiry);
    if let Some(last) = evicted.last() {
        let idle_seconds = tenant.seconds_since(last.last_access, group.now);
        counters.evicted_idle_seconds.store(idle_seconds, Relaxed);
    }
}

fn count_losses(group: &Group, evicted: &[Candidate]) {
    let tenant = &group.member.tenant;
    let table = tenant.families.table();
    let loss = |candidate: &Candidate| Loss {
        bytes: group.cache.scaled_charge(candidate.item),
        last_access: candidate.last_access,
        expires: candidate.item.expires(),
        was_wanted: candidate.item.reads() > 0,
    };
    let seconds_since = |tick: u64| {
        let moment = tenant.timeline().moment_of(tick, group.tick, group.now);
        group.now.since(moment).as_secs_f64()
    };
    let mut losses = group.cache.losses_of(tenant);
    let each = evicted.iter().map(|candidate| {
        let family = table.family_of(candidate.item.key());
        (family, short_hash(candidate.hash), move || loss(candidate))
    });
    losses.count(each, group.tick, seconds_since);
}

fn tell_watchers(group: &Group, evicted: &[Candidate]) {
    let scope = group.member.clients_scope();
    let Some(audience) = group.cache.audiences.listening_to(scope) else {
        return;
    };
    let now = group.now;
    for candidate in evicted {
        let item = candidate.item;
        let happening = Happening::Evicted {
            was_read: item.history(group.tick).was_read(),
            ttl_seconds: (item.expires() != 0).then(|| item.expires().saturating_sub(now.second())),
            idle_seconds: group
                .member
                .tenant
                .seconds_since(candidate.last_access, now),
            size: item.value_bytes() as u32,
        };
        audience.tell(happening, item.key(), 0, now);
    }
}

fn pay_dues(group: &Group, evicted: &[Candidate]) {
    let bytes = evicted
        .iter()
        .map(|candidate| group.cache.charge(candidate.item.log_bytes()))
        .sum();
    group.member.tenant.partition(group.class).pay(bytes);
}
