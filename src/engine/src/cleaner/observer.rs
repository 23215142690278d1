//! Delivers sampled requests to the policies that ask for them, and chooses the rate of sampling.
//!
//! Keys are sampled by their hash, so a policy sees all requests for some keys and none for others.

use std::ops::RangeInclusive;

use crate::cache::{Access, AccessKind, Cache, Member, SampleRate, Tenant, sample_threshold};
use crate::ranking::{Accesses, RankerGuard, SeenAccess, batch_rows};
use crate::time::Now;

/// The sample covers about one of a tenant's items for each so many of its bytes,
const BYTES_PER_SAMPLED_ITEM: u64 = 8192;
/// within these bounds.
const SAMPLED_ITEMS: RangeInclusive<u64> = 64..=8192;
/// A tenant that is still filling up is taken to hold at least its target, divided by this.
const TARGET_DIVISOR: u64 = 4;

#[derive(Default)]
pub struct Observer {
    /// By slot.
    rates: Vec<SampleRate>,
}

impl Observer {
    /// Takes one tenant's samples, and returns the threshold of hashes below which it wants more.
    /// `tenants` is how many the cache has.
    pub fn deliver(
        &mut self,
        cache: &Cache,
        member: &Member,
        tenants: usize,
        accesses: &[Access],
        now: Now,
    ) -> u64 {
        let tenant = &member.tenant;
        let scale = cache.settings.size_scale;
        let bytes = tenant.item_bytes() * scale;
        if !member.spec.policy.wants().samples {
            return 0;
        }
        let rate = self.rate(cache, tenant, bytes);
        let threshold = sample_threshold(rate);
        if accesses.is_empty() || !cache.is_worth_a_policy(tenant) {
            return threshold;
        }

        let delivery = Delivery {
            accesses,
            rate,
            threshold,
            batch_rows: batch_rows(bytes),
            scale,
            now,
        };
        tenant.with_policy(now, cache.policy_memory(tenant, tenants), |policy| {
            if !policy.is_ready() || !cache.admit_policy(member) {
                return;
            }
            for class in tenant.classes() {
                if tenant.partition(class).items() > 0 {
                    delivery.show(policy, tenant, class);
                }
            }
        });
        threshold
    }

    /// The share of its keys to sample, for a tenant whose policy is told that it holds `bytes`.
    fn rate(&mut self, cache: &Cache, tenant: &Tenant, bytes: u64) -> f64 {
        let slot = usize::from(tenant.slot);
        if self.rates.len() <= slot {
            self.rates.resize(slot + 1, SampleRate::default());
        }
        let least_bytes = tenant.target() * cache.settings.size_scale / TARGET_DIVISOR;
        let wanted_items = (bytes.max(least_bytes) / BYTES_PER_SAMPLED_ITEM)
            .clamp(*SAMPLED_ITEMS.start(), *SAMPLED_ITEMS.end());
        self.rates[slot].adjust(
            wanted_items as f64,
            tenant.items() as f64,
            tenant,
            &cache.settings.tuning,
        )
    }
}

/// One tenant's samples, on their way to its policy.
struct Delivery<'a> {
    /// These include the arbiter's samples, whose hashes may be above `threshold`.
    accesses: &'a [Access],
    rate: f64,
    threshold: u64,
    batch_rows: usize,
    /// See `Settings::size_scale`.
    scale: u64,
    now: Now,
}

impl Delivery<'_> {
    /// Shows the policy, in batches, the samples that concern one class.
    fn show(&self, policy: &mut RankerGuard, tenant: &Tenant, class: u8) {
        let partition = tenant.describe(class, tenant.ticks(), self.now, self.scale);
        let mut batch = Accesses::empty(self.rate);
        let wants_families = policy.wants().families;
        let wants_marks = policy.wants().marks;

        for access in self.accesses {
            if access.hash >= self.threshold {
                continue;
            }
            let Some(kind) = kind_seen_by(class, access) else {
                continue;
            };
            let size = access.size.saturating_mul(self.scale as u32);
            batch.push(access.hash, access.tick, kind, size, access.cost);
            if wants_families {
                batch.labels.families.push(access.family.0.into());
            }
            if wants_marks {
                batch.labels.push_marks(access.is_refill, false);
            }
            if batch.time.len() == self.batch_rows {
                policy.observe(partition, &batch);
                batch = Accesses::empty(self.rate);
            }
        }
        if !batch.time.is_empty() {
            policy.observe(partition, &batch);
        }
    }
}

/// A class sees its own hits and writes, and all of the tenant's misses and deletes.
#[inline]
fn kind_seen_by(class: u8, access: &Access) -> Option<SeenAccess> {
    match access.kind {
        AccessKind::Hit if access.class == class => Some(SeenAccess::Hit),
        AccessKind::Write if access.class == class => Some(SeenAccess::Write),
        AccessKind::Miss => Some(SeenAccess::Miss),
        AccessKind::Delete => Some(SeenAccess::Delete),
        _ => None,
    }
}
