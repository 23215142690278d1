//! What the default arbiter leaves with a tenant whatever its items seem to be worth.
//!
//! Hits are no measure for what cannot be made again. So a tenant's floor is raised to cover:
//!
//! - What is *small*: the tenant as a whole, or some kinds of item in it (`cache/fair_share.rs`).
//! - What is *awaited*: values that were written unasked and have not been read yet, for as long as
//!   one LRU cache would keep them. That ends once most of what it loses turns out to be such
//!   values, which shows that nobody comes for them. Besides keeping jobs, this saves up to a
//!   tenth of the misses where a batch is read late.

use std::collections::VecDeque;

use crate::arbiter::claimant::Claimant;
use crate::arbiter::schedule::step_bytes;

use crate::cache::{Cache, Claim, Tenant, Wish, fair_shares, water_level};
use crate::cleaner::Survey;
use crate::time::Now;

/// Floors are raised only until all together take this many quarters of the memory.
const MOST_QUARTERS: u64 = 3;
/// Until the next study, a floor must cover what is written meanwhile: this many times as much as
/// since the last.
const MARGIN_PER_WRITTEN: u64 = 2;
/// Losing less than this fraction of the memory in unwanted values is no evidence yet.
const MEMORY_PER_LEAST_EVIDENCE: f64 = 512.0;

/// How long it takes until as much has been written as the cache holds.
#[derive(Default)]
pub struct Turnover {
    /// What had been written by each time, oldest first.
    marks: VecDeque<(u64, Now)>,
}

impl Turnover {
    /// Call at each study. Returns microseconds, or the most there are before the first turnover.
    pub fn measure(&mut self, cache: &Cache, now: Now) -> u64 {
        let written = cache.store.written_bytes();
        let last = self.marks.back();
        if last.is_none_or(|&(bytes, _)| written >= bytes + step_bytes(cache)) {
            self.marks.push_back((written, now));
        }
        let is_past = |&(bytes, _): &(u64, Now)| written >= bytes + cache.usable_bytes();
        while self.marks.get(1).is_some_and(is_past) {
            self.marks.pop_front();
        }
        let start = self.marks.front().filter(|mark| is_past(mark));
        start.map_or(u64::MAX, |&(_, time)| now.since(time).as_micros() as u64)
    }
}

/// Leaves in each tenant's model the bytes that should be kept safe.
pub fn assess(claimants: &mut [Claimant], survey: &Survey, cache: &Cache, turnover_micros: u64) {
    let claim = |claimant: &Claimant| Claim {
        held_bytes: claimant.member.tenant.item_bytes(),
        lost_bytes: cache.losses_of(&claimant.member.tenant).recent_bytes() as u64
            / cache.settings.size_scale,
        weight: 1,
    };
    let claims: Vec<Claim> = claimants.iter().map(claim).collect();
    let shares = fair_shares(&claims, cache.memory());

    for (Claimant { member, model, .. }, share) in claimants.iter_mut().zip(shares) {
        let tenant = &member.tenant;
        let margin = model.written_bytes * MARGIN_PER_WRITTEN;
        let as_a_whole = share.min(tenant.item_bytes() + margin);
        let in_small_kinds =
            (tenant.shelter.get().as_ref()).map_or(0, |shelter| shelter.small_bytes);
        let awaited = match awaited_bytes(tenant, survey, cache, turnover_micros) {
            0 => 0,
            bytes => bytes + margin.min(bytes),
        };
        let item_bytes = as_a_whole.max(in_small_kinds + awaited);
        model.safe_bytes = if item_bytes > 0 && tenant.items() > 0 {
            item_bytes + tenant.overhead_bytes()
        } else {
            0
        };
    }
}

fn awaited_bytes(tenant: &Tenant, survey: &Survey, cache: &Cache, turnover_micros: u64) -> u64 {
    let losses = cache.losses_of(tenant);
    let least_evidence =
        (cache.memory() * cache.settings.size_scale) as f64 / MEMORY_PER_LEAST_EVIDENCE;
    if losses.recent_unwanted_bytes() > losses.recent_bytes() / 2.0 + least_evidence {
        return 0;
    }
    let residents = tenant
        .classes()
        .filter_map(|class| survey.get(&(tenant.slot, class)))
        .flatten();
    let awaited =
        residents.filter(|resident| resident.reads == 0 && resident.age_micros < turnover_micros);
    awaited.map(|resident| resident.weight).sum::<f64>() as u64
}

/// Raises the floors as far as reservations leave room, the smallest rises first.
pub fn raise_floors(claimants: &mut [Claimant], usable_bytes: u64) {
    let rise = |claimant: &Claimant| {
        (claimant.model.safe_bytes.min(claimant.max)).saturating_sub(claimant.floor)
    };
    let floors: u64 = claimants.iter().map(|claimant| claimant.floor).sum();
    let room = (usable_bytes / 4 * MOST_QUARTERS).saturating_sub(floors);
    let wishes = claimants.iter().map(|claimant| Wish {
        bytes: rise(claimant),
        weight: 1,
    });
    let most_rise = water_level(wishes.collect(), room);
    for claimant in claimants {
        claimant.floor += rise(claimant).min(most_rise);
    }
}
