//! Flushing: dropping all of a tenant's items, now or later, or those under one prefix.

use super::shared::Cache;
use super::tenant::Tenant;
use crate::time::Now;

impl Cache {
    /// Makes all of a tenant's items invisible at once. The cleaner then takes them off its
    /// account.
    pub fn flush(&self, tenant: &Tenant) {
        tenant.flush_marks().flush_now(tenant.clock());
        if tenant.items() > 0 {
            let partitions = tenant.classes().map(|class| {
                // The lane and the bit are the same for every writer.
                let route = self.store.geometry().route(0, tenant.slot, class);
                (route.lane, route.owner_bit)
            });
            self.flushed_lanes.note(partitions);
        }
    }

    /// Flushes at a Unix second; now, if that is not in the future. Replaces an earlier delayed
    /// flush, unless that is already due.
    pub fn flush_at(&self, tenant: &Tenant, second: u32, now: Now) {
        self.flush_if_due(tenant, now.second());
        tenant.flush_marks().schedule(second);
        self.flush_if_due(tenant, now.second());
    }

    /// A delayed flush has no timer. Each request calls this before it looks at an item, and the
    /// keeper calls it once a second.
    #[inline]
    pub fn flush_if_due(&self, tenant: &Tenant, second: u32) {
        if let Some(due) = tenant.pending_flush()
            && due <= second
        {
            self.flush(tenant);
            tenant.flush_marks().finish_pending(due);
        }
    }

    /// Removes a tenant's keys that start with `prefix`, and returns how many were live. Takes time
    /// in proportion to the whole cache.
    pub fn flush_prefix(&self, tenant: &Tenant, prefix: &[u8], now: Now) -> u64 {
        let _serial = self.membership.lock();
        if !self.directory().has(tenant) {
            return 0;
        }
        // Only the hashes of parked keys are known, so all of them go. Loading and parking wait for
        // `membership`, so none slips past.
        tenant.parked.clear();
        let mut live = 0;
        self.remove_where(|item| {
            let matches = item.owner() == tenant.slot && item.key().starts_with(prefix);
            if matches && tenant.is_valid(item, now.second()) {
                live += 1;
            }
            matches
        });
        live
    }
}
