//! Adding, changing and removing tenants while serving.
//!
//! Each change publishes a new [`Directory`]. It may leave *strays*: items that no request can
//! reach, because their tenant is going or their keys now lead to another. None may stay, since it
//! would come back stale if the prefixes changed again. Those of a tenant that is removed are
//! dropped, unless it *hands them back*. All others move to their new tenants (`handover`).

use std::sync::Arc;

use hashbrown::HashMap;

use super::directory::{Directory, MAX_TENANTS, Member, REVOKED, Scope};
use super::removal::Cause;
use super::shared::Cache;
use super::spec::{CLASSES, Classes, DEFAULT_TENANT, TenantSpec};
use super::tenant::Tenant;
use crate::time::Now;

/// An item's state word holds only for the generation of the policy that wrote it. Generations are
/// stored in four bits, so old ones are wiped this often, before their numbers come round again.
const GENERATIONS_PER_WIPE: u8 = 8;

type SpecsByName = HashMap<String, TenantSpec>;

/// The next directory, while it is being put together.
struct Draft {
    slots: Vec<Option<Member>>,
    /// For tenants that are new, or whose `access` changes. No earlier directory has used it.
    grant: u64,
    /// The slots of the tenants that may be left with strays.
    may_have_strays: Vec<u16>,
}

impl Cache {
    /// Makes the tenants exactly these, which must include the default one.
    pub fn set_tenants(&self, specs: Vec<TenantSpec>, now: Now) {
        self.set_tenants_keeping(specs, None, now);
    }

    /// Like [`set_tenants`](Self::set_tenants). If `kept` names a tenant of the shared listener
    /// that goes, its items are handed back to the tenants that now get its keys.
    pub fn set_tenants_keeping(&self, specs: Vec<TenantSpec>, kept: Option<&str>, now: Now) {
        assert!(specs.len() <= MAX_TENANTS);
        let _serial = self.membership.lock();
        let mut specs: SpecsByName = specs
            .into_iter()
            .map(|spec| (spec.name.clone(), spec))
            .collect();
        self.drop_tenants(&specs, kept, now);

        let current = self.directory();
        let mut draft = Draft {
            slots: current.slots.clone(),
            grant: current.version + 1,
            may_have_strays: Vec::new(),
        };
        self.change_tenants(&mut draft, &current, &mut specs, now);
        self.add_tenants(&mut draft, &current, specs, now);
        for member in draft.slots.iter().flatten() {
            self.update_overhead(member);
        }

        let after = if draft.may_have_strays.is_empty() {
            self.directory.publish(draft.slots)
        } else {
            self.publish_and_move_strays(draft, now)
        };
        self.subscribe_to_screened_tenants(&after);
        self.tend_flash(&after, 0.0);
        self.compressing
            .set_on(after.members().any(|member| member.spec.compress));
        for member in after.members() {
            let memory = self.memory() * self.settings.size_scale;
            member.tenant.families.fit_room(memory, after.count());
            self.note_if_crowded(member);
        }
    }

    fn subscribe_to_screened_tenants(&self, directory: &Directory) {
        let geometry = self.store.geometry();
        let mut owners_by_lane = vec![0; geometry.lanes];
        for member in directory
            .members()
            .filter(|member| member.spec.screens_items())
        {
            let classes = if member.spec.classes == Classes::Off {
                1
            } else {
                CLASSES
            };
            for class in 0..classes as u8 {
                // The lane and the bit are the same for every writer.
                let route = geometry.route(0, member.slot, class);
                owners_by_lane[route.lane] |= route.owner_bit;
            }
        }
        self.store.subscribe(&owners_by_lane);
    }

    /// Removes the tenants that go with their items. First requests stop reaching them, then their
    /// items go, and last their slots are freed.
    fn drop_tenants(&self, specs: &SpecsByName, kept: Option<&str>, now: Now) {
        let before = self.directory();
        // One that hands its items back keeps its slot meanwhile, so there must be one to spare.
        let going = before.members().filter(|member| !stays(member, specs));
        let has_spare_slots = specs.len() + going.count() <= MAX_TENANTS;
        let is_dropped = |member: &Member| {
            !(stays(member, specs) || (has_spare_slots && hands_back(member, specs, kept)))
        };
        if !before.members().any(is_dropped) {
            return;
        }
        let mut slots = before.slots.clone();
        for member in slots.iter_mut().flatten() {
            if is_dropped(member) {
                self.purge_from_flash(&before, member);
                member.grant = REVOKED;
            }
        }
        let directory = self.directory.publish(slots);
        // A batch that began with an older directory could still write more.
        self.store.synchronize();
        let leaving = || {
            directory
                .slots
                .iter()
                .flatten()
                .filter(|member| member.is_leaving())
        };
        leaving().for_each(|member| member.tenant.parked.clear());
        if leaving().any(|member| member.tenant.items() > 0) {
            self.remove_where(Cause::Deleted, |item| {
                directory
                    .owner(item.owner())
                    .is_some_and(Member::is_leaving)
            });
        }
        self.publish_without_leavers(&directory, now);
    }

    fn publish_and_move_strays(&self, draft: Draft, now: Now) -> Arc<Directory> {
        let mut sources = draft.may_have_strays;
        sources.sort_unstable();
        sources.dedup();
        for member in draft.slots.iter().flatten() {
            member.tenant.flush_marks().begin_handover();
        }
        let directory = self.directory.publish_for_handover(draft.slots);
        // A batch that began with an older directory could still write more.
        self.store.synchronize();
        let members = || sources.iter().filter_map(|&slot| directory.owner(slot));
        // Only the hashes of parked keys are known, so all of them go.
        members().for_each(|member| member.tenant.parked.clear());
        if members().any(|member| member.tenant.items() > 0) {
            self.hand_over_all(&directory, &sources, now);
        }
        self.publish_without_leavers(&directory, now)
    }

