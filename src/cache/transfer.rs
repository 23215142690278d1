//! Taking items out of the cache whole and putting them back, for a restart or a spell on disk.

use super::session::Entry;
use super::{Cache, Member, Refusal, Session, Tenant};
use crate::storage::{Header, Item, Reader};
use crate::time::Now;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SavedItem {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    pub header: Header,
}

impl SavedItem {
    /// State words are left behind, since the instance that could read them will have gone.
    pub fn copy_from(&mut self, item: Item, tenant: &Tenant) {
        item.key().clone_into(&mut self.key);
        self.value.clear();
        item.append_value_to(&mut self.value);
        self.header = Header {
            state: 0,
            generation: 0,
            ..item.header(tenant.ticks())
        };
    }
}

impl Cache {
    /// Offers `take` copies of a tenant's items in one slice of the index. Those that it accepts count as parked.
    pub fn park_slice(
        &self,
        tenant: &Tenant,
        slice: usize,
        now: Now,
        mut take: impl FnMut(&SavedItem) -> bool,
    ) {
        let _serial = self.membership.lock();
        if !self.directory().has(tenant) {
            return;
        }
        let (mut reader, mut saved) = (Reader::new(self.store.clone()), SavedItem::default());
        let pin = reader.pin();
        let items = pin.slice(slice).1;
        for item in items
            .into_iter()
            .filter(|&item| item.owner() == tenant.slot && tenant.is_live(item, now.second()))
        {
            let hash = pin.key_of(item).hash();
            let _locked = pin.lock(hash);
            saved.copy_from(item, tenant);
            if !item.record().is_dead()
                && !tenant.parked.holds(hash, saved.header.history.written)
                && take(&saved)
            {
                tenant.parked.insert(hash, saved.header.history.written);
            }
        }
    }

    /// Frees the memory of a tenant's parked items, once their copies are safe.
    pub fn release_parked(&self, tenant: &Tenant) {
        let _serial = self.membership.lock();
        let is_parked = |item: Item| {
            tenant.parked.holds(
                self.store.key(tenant.slot, item.key()).hash(),
                item.written(tenant.ticks()),
            )
        };
        self.remove_where(|item| item.owner() == tenant.slot && is_parked(item));
    }

    /// Runs `unpark` calls while no prefix is being flushed and no tenant changed.
    pub fn while_settled<R>(&self, work: impl FnOnce() -> R) -> R {
        let _serial = self.membership.lock();
        work()
    }
}

impl<'p> Session<'p> {
    /// Puts back an item of an earlier run. Says whether it was still good.
    pub fn restore(&mut self, member: &'p Member, saved: &SavedItem) -> Result<bool, Refusal> {
        self.put_back(member, saved, false)
    }

    /// Puts back a parked item, unless its key has been changed since.
    pub fn unpark(&mut self, member: &'p Member, saved: &SavedItem) -> Result<bool, Refusal> {
        self.put_back(member, saved, true)
    }

    fn put_back(
        &mut self,
        member: &'p Member,
        saved: &SavedItem,
        parked: bool,
    ) -> Result<bool, Refusal> {
        let (key, tenant) = (self.key_in(member, &saved.key), &member.tenant);
        let (hash, written) = (key.stored.hash(), saved.header.history.written);
        self.cache.flush_if_due(tenant, self.second);
        let locked = self.pin.lock(hash);
        if parked && !tenant.parked.holds(hash, written)
            || locked.get(&key.stored).is_some()
            || !tenant.is_current(saved.header.expires, || written, self.second)
            || !self.directory.belongs(member, &saved.key)
        {
            return Ok(false);
        }
        let class = member
            .spec
            .class_of(&saved.key, || tenant.costs.or_mean(saved.header.cost));
        let header = Header {
            class,
            generation: tenant.policy.generation(),
            ..saved.header
        };
        let mut entry = Entry {
            locked,
            live: None,
            tick: written,
        };
        self.put(&key, &mut entry, &header, &saved.value)?;
        tenant.parked.take(hash);
        Ok(true)
    }
}
