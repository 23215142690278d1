//! Takes an item out of the index, and settles its tenant's account.

use tenure_store::{Item, Locked};

use super::history::{Fate, Removal};
use crate::cache::shared::Cache;
use crate::cache::tenant::{Counter, Tenant};

/// Why an item leaves.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    /// Its room was needed. Use [`Evictions`](super::Evictions), which tells the others too.
    Evicted { rank: f32, ranked_by: Option<u8> },
    /// Its policy does not want it, whether or not room is needed.
    Released,
    /// It had expired or been flushed.
    Invalid,
    /// By a client, or with its tenant.
    Deleted,
    /// By the flush of a prefix.
    Flushed,
    /// A new value has taken its place, or should have.
    Replaced,
    /// Its key leads to another tenant now.
    Moved,
    /// It has a copy in a dump.
    Parked,
    /// It has a copy on flash, since its room was needed or it had gone unused for long.
    Demoted,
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
            if !matches!(cause, Cause::Evicted { .. } | Cause::Demoted) {
                self.drop_record_of(item);
            }
            if self.history.is_on() {
                self.history.add(hash, self.removal_of(tenant, item, cause));
            }
        }
        is_removed
    }

    #[inline]
    pub(in crate::cache) fn removal_of(
        &self,
        tenant: &Tenant,
        item: Item,
        cause: Cause,
    ) -> Removal {
        let second = self.history.second();
        let fate = match cause {
            Cause::Evicted { rank, ranked_by } => Fate::Evicted { rank, ranked_by },
            Cause::Released => Fate::Released {
                ranked_by: tenant.policy.generation(),
            },
            Cause::Invalid | Cause::Flushed => return end_of_life(tenant, item, cause, second),
            Cause::Deleted => Fate::Deleted,
            Cause::Replaced => Fate::Dropped,
            Cause::Moved | Cause::Parked => Fate::Untold,
            Cause::Demoted => Fate::Demoted {
                expires: item.expires(),
            },
        };
        Removal { fate, second }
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
                if !item.was_read() {
                    tenant.counters.add(Counter::ReclaimedUnread, 1);
                }
            }
            Cause::Evicted { .. }
            | Cause::Deleted
            | Cause::Flushed
            | Cause::Replaced
            | Cause::Moved
            | Cause::Parked
            | Cause::Demoted => {}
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

/// An expiry or a flush, whichever came first. The item may be removed long after.
fn end_of_life(tenant: &Tenant, item: Item, cause: Cause, second: u32) -> Removal {
    let is_flushed =
        cause == Cause::Flushed || !tenant.is_current(0, || item.written(tenant.ticks()), second);
    let flush_second = tenant.past.last_flush_second();
    if is_flushed && !(1..=flush_second).contains(&item.expires()) {
        return Removal {
            fate: Fate::Flushed,
            second: flush_second,
        };
    }
    // A client can write an item whose expiry has passed long ago.
    let second = if item.expires() > 1 {
        item.expires()
    } else {
        second
    };
    Removal {
        fate: Fate::Expired,
        second,
    }
}
