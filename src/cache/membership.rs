//! Adding, changing, flushing and removing tenants while serving.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use hashbrown::HashMap;

use super::{Cache, DEFAULT_TENANT, Directory, MAX_TENANTS, Member, Scope, Tenant, TenantSpec};
use crate::storage::{Item, Reader};
use crate::time::Now;

impl Cache {
    /// Makes the tenants exactly these, which must include the default one. Items of those that stay are kept, unless
    /// their keys now lead to another tenant: they would come back stale if that changed again.
    pub fn set_tenants(&self, specs: Vec<TenantSpec>, now: Now) {
        assert!(specs.len() <= MAX_TENANTS);
        let _serial = self.membership.lock();
        let before = self.directory();
        let mut specs: HashMap<String, TenantSpec> = specs
            .into_iter()
            .map(|spec| (spec.name.clone(), spec))
            .collect();
        // One that moves between the shared listener and its own becomes a new tenant, so that nothing crosses over.
        let stays = |member: &Member| {
            specs
                .get(&member.spec.name)
                .is_some_and(|spec| spec.is_shared() == member.spec.is_shared())
        };
        if !before.members().all(stays) {
            self.remove_all_but(&before, stays, now);
        }

        let current = self.directory();
        let mut slots = current.slots.clone();
        let grant = current.version + 1;
        let mut suspects = Vec::new();
        for member in slots.iter_mut().flatten() {
            let Some(spec) = specs.remove(&member.spec.name) else {
                continue;
            };
            if spec.prefix != member.spec.prefix {
                suspects.push(member.tenant.slot);
                suspects.extend(loses_keys_to(&current, &spec));
            }
            self.change(member, spec, grant, now);
        }
        let mut added: Vec<TenantSpec> = specs.into_values().collect();
        added.sort_by(|a, b| {
            (a.name != DEFAULT_TENANT, &a.name).cmp(&(b.name != DEFAULT_TENANT, &b.name))
        });
        let mut slot = 0;
        for spec in added {
            while slots.get(slot).is_some_and(Option::is_some) {
                slot += 1;
            }
            slots.resize(slots.len().max(slot + 1), None);
            suspects.extend(loses_keys_to(&current, &spec));
            let tenant = Arc::new(Tenant::new(self, slot as u16, &spec, now));
            slots[slot] = Some(Member {
                tenant,
                spec: Arc::new(spec),
                grant,
                slot: slot as u16,
            });
        }
        for member in slots.iter().flatten() {
            member.tenant.set_code_bytes(member.spec.code_bytes);
            let most = member.spec.max.map_or(u64::MAX, |max| max / 2);
            member
                .tenant
                .set_most_overhead(if self.settings.charge_overhead {
                    most
                } else {
                    0
                });
        }
        let after = self.directory.publish(slots);
        after
            .members()
            .for_each(|member| self.note_if_crowded(member));
        self.purge_strays(&after, &suspects);
    }

    fn remove_all_but(&self, before: &Directory, stays: impl Fn(&Member) -> bool, now: Now) {
        let (mut slots, mut leaving) = (before.slots.clone(), Vec::new());
        for member in slots.iter_mut().flatten().filter(|member| !stays(member)) {
            member.grant = 0;
            leaving.push(member.tenant.slot);
        }
        self.purge_strays(&self.directory.publish(slots.clone()), &leaving);
        for slot in leaving {
            if let Some(member) = slots[usize::from(slot)].take() {
                member.tenant.with_policy(now, 0, |policy| policy.stop());
            }
        }
        self.directory.publish(slots);
        // A cleaning pass that still knows the old owner of a slot must end before the slot is used again.
        self.store.synchronize();
    }

    fn change(&self, member: &mut Member, spec: TenantSpec, grant: u64, now: Now) {
        let tenant = &member.tenant;
        if spec.access != member.spec.access {
            member.grant = grant;
        }
        if spec.reserved != member.spec.reserved {
            tenant.set_target(tenant.target().max(spec.reserved), spec.reserved);
        }
        if !Arc::ptr_eq(&spec.policy, &member.spec.policy) {
            tenant.policy.swap(spec.policy.clone());
            tenant.with_policy(now, 0, |_| ());
            // Generations are stored in four bits. Old ones are wiped before their numbers come round again.
            let generation = tenant.policy.generation();
            if generation.is_multiple_of(8) && tenant.items() > 0 {
                self.remove_where(|item| {
                    if item.owner() == tenant.slot && item.generation() != generation {
                        item.set_state(generation, 0);
                    }
                    false
                });
            }
        }
        member.spec = Arc::new(spec);
    }

