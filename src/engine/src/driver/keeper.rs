//! The work that requests leave for later: handing samples to those who learn from them, and once
//! a second, running the arbiter and tidying up.

use std::sync::Arc;

use super::lull::Lull;
use crate::arbiter::{self, Arbitration};
use crate::cache::{Access, Cache, Directory, Member, Tenant, UNPLANNED};
use crate::cleaner::Observer;
use crate::time::Now;

pub struct Keeper {
    cache: Arc<Cache>,
    pub arbiter: Arbitration,
    observer: Observer,
    /// Those of the last drain.
    accesses: Vec<Access>,
    /// When [`round`](Self::round) last ran.
    last_round: Now,
    lull: Lull,
}

impl Keeper {
    pub fn new(cache: Arc<Cache>, settings: arbiter::Settings, now: Now) -> Self {
        let arbiter = Arbitration::new(cache.clone(), settings, now);
        Self {
            cache,
            arbiter,
            observer: Observer::default(),
            accesses: Vec::new(),
            last_round: now,
            lull: Lull::default(),
        }
    }

    /// Delivers the samples that have queued up, and plans anew if that cannot wait.
    pub fn drain(&mut self, now: Now) {
        let directory = self.cache.directory();
        let mut accesses = std::mem::take(&mut self.accesses);
        self.cache.tap.drain(&mut accesses);
        // The sort is stable, so each tenant's samples stay in order.
        accesses.sort_by_key(|access| access.slot);
        for (member, own) in by_tenant(&directory, &accesses) {
            self.deliver(&directory, member, own, now);
        }
        self.accesses = accesses;
        if self.arbiter.is_outrun(now) {
            self.arbiter.study(&directory, now);
        }
    }

    /// Call after a drain, so that a tenant with its first items does not go the rest of the second
    /// without a target.
    pub fn plan_for_newcomers(&mut self, now: Now) {
        let directory = self.cache.directory();
        if by_tenant(&directory, &self.accesses).any(|(member, _)| lacks_a_target(&member.tenant)) {
            self.replan(now);
        }
    }

    /// Hands a tenant's samples to the study of its families, the arbiter and its policy. The last
    /// two answer with the threshold that they want from now on, and the tap must satisfy both.
    fn deliver(&mut self, directory: &Directory, member: &Member, accesses: &[Access], now: Now) {
        let tenants = directory.count();
        self.cache.tend_families(&member.tenant, tenants, now);
        self.cache.tend_shelter(member, tenants, now);
        let for_curve = self.arbiter.record(member, tenants, accesses);
        let for_policy = self
            .observer
            .deliver(&self.cache, member, tenants, accesses, now);
        let threshold = for_curve.max(for_policy);
        if member.tenant.tap_threshold() != threshold {
            member.tenant.set_tap_threshold(threshold);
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

    /// For a driver that calls each second, whether or not requests come. It does a [`round`](Self::round) unless
    /// a lull makes that needless, and says whether there is one.
    pub fn begin_second(&mut self, now: Now) -> bool {
        let directory = self.cache.directory();
        let is_lull = self.lull.observe(&self.cache, &directory, now);
        if is_lull
            && now.second() < self.last_round.second() + Lull::seconds_between_rounds(&directory)
        {
            self.keep_time(now);
        } else {
            self.close_second(now.second() - 1);
            self.round(now);
            self.arbiter.read_curves(&directory, now);
        }
        is_lull
    }

    fn keep_time(&self, now: Now) {
        self.cache.history.set_second(now.second());
        self.cache.flush_if_due(now.second());
    }

    /// One round of upkeep. Call about once a second.
    pub fn round(&mut self, now: Now) {
        self.keep_time(now);
        self.drain(now);
        let directory = self.cache.directory();
        let seconds = now.since(self.last_round).as_secs_f64();
        self.cache.measure_traffic(&directory, seconds);
        self.cache.tend_flash(&directory, seconds);
        self.last_round = now;
        for Member { tenant, .. } in directory.members() {
            tenant.fade_hot_keys(seconds);
        }
        self.cache.tend_policies(&directory, now);
        self.arbiter.round(&directory, now);
        for member in directory.members() {
            // Even a tenant that sent no samples may need a new threshold.
            self.deliver(&directory, member, &[], now);
            self.cache.note_if_crowded(member);
        }
        self.cache.store.shrink_sparse_shards();
        self.cache.fit_log();
    }
}

/// Splits samples that are sorted by slot, and leaves out those whose slot is now empty.
fn by_tenant<'a>(
    directory: &'a Directory,
    accesses: &'a [Access],
) -> impl Iterator<Item = (&'a Member, &'a [Access])> {
    accesses
        .chunk_by(|a, b| a.slot == b.slot)
        .filter_map(|own| Some((directory.owner(own[0].slot)?, own)))
}

/// Whether a tenant has no target, and has items that came after the arbiter last ran.
fn lacks_a_target(tenant: &Tenant) -> bool {
    tenant.target() == 0
        && tenant.classes().any(|class| {
            let partition = tenant.partition(class);
            partition.items() > 0 && partition.target() == UNPLANNED
        })
}