    /// Frees the slots of the tenants that are leaving, which must have no items left.
    fn publish_without_leavers(&self, directory: &Directory, now: Now) -> Arc<Directory> {
        self.close_flash_accounts(directory);
        let mut slots = directory.slots.clone();
        for slot in &mut slots {
            if let Some(member) = slot.take_if(|member| member.is_leaving()) {
                debug_assert_eq!(member.tenant.items(), 0);
                member.tenant.with_policy(now, 0, |policy| policy.stop());
            }
        }
        self.history.clear();
        let after = self.directory.publish(slots);
        // A cleaning pass or a move that still knows the old owner of a slot must end before the
        // slot is used again.
        self.store.synchronize();
        after
    }

    /// Gives each tenant that stays its new spec, which it takes out of `specs`. The others are
    /// here only because they hand their items back.
    fn change_tenants(
        &self,
        draft: &mut Draft,
        current: &Directory,
        specs: &mut SpecsByName,
        now: Now,
    ) {
        for member in draft.slots.iter_mut().flatten() {
            let new_spec = stays(member, specs).then(|| specs.remove(&member.spec.name));
            let Some(spec) = new_spec.flatten() else {
                member.grant = REVOKED;
                draft.may_have_strays.push(member.slot);
                continue;
            };
            let tenant = &member.tenant;
            if spec.prefixes != member.spec.prefixes {
                draft.may_have_strays.push(tenant.slot);
                draft.may_have_strays.extend(lose_keys_to(current, &spec));
            }
            if spec.access != member.spec.access {
                member.grant = draft.grant;
            }
            if spec.reserved != member.spec.reserved {
                tenant.set_target(tenant.target().max(spec.reserved), spec.reserved);
            }
            if !Arc::ptr_eq(&spec.policy, &member.spec.policy) {
                self.swap_policy(tenant, &spec, now);
            }
            if spec.compress_except != member.spec.compress_except {
                // They may have pieces of the values that are now left out.
                tenant.compression.dictionaries.begin_era();
            }
            if spec.rate_limits != member.spec.rate_limits {
                tenant.rate_debts.forgive();
            }
            member.is_limited = spec.rate_limits.is_any();
            member.spec = Arc::new(spec);
        }
    }

    fn swap_policy(&self, tenant: &Tenant, spec: &TenantSpec, now: Now) {
        tenant.swap_policy(spec.policy.clone(), now);
        let generation = tenant.policy.generation();
        tenant
            .past
            .note_policy(generation, spec.policy.name(), self.history.second());
        if generation.is_multiple_of(GENERATIONS_PER_WIPE) && tenant.items() > 0 {
            self.for_each_locked_item(|_, _, item| {
                if item.owner() == tenant.slot && item.generation() != generation {
                    item.set_state(generation, 0);
                }
            });
        }
    }

    /// Puts new tenants in the lowest free slots: the default one first, so that it gets slot 0,
    /// and the others by name, so that a simulation repeats.
    fn add_tenants(&self, draft: &mut Draft, current: &Directory, specs: SpecsByName, now: Now) {
        let mut added: Vec<TenantSpec> = specs.into_values().collect();
        added.sort_by(|a, b| {
            let is_other = |spec: &TenantSpec| spec.name != DEFAULT_TENANT;
            is_other(a).cmp(&is_other(b)).then(a.name.cmp(&b.name))
        });
        let mut slot = 0;
        for spec in added {
            while draft.slots.get(slot).is_some_and(Option::is_some) {
                slot += 1;
            }
            if slot == draft.slots.len() {
                draft.slots.push(None);
            }
            draft.may_have_strays.extend(lose_keys_to(current, &spec));
            let tenant = self.new_tenant(slot as u16, &spec, now);
            tenant
                .past
                .note_policy(tenant.policy.generation(), spec.policy.name(), 0);
            draft.slots[slot] = Some(Member {
                is_limited: spec.rate_limits.is_any(),
                tenant: Arc::new(tenant),
                spec: Arc::new(spec),
                grant: draft.grant,
                slot: slot as u16,
            });
        }
    }

    fn update_overhead(&self, member: &Member) {
        member.tenant.set_code_bytes(member.spec.code_bytes);
        if self.settings.charge_overhead {
            member.tenant.charge_overhead_within(member.spec.max);
        } else {
            member.tenant.charge_no_overhead();
        }
    }
}

/// One that moves between the shared listener and its own does not stay. It becomes a new tenant,
/// so that nothing crosses over.
fn stays(member: &Member, specs: &SpecsByName) -> bool {
    specs
        .get(&member.spec.name)
        .is_some_and(|spec| spec.is_shared() == member.spec.is_shared())
}

/// Whether a tenant that does not stay leaves its items to the shared listener. One that becomes
/// private does not, since they would stay within everyone's reach.
fn hands_back(member: &Member, specs: &SpecsByName, kept: Option<&str>) -> bool {
    let name = member.spec.name.as_str();
    let only_loses_its_prefix = specs.get(name).is_some_and(|spec| !spec.has_own_access);
    member.spec.is_shared() && (kept == Some(name) || only_loses_its_prefix)
}

/// The slots of the tenants that have so far got the keys with this spec's prefixes.
fn lose_keys_to(directory: &Directory, spec: &TenantSpec) -> impl Iterator<Item = u16> {
    let owners = spec
        .prefixes
        .iter()
        .filter_map(|prefix| directory.route(Scope::Shared, prefix));
    owners.map(|member| member.tenant.slot)
}
