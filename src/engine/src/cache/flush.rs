//! Flushing: dropping all that a connection can reach, now or later, or the keys under one prefix.
//!
//! A delayed flush is kept by the *principal* of its scope: a private tenant for itself, and the
//! default one for the whole shared listener. So it also covers tenants that are added meanwhile.
//!
//! It has no timer. Each request calls [`Cache::flush_if_due`] before it looks at an item, and the
//! keeper calls it once a second.

use super::directory::DEFAULT_SLOT;
use super::removal::Cause;
use super::shared::Cache;
use super::tenant::Tenant;
use crate::time::Now;

impl Cache {
    /// Makes all of one tenant's items invisible at once. The cleaner then takes them off its
    /// account.
    pub fn flush(&self, tenant: &Tenant) {
        self.flush_both_tiers(tenant, None, || self.flush_memory(tenant));
    }

    fn flush_memory(&self, tenant: &Tenant) {
        tenant.past.note_flush(self.history.second());
        tenant.flush_marks().flush_now(tenant.clock());
        tenant.compression.dictionaries.begin_era();
        // Its items on disk would keep their dictionaries.
        tenant.parked.clear();
        if tenant.items() > 0 {
            let partitions = tenant.classes().map(|class| {
                // The lane and the bit are the same for every writer.
                let route = self.store.geometry().route(0, tenant.slot, class);
                (route.lane, route.owner_bit)
            });
            self.flushed_lanes.note(partitions);
        }
    }

    /// Flushes a principal's scope at a Unix second; now, if that is not in the future. Replaces an
    /// earlier delayed flush, unless that is already due.
    pub fn flush_at(&self, principal: &Tenant, second: u32, now: Now) {
        let _turn = self.flush_schedule.take_turn();
        self.run_due_flushes(now.second());
        if second <= now.second() {
            principal.flush_marks().set_pending(None);
            self.flush_scope_of(principal);
        } else {
            principal.flush_marks().set_pending(Some(second));
            self.flush_schedule.bring_forward(second);
        }
    }

    /// When this returns, every flush that is due by this Unix second is over.
    #[inline]
    pub fn flush_if_due(&self, second: u32) {
        if self.flush_schedule.has_due(second) {
            let _turn = self.flush_schedule.take_turn();
            self.run_due_flushes(second);
        }
    }

    /// Call in a turn.
    #[cold]
    fn run_due_flushes(&self, second: u32) {
        if !self.flush_schedule.has_due(second) {
            return;
        }
        let mut next = None;
        for member in self.directory().members() {
            let marks = member.tenant.flush_marks();
            match marks.pending() {
                Some(due) if due <= second => {
                    self.flush_scope_of(&member.tenant);
                    marks.set_pending(None);
                }
                pending => next = next.into_iter().chain(pending).min(),
            }
        }
        // Last, since requests go ahead as soon as they see it.
        self.flush_schedule.set_next(next);
    }

    fn flush_scope_of(&self, principal: &Tenant) {
        if principal.slot != DEFAULT_SLOT {
            return self.flush(principal);
        }
        // A tenant that is added meanwhile may take items from one that has not been flushed yet.
        loop {
            let directory = self.directory();
            let shared = || {
                directory
                    .slots
                    .iter()
                    .flatten()
                    .filter(|member| member.spec.is_shared())
            };
            if shared().any(|member| member.spec.ignores_shared_flush) {
                let flushed = shared().filter(|member| !member.spec.ignores_shared_flush);
                flushed.for_each(|member| self.flush(&member.tenant));
            } else {
                self.flush_shared_in_both_tiers(&directory, |tenant| self.flush_memory(tenant));
            }
            if self.directory().version == directory.version {
                return;
            }
        }
    }

    /// Removes a tenant's keys that start with `prefix`, and returns how many were live in memory.
    /// Takes time in proportion to the whole cache.
    pub fn flush_prefix(&self, tenant: &Tenant, prefix: &[u8], now: Now) -> u64 {
        let _serial = self.membership.lock();
        if !self.directory().has(tenant) {
            return 0;
        }
        // Only the hashes of parked keys are known, so all of them go. Loading and parking wait for
        // `membership`, so none slips past.
        tenant.parked.clear();
        tenant.past.note_flush(self.history.second());
        let mut live = 0;
        self.flush_both_tiers(tenant, Some(prefix), || {
            self.remove_where(Cause::Flushed, |item| {
                let matches = item.owner() == tenant.slot && item.key().starts_with(prefix);
                if matches && tenant.is_valid(item, now.second()) {
                    live += 1;
                }
                matches
            });
        });
        tenant.compression.dictionaries.begin_era();
        live
    }
}
