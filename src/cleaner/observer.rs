//! Delivers sampled requests to the policies that ask for them.

use crate::cache::{Access, AccessKind, Cache, Member, sample_threshold};
use crate::policy::{MAX_BATCH, wit};
use crate::time::Now;

/// The sample covers about one of a tenant's items for each so many of its bytes, within these bounds.
const BYTES_PER_SAMPLED_ITEM: u64 = 8192;
const SAMPLED_ITEMS: std::ops::RangeInclusive<u64> = 64..=8192;
const MOST_SAMPLES_PER_SECOND: f64 = 30_000.0;

/// Each tenant's sampling rate, as a number of halvings, by slot.
#[derive(Default)]
pub struct Observer(Vec<u8>);

impl Observer {
    /// Takes one tenant's samples, and returns the threshold below which it wants more.
    pub fn deliver(
        &mut self,
        cache: &Cache,
        member: &Member,
        tenants: usize,
        accesses: &[Access],
        now: Now,
    ) -> u64 {
        let (tenant, scale) = (&member.tenant, cache.settings.size_scale);
        let bytes = tenant.item_bytes() * scale;
        if !member.spec.policy.wants(wit::Inputs::SAMPLES) {
            return 0;
        }
        let wanted = (bytes.max(tenant.target() * scale / 4) / BYTES_PER_SAMPLED_ITEM)
            .clamp(*SAMPLED_ITEMS.start(), *SAMPLED_ITEMS.end());
        let mut ideal = wanted as f64 / tenant.items().max(1) as f64;
        if cache.settings.real_time {
            ideal = ideal.min(
                (MOST_SAMPLES_PER_SECOND / tenant.ticks_per_second().max(1.0))
                    .max(512.0 / tenant.items() as f64),
            );
        }
        let slot = usize::from(tenant.slot);
        self.0.resize(self.0.len().max(slot + 1), 0);
        // A policy loses history when the rate changes, so it changes only when it is well off.
        let (halvings, best) = (&mut self.0[slot], (-ideal.log2()).clamp(0.0, 40.0));
        if best > f64::from(*halvings) + 0.75 || best < f64::from(*halvings) - 1.25 {
            *halvings = best.round() as u8;
        }
        let rate = 0.5f64.powi((*halvings).into());
        let threshold = sample_threshold(rate);
        if accesses.is_empty() || !cache.is_worth_a_policy(tenant) {
            return threshold;
        }
        let rows = ((bytes >> 13) as usize).clamp(64, MAX_BATCH);
        tenant.with_policy(now, cache.policy_memory(tenant, tenants), |policy| {
            for class in tenant
                .classes()
                .filter(|&class| tenant.partition(class).items() > 0)
            {
                let tick = accesses
                    .iter()
                    .map(|access| access.tick)
                    .fold(tenant.ticks(), u64::max);
                let (partition, mut batch) = (
                    tenant.describe(class, tick, now, scale),
                    wit::Accesses::empty(rate),
                );
                for access in accesses.iter().filter(|access| access.hash < threshold) {
                    let kind = match access.kind {
                        AccessKind::Hit if access.class == class => wit::AccessKind::Hit,
                        AccessKind::Write if access.class == class => wit::AccessKind::Write,
                        AccessKind::Miss => wit::AccessKind::Miss,
                        AccessKind::Delete => wit::AccessKind::Delete,
                        _ => continue,
                    };
                    batch.push(
                        access.hash,
                        access.tick,
                        kind,
                        access.size.saturating_mul(scale as u32),
                        access.cost,
                    );
                    if batch.time.len() == rows {
                        policy.observe(
                            partition,
                            &std::mem::replace(&mut batch, wit::Accesses::empty(rate)),
                        );
                    }
                }
                if !batch.time.is_empty() {
                    policy.observe(partition, &batch);
                }
            }
        });
        threshold
    }
}
