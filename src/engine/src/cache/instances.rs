//! Which tenants have an *instance* of their policy, which takes about 64 KiB even for a tiny tenant.
//!
//! A tenant gets one when it is large, or when it first has to evict. With thousands of tenants
//! that could take all the memory, and all at once. So instances start at a bounded pace, and
//! unless there is room for all, those of small tenants share a bounded part of the memory. LRU ranks
//! for a tenant that has none.

use std::sync::atomic::Ordering::Relaxed;

use super::directory::{Directory, Member};
use super::shared::{Cache, Instances};
use super::tenant::Tenant;
use crate::time::Now;

/// A tenant is large once its items take this much,
const LARGE_BYTES: u64 = 512 << 10;
/// or this fraction of a small cache.
const LARGE_DIVISOR: u64 = 64;
/// What an instance is taken to need until it has been measured.
const USUAL_INSTANCE_BYTES: u64 = 64 << 10;
/// The log has to give back what these take, about 8 MiB, before more may start.
const STARTS_PER_ROUND: u64 = 128;
/// There is room for all if an instance for each tenant fits in this fraction of the memory.
const ALL_DIVISOR: u64 = 2;
/// If not, small tenants' instances may take this fraction, if they have chosen a policy.
const CHOSEN_DIVISOR: u64 = 4;
/// Otherwise this one. Beyond it, the memory saves more misses if it holds items.
const UNCHOSEN_DIVISOR: u64 = 32;
/// In any case they may take this much.
const LEAST_ALLOWANCE_BYTES: u64 = 2 << 20;
/// Instances grow after their start, so they are stopped only this far beyond the allowance.
const TOLERANCE: f64 = 1.25;

/// A policy may use this fraction of what its tenant holds or is meant to.
const POLICY_MEMORY_DIVISOR: u64 = 8;
const MOST_POLICY_BYTES: u64 = 1 << 30;
/// A small tenant's policy may use half an even share of the cache instead, within these bounds.
const LEAST_SMALL_POLICY_BYTES: u64 = 192 << 10;
const MOST_SMALL_POLICY_BYTES: u64 = 2 << 20;

impl Cache {
    /// Whether a tenant's policy may be started before it has to evict.
    pub fn is_worth_a_policy(&self, tenant: &Tenant) -> bool {
        tenant.policy.is_started() || (self.settings.evictions && self.largeness(tenant) >= 1.0)
    }

    /// Call before the policy is called. If it has no instance and may have one, that counts as
    /// started.
    pub fn admit_policy(&self, member: &Member) -> bool {
        if member.tenant.policy.is_started() || !self.settings.charge_overhead {
            return true;
        }
        let Instances {
            starts_in_round,
            of_small_tenants_bytes,
        } = &self.instances;
        let is_small = self.largeness(&member.tenant) < 1.0;
        let has_no_room =
            is_small && of_small_tenants_bytes.load(Relaxed) >= self.allowance(member);
        if has_no_room || starts_in_round.load(Relaxed) >= STARTS_PER_ROUND {
            return false;
        }
        starts_in_round.fetch_add(1, Relaxed);
        if is_small {
            of_small_tenants_bytes.fetch_add(USUAL_INSTANCE_BYTES, Relaxed);
        }
        true
    }

    /// Call once a round. Stops the instances of tenants that have been emptied, or have shrunk.
    pub fn tend_policies(&self, directory: &Directory, now: Now) {
        let members = directory.members();
        let mut started: Vec<_> = members
            .filter(|member| member.tenant.policy.is_started())
            .collect();
        started.sort_by_key(|member| !member.spec.has_chosen_policy());
        let mut small_bytes = 0;
        for member in started {
            let tenant = &member.tenant;
            let largeness = self.largeness(tenant);
            // One that is nearly large would soon start again, and have forgotten all.
            let is_too_dear = self.settings.charge_overhead
                && largeness < 0.5
                && small_bytes as f64 > self.allowance(member) as f64 * TOLERANCE;
            let memory_bytes = self.policy_memory(tenant, directory.count());
            let bytes = tenant.with_policy(now, memory_bytes, |policy| {
                if tenant.items() == 0 || is_too_dear {
                    policy.stop();
                }
                policy.stop_if_oversized();
                policy.resident_bytes()
            });
            if largeness < 1.0 {
                small_bytes += bytes;
            }
        }
        self.instances
            .of_small_tenants_bytes
            .store(small_bytes, Relaxed);
        self.instances.starts_in_round.store(0, Relaxed);
    }

    /// The bytes that a tenant's policy may use. `tenants` is how many the cache has.
    pub fn policy_memory(&self, tenant: &Tenant, tenants: usize) -> u64 {
        let scale = self.settings.size_scale;
        let half_a_share = self.memory() * scale / (2 * tenants as u64);
        let least = half_a_share.clamp(LEAST_SMALL_POLICY_BYTES, MOST_SMALL_POLICY_BYTES);
        let tenant_bytes = tenant.bytes().max(tenant.target()) * scale;
        (tenant_bytes / POLICY_MEMORY_DIVISOR).clamp(least, MOST_POLICY_BYTES)
    }

    /// 1 for a tenant that is just large.
    fn largeness(&self, tenant: &Tenant) -> f64 {
        let scale = self.settings.size_scale;
        let large_bytes = LARGE_BYTES.min(self.memory() * scale / LARGE_DIVISOR);
        (tenant.item_bytes() * scale) as f64 / large_bytes.max(1) as f64
    }

    /// What all small tenants' instances may take, for this one's to be among them.
    fn allowance(&self, member: &Member) -> u64 {
        let all_bytes = self.directory().count() as u64 * USUAL_INSTANCE_BYTES;
        if all_bytes <= self.memory() / ALL_DIVISOR {
            return u64::MAX;
        }
        let divisor = if member.spec.has_chosen_policy() {
            CHOSEN_DIVISOR
        } else {
            UNCHOSEN_DIVISOR
        };
        (self.memory() / divisor).max(LEAST_ALLOWANCE_BYTES)
    }
}
