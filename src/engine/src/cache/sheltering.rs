//! Takes a census of a tenant, to find which of its items are small and which are protected.
//!
//! - An item is *small* if it is among the most recently used of its kind, within that kind's
//!   `fair_share`. Policies are told, and the default one evicts such items last.
//! - It is *protected* if its key matches the tenant's `protect`, and it is among the most recently
//!   used of those, within half of the tenant. The cleaner evicts them last, whatever their ranks.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use tenure_store::Density;

use super::directory::Member;
use super::fair_share::{Claim, fair_shares};
use super::log_sample::LogSample;
use super::shared::Cache;
use super::tenant::{Counter, Shelter};
use crate::families::{Kind, Table};
use crate::time::Now;

/// Protected items may take this fraction of what their tenant holds.
const BYTES_PER_PROTECTED_BYTE: u64 = 2;
/// An application can have dozens of kinds of copy, and shares then have to be cut. Counters and
/// locks are tiny, so items under 64, 128, 256 and 512 bytes have these weights, and others 1.
const WEIGHTS_BY_BAND: [u64; 4] = [4, 4, 4, 2];
/// Small kinds gather in a few segments, so a census takes a few items from every segment.
const CENSUS_ITEMS: usize = 12_288;
/// There is one each time that the tenant has written this fraction of its memory,
const CENSUSES_PER_TURNOVER: u64 = 8;
/// and this fraction of the cache's, since finding its segments takes a look at all.
const MOST_CENSUSES_PER_CACHE_TURNOVER: u64 = 256;
/// The wait after a census. It keeps the counting to a small part of a core, however fast writes
/// come.
const REST_PER_ITEM: Duration = Duration::from_micros(50);
/// While this fraction of the memory is free, only a tenant with a `max` is about to evict.
const FREE_DIVISOR: u64 = 4;
/// As a cutoff.
const NONE_IS_SPARED: u64 = u64::MAX;

/// An item of the census.
struct Counted {
    kind: Kind,
    last_access: u64,
    /// Of all the items that it stands for, as a policy is told them.
    bytes: f64,
    is_named: bool,
}

impl Cache {
    /// Renews the tenant's shelter, if that is due. `tenants` is how many the cache has.
    pub fn tend_shelter(&self, member: &Member, tenants: usize, now: Now) {
        let Member { tenant, spec, .. } = member;
        let has_use = !spec.protect.is_empty()
            || (spec.policy.wants().marks && self.is_worth_a_policy(tenant));
        if !has_use {
            // The arbiter would go on keeping room for what was small under an earlier policy.
            tenant.shelter.clear();
        } else if self.is_census_due(member, now) {
            tenant.shelter.set(self.find_shelter(member, tenants, now));
        }
    }

    fn is_census_due(&self, member: &Member, now: Now) -> bool {
        let Member { tenant, spec, .. } = member;
        let may_evict = spec.max.is_some() || self.free_bytes() < self.memory() / FREE_DIVISOR;
        if !may_evict {
            return false;
        }
        let Some(last) = &*tenant.shelter.get() else {
            return true;
        };
        let is_outgrown = || tenant.counters.total_of(Counter::LogBytes) >= last.due_at_bytes;
        !Arc::ptr_eq(&last.table, &tenant.families.table())
            || last.patterns != spec.protect
            || (now >= last.rests_until && is_outgrown())
    }