    /// Removes the items of these tenants that no request can reach any more.
    fn purge_strays(&self, directory: &Directory, slots: &[u16]) {
        if slots.is_empty() {
            return;
        }
        self.store.synchronize();
        let members = || slots.iter().filter_map(|&slot| directory.owner(slot));
        members().for_each(|member| member.tenant.parked.clear());
        if members().any(|member| member.tenant.items() > 0) {
            let mut suspect = vec![false; MAX_TENANTS];
            slots
                .iter()
                .for_each(|&slot| suspect[usize::from(slot)] = true);
            self.remove_where(|item| {
                suspect[usize::from(item.owner())]
                    && directory
                        .owner(item.owner())
                        .is_some_and(|member| !directory.belongs(member, item.key()))
            });
        }
    }

    /// Walks the whole index, a slice at a time, and returns the number of items removed.
    pub(super) fn remove_where(&self, mut doomed: impl FnMut(Item) -> bool) -> u64 {
        let (mut reader, mut removed) = (Reader::new(self.store.clone()), 0);
        for slice in 0..self.store.slices() {
            let pin = reader.pin();
            let (mut locked, items) = pin.slice(slice);
            let directory = self.directory();
            for item in items.into_iter().filter(|item| doomed(*item)) {
                if let Some(member) = directory.owner(item.owner())
                    && locked.remove(pin.key_of(item).hash(), item)
                {
                    self.discharge(&member.tenant, item);
                    removed += 1;
                }
            }
        }
        removed
    }

    /// Removes a tenant's keys that start with `prefix`, and returns how many. Takes time in proportion to the cache.
    pub fn flush_prefix(&self, tenant: &Tenant, prefix: &[u8], now: Now) -> u64 {
        let _serial = self.membership.lock();
        if !self.directory().has(tenant) {
            return 0;
        }
        // Only the hashes of parked keys are known. Loading and parking wait for `membership`, so none slips past.
        tenant.parked.clear();
        let mut live = 0;
        self.remove_where(|item| {
            let doomed = item.owner() == tenant.slot && item.key().starts_with(prefix);
            live += u64::from(doomed && tenant.is_live(item, now.second()));
            doomed
        });
        live
    }

    /// Makes all of a tenant's items invisible at once. The cleaner then takes them off its account.
    pub fn flush(&self, tenant: &Tenant) {
        // An append or increment that saw the old mark has taken its tick by the second round, and so falls too.
        for _ in 0..2 {
            tenant
                .gate
                .flushed
                .fetch_max(tenant.clock.ticks.load(SeqCst), SeqCst);
        }
        if tenant.items() > 0 {
            for route in tenant
                .classes()
                .map(|class| self.store.geometry().route(0, tenant.slot, class))
            {
                self.flushed_lanes[route.lane].fetch_or(route.owner_bit, SeqCst);
            }
            self.flushed.store(true, SeqCst);
        }
    }

    /// Flushes at a Unix second; now, if that is not in the future. Replaces an earlier delayed flush.
    pub fn flush_at(&self, tenant: &Tenant, second: u32, now: Now) {
        self.flush_if_due(tenant, now.second());
        tenant.gate.flush_at.store(second.max(1), SeqCst);
        self.flush_if_due(tenant, now.second());
    }

    #[inline]
    pub fn flush_if_due(&self, tenant: &Tenant, second: u32) {
        if let Some(due) = tenant.pending_flush().filter(|&due| due <= second) {
            self.flush(tenant);
            let _ = tenant
                .gate
                .flush_at
                .compare_exchange(due, 0, SeqCst, SeqCst);
        }
    }

    /// Has the cleaner look at a tenant that is near its `max`.
    #[inline]
    pub fn note_if_crowded(&self, member: &Member) {
        let Some(max) = member.spec.max else { return };
        let tenant = &member.tenant;
        let bytes = tenant.bytes();
        // With no items left to evict, the waiting write has to fail by itself.
        let blocks_a_write = bytes + tenant.line.wanted_bytes() > max && tenant.items() > 0;
        if bytes > member.spec.near_max(max, false).0 || blocks_a_write {
            self.note_crowded(tenant);
        }
    }

    pub(super) fn note_crowded(&self, tenant: &Tenant) {
        if !tenant.crowded.load(SeqCst) && !tenant.crowded.swap(true, SeqCst) {
            self.crowded.push(tenant.slot);
        }
    }
}

/// The tenant that has so far got the keys with this spec's prefix.
fn loses_keys_to(directory: &Directory, spec: &TenantSpec) -> Option<u16> {
    directory
        .route(Scope::Shared, spec.prefix.as_ref()?)
        .map(|member| member.tenant.slot)
}
