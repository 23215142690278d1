//! Takes an item out of the index, and settles its tenant's account.

use tenure_store::{Item, Locked};

use crate::cache::shared::Cache;
use crate::cache::tenant::{Counter, Tenant};

/// Why an item leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// Its room was needed. Use [`Evictions`](super::Evictions), which tells the others too.
    Evicted,
    /// Its policy does not want it, whether or not room is needed.
    Released,
    /// It had expired or been flushed.
    Invalid,
    /// By a client, by the flush of a prefix, or with its tenant.
    Deleted,
    /// A new value has taken its place, or should have.
    Replaced,
    /// Its key leads to another tenant now.
    Moved,
    /// It has a copy in a dump.
    Parked,
    /// It has gone unused for long, and has a copy on flash.
    Idle,
}

impl Cache {
    /// `locked` is the shard of `hash`. False if the item has gone already, in which case whoever
    /// removed it has seen to the rest.
    #[inline]
    pub(crate) fn remove<'p>(
        &self,
        locked: &mut Locked<'p>,
        tenant: &Tenant,
        hash: u64,
        item: Item<'p>,
        cause: Cause,
    ) -> bool {
        let is_removed = locked.remove(hash, item);
        if is_removed {
            self.settle(tenant, item, cause);
            if !matches!(cause, Cause::Evicted | Cause::Idle) {
                self.drop_record_of(item);
            }
        }
        is_removed
    }

    /// For an item that the index no longer leads to. Call under its shard's lock.
    #[inline]
    pub(in crate::cache) fn settle(&self, tenant: &Tenant, item: Item, cause: Cause) {
        debug_assert_eq!(item.owner(), tenant.slot);
        debug_assert!(item.record().is_dead());
        tenant.debit(item.class(), self.charge(item.log_bytes()), 1);
        tenant.compression.uncount(item);
        match cause {
            Cause::Released => tenant.counters.add(Counter::Released, 1),
            Cause::Invalid => {
                tenant.counters.add(Counter::Reclaimed, 1);
                if !item.history(tenant.ticks()).was_read() {
                    tenant.counters.add(Counter::ReclaimedUnread, 1);
                }
            }
            Cause::Evicted
            | Cause::Deleted
            | Cause::Replaced
            | Cause::Moved
            | Cause::Parked
            | Cause::Idle => {}
        }
    }

    /// Call under the lock of `membership`.
    pub(in crate::cache) fn remove_where(
        &self,
        cause: Cause,
        mut should_remove: impl FnMut(Item) -> bool,
    ) {
        let directory = self.directory();
        self.for_each_locked_item(|pin, locked, item| {
            if should_remove(item)
                && let Some(member) = directory.owner(item.owner())
            {
                self.remove(locked, &member.tenant, pin.key_of(item).hash(), item, cause);
            }
        });
    }
}