    fn find_shelter(&self, member: &Member, tenants: usize, now: Now) -> Shelter {
        let Member { tenant, spec, .. } = member;
        let scale = self.settings.size_scale;
        let table = Arc::clone(&tenant.families.table());
        let tick = tenant.ticks();
        let mut items = self.count_items(member, &table, now);

        items.sort_unstable_by_key(|item| (item.kind, Reverse(item.last_access)));
        // A tenant that the arbiter has squeezed keeps the shares of one that it has not.
        let even_share = self.memory() / tenants as u64;
        let memory = even_share
            .min(spec.max.unwrap_or(u64::MAX))
            .max(tenant.item_bytes());
        let claims = claims(&items, &self.losses_of(tenant).recent_bytes_by_kind());
        let mut shares = fair_shares(&claims, memory * scale);
        let mut cutoffs = cutoffs(&items, &shares);
        // Until the next census, all that is used from now on counts as small too. A kind that goes
        // through its whole share between two censuses would so get many times that share.
        let last_tick = (tenant.shelter.get().as_ref())
            .map_or(tick - tick / CENSUSES_PER_TURNOVER, |last| last.tick);
        for (cutoff, share) in cutoffs.iter_mut().zip(&mut shares) {
            if *cutoff > last_tick {
                (*cutoff, *share) = (NONE_IS_SPARED, 0);
            }
        }
        let small_bytes: u64 = (claims.iter().zip(shares))
            .map(|(claim, share)| claim.held_bytes.min(share))
            .sum();

        let rest = REST_PER_ITEM * items.len() as u32;
        items.retain(|item| item.is_named);
        items.sort_unstable_by_key(|item| Reverse(item.last_access));
        let protected_bytes = tenant.item_bytes() * scale / BYTES_PER_PROTECTED_BYTE;

        let mut interval_bytes = memory / CENSUSES_PER_TURNOVER;
        if spec.protect.is_empty() {
            interval_bytes = interval_bytes.max(self.memory() / MOST_CENSUSES_PER_CACHE_TURNOVER);
        }
        Shelter {
            cutoffs,
            protected_cutoff: cutoff(&items, protected_bytes),
            small_bytes: small_bytes / scale,
            tick,
            table,
            patterns: spec.protect.clone(),
            due_at_bytes: tenant.counters.total_of(Counter::LogBytes) + interval_bytes,
            rests_until: now.after(rest),
        }
    }

    fn count_items(&self, member: &Member, table: &Table, now: Now) -> Vec<Counted> {
        let Member { tenant, spec, .. } = member;
        let tick = tenant.ticks();
        let mut items = Vec::new();
        // This includes what has expired, as the tenant's account does.
        let mut sampled_bytes = 0.0;
        LogSample::of_tenant(self, tenant, CENSUS_ITEMS, Density::Sparse).for_each(
            &self.store,
            |item, weight| {
                let charge = self.scaled_charge(member, item);
                let bytes = weight * charge as f64 / item.log_bytes() as f64;
                sampled_bytes += bytes;
                if tenant.is_valid(item, now.second()) {
                    items.push(Counted {
                        kind: Kind::of(table.family_of(item.key()), charge),
                        last_access: item.history(tick).last_access,
                        bytes,
                        is_named: spec.protects(item.key()),
                    });
                }
            },
        );
        let held_bytes = tenant.item_bytes() * self.settings.size_scale;
        let factor = held_bytes as f64 / f64::max(sampled_bytes, 1.0);
        for item in &mut items {
            item.bytes *= factor;
        }
        items
    }
}

/// By the number of each kind. `items` are sorted by kind.
fn claims(items: &[Counted], lost_bytes: &[f32]) -> Vec<Claim> {
    debug_assert!(items.is_sorted_by_key(|item| item.kind));
    let kinds_held = items.last().map_or(0, |item| item.kind.number() + 1);
    let claim = |number: usize| Claim {
        held_bytes: 0,
        lost_bytes: lost_bytes.get(number).map_or(0, |&bytes| bytes as u64),
        weight: WEIGHTS_BY_BAND
            .get(Kind::numbered(number).band())
            .map_or(1, |&weight| weight),
    };
    let mut claims: Vec<Claim> = (0..kinds_held.max(lost_bytes.len())).map(claim).collect();
    for item in items {
        claims[item.kind.number()].held_bytes += item.bytes as u64;
    }
    claims
}

/// By the number of each kind. `items` are sorted by kind, and then most recent first.
fn cutoffs(mut items: &[Counted], shares: &[u64]) -> Vec<u64> {
    let mut cutoffs = Vec::with_capacity(shares.len());
    for (number, &share) in shares.iter().enumerate() {
        let (of_kind, later) =
            items.split_at(items.partition_point(|item| item.kind.number() == number));
        cutoffs.push(cutoff(of_kind, share));
        items = later;
    }
    cutoffs
}

/// The earliest last access with which an item is within the most recent `bytes`.
fn cutoff(most_recent_first: &[Counted], bytes: u64) -> u64 {
    debug_assert!(most_recent_first.is_sorted_by_key(|item| Reverse(item.last_access)));
    if bytes == 0 {
        return NONE_IS_SPARED;
    }
    let mut room = bytes as f64;
    let first_left_out = most_recent_first.iter().find(|item| {
        room -= item.bytes;
        room < 0.0
    });
    first_left_out.map_or(0, |item| item.last_access + 1)
}
