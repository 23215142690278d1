//! The slow work: handing samples to the curves and the policies, and once a second, running the arbiter.

use std::sync::Arc;

use crate::arbiter::{self, Arbiter};
use crate::cache::{Access, Cache, Directory, Member, Partition, UNPLANNED};
use crate::cleaner::Observer;
use crate::time::Now;

pub struct Keeper {
    cache: Arc<Cache>,
    pub arbiter: Arbiter,
    observer: Observer,
    accesses: Vec<Access>,
    /// By slot, each tenant's clock at the last tick.
    ticks: Vec<u64>,
    last_tick: Now,
}

impl Keeper {
    pub fn new(cache: Arc<Cache>, settings: arbiter::Settings, now: Now) -> Self {
        let arbiter = Arbiter::new(cache.clone(), settings, now);
        Self {
            cache,
            arbiter,
            observer: Observer::default(),
            accesses: Vec::new(),
            ticks: Vec::new(),
            last_tick: now,
        }
    }

    /// Delivers the samples that have queued up.
    pub fn drain(&mut self, now: Now) {
        let (directory, mut accesses) =
            (self.cache.directory(), std::mem::take(&mut self.accesses));
        self.cache.tap.drain(&mut accesses);
        accesses.sort_by_key(|access| access.slot);
        for own in accesses.chunk_by(|a, b| a.slot == b.slot) {
            directory
                .owner(own[0].slot)
                .inspect(|member| self.deliver(&directory, member, own, now));
        }
        // A tenant that has just got its first items should not go the rest of the second without a target.
        let unplanned = |access: &Access| {
            directory
                .owner(access.slot)
                .is_some_and(|Member { tenant, .. }| {
                    let fresh = |partition: &Partition| {
                        partition.items() > 0 && partition.target() == UNPLANNED
                    };
                    tenant.target() == 0
                        && tenant.classes().any(|class| fresh(tenant.partition(class)))
                })
        };
        if self.cache.settings.real_time
            && accesses
                .chunk_by(|a, b| a.slot == b.slot)
                .any(|own| unplanned(&own[0]))
        {
            self.replan(now);
        }
        self.accesses = accesses;
        if self.arbiter.is_outrun(now) {
            self.arbiter.study(&directory, now);
        }
    }

    fn deliver(&mut self, directory: &Directory, member: &Member, accesses: &[Access], now: Now) {
        let for_curve = self.arbiter.record(member, directory.count(), accesses);
        let for_policy =
            self.observer
                .deliver(&self.cache, member, directory.count(), accesses, now);
        if member.tenant.tap_threshold() != for_curve.max(for_policy) {
            member.tenant.set_tap_threshold(for_curve.max(for_policy));
        }
    }

    /// Notes that all requests so far came by the end of this Unix second.
    pub fn close_second(&self, second: u32) {
        for Member { tenant, .. } in self.cache.directory().members() {
            tenant.close_second(second);
        }
    }

    /// Sets the targets anew, after a change to the tenants or the arbiter.
    pub fn replan(&mut self, now: Now) {
        self.arbiter.replan(&self.cache.directory(), now);
    }

    /// Call about once a second.
    pub fn tick(&mut self, now: Now) {
        self.drain(now);
        let (cache, directory) = (self.cache.clone(), self.cache.directory());
        let seconds = now
            .since(std::mem::replace(&mut self.last_tick, now))
            .as_secs_f64()
            .max(0.01);
        for member in directory.members() {
            let (tenant, slot) = (&member.tenant, usize::from(member.tenant.slot));
            self.ticks.resize(self.ticks.len().max(slot + 1), 0);
            let before = std::mem::replace(&mut self.ticks[slot], tenant.ticks());
            let (old, new) = (
                tenant.ticks_per_second(),
                tenant.ticks().saturating_sub(before) as f64 / seconds,
            );
            tenant.set_pace(
                if old == 0.0 {
                    new
                } else {
                    old + (new - old) * 0.3
                },
                directory.count(),
                cache.settings.real_time,
            );
            tenant.fade_hot_keys();
            cache.flush_if_due(tenant, now.second());
            if tenant.policy.is_started() {
                tenant.with_policy(
                    now,
                    cache.policy_memory(tenant, directory.count()),
                    |policy| policy.shed_if_oversized(),
                );
            }
        }
        self.arbiter.round(&directory, now);
        for member in directory.members() {
            self.deliver(&directory, member, &[], now);
            cache.note_if_crowded(member);
        }
        cache.store.shrink_sparse_shards();
        cache.fit_log();
    }
}
