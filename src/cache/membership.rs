//! Adding, changing and removing tenants while serving.
//!
//! Each change publishes a new [`Directory`]. It may leave *strays*: items that no request can
//! reach, because their tenant is going or their keys now lead to another. Strays are removed,
//! since they would come back stale if the prefixes changed again.

use std::sync::Arc;

use hashbrown::HashMap;

use super::directory::{Directory, MAX_TENANTS, Member, REVOKED, Scope};
use super::shared::Cache;
use super::spec::{DEFAULT_TENANT, TenantSpec};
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
    /// Makes the tenants exactly these, which must include the default one. Those that stay keep
    /// their items, but for strays.
    pub fn set_tenants(&self, specs: Vec<TenantSpec>, now: Now) {
        assert!(specs.len() <= MAX_TENANTS);
        let _serial = self.membership.lock();
        let before = self.directory();
        let mut specs: SpecsByName = specs
            .into_iter()
            .map(|spec| (spec.name.clone(), spec))
            .collect();
        if !before.members().all(|member| stays(member, &specs)) {
            self.remove_tenants(&before, &specs, now);
        }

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

        let after = self.directory.publish(draft.slots);
        for member in after.members() {
            self.note_if_crowded(member);
        }
        self.remove_strays(&after, &draft.may_have_strays);
    }

    /// Removes the tenants that do not stay. First requests stop reaching them, then their items
    /// go, and last their slots are freed.
    fn remove_tenants(&self, before: &Directory, specs: &SpecsByName, now: Now) {
        let mut slots = before.slots.clone();
        let mut leaving = Vec::new();
        for member in slots.iter_mut().flatten() {
            if !stays(member, specs) {
                member.grant = REVOKED;
                leaving.push(member.tenant.slot);
            }
        }
        self.remove_strays(&self.directory.publish(slots.clone()), &leaving);
        for slot in leaving {
            if let Some(member) = slots[usize::from(slot)].take() {
                member.tenant.with_policy(now, 0, |policy| policy.stop());
            }
        }
        self.directory.publish(slots);
        // A cleaning pass that still knows the old owner of a slot must end before the slot is used
        // again.
        self.store.synchronize();
    }

    /// Gives each tenant that stays its new spec, which it takes out of `specs`.
    fn change_tenants(
        &self,
        draft: &mut Draft,
        current: &Directory,
        specs: &mut SpecsByName,
        now: Now,
    ) {
        for member in draft.slots.iter_mut().flatten() {
            let Some(spec) = specs.remove(&member.spec.name) else {
                continue;
            };
            let tenant = &member.tenant;
            if spec.prefix != member.spec.prefix {
                draft.may_have_strays.push(tenant.slot);
                draft.may_have_strays.extend(loses_keys_to(current, &spec));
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
            member.spec = Arc::new(spec);
        }
    }

    fn swap_policy(&self, tenant: &Tenant, spec: &TenantSpec, now: Now) {
        tenant.policy.swap(spec.policy.clone());
        // An empty turn ends the charge for the old instance.
        tenant.with_policy(now, 0, |_| ());
        let generation = tenant.policy.generation();
        if generation.is_multiple_of(GENERATIONS_PER_WIPE) && tenant.items() > 0 {
            // This only borrows the walk, and removes nothing.
            self.remove_where(|item| {
                if item.owner() == tenant.slot && item.generation() != generation {
                    item.set_state(generation, 0);
                }
                false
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
            draft.may_have_strays.extend(loses_keys_to(current, &spec));
            draft.slots[slot] = Some(Member {
                tenant: Arc::new(self.new_tenant(slot as u16, &spec, now)),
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

    /// Removes the strays of the tenants in these slots. `directory` must have been published.
    fn remove_strays(&self, directory: &Directory, slots: &[u16]) {
        if slots.is_empty() {
            return;
        }
        // A batch that began with an older directory could still write more.
        self.store.synchronize();
        let members = || slots.iter().filter_map(|&slot| directory.owner(slot));
        for member in members() {
            // Only the hashes of parked keys are known, so all of them go.
            member.tenant.parked.clear();
        }
        if members().all(|member| member.tenant.items() == 0) {
            return;
        }
        let mut is_listed = vec![false; MAX_TENANTS];
        for &slot in slots {
            is_listed[usize::from(slot)] = true;
        }
        self.remove_where(|item| {
            is_listed[usize::from(item.owner())]
                && directory
                    .owner(item.owner())
                    .is_some_and(|member| !directory.belongs(member, item.key()))
        });
    }
}

/// One that moves between the shared listener and its own does not stay. It becomes a new tenant,
/// so that nothing crosses over.
fn stays(member: &Member, specs: &SpecsByName) -> bool {
    specs
        .get(&member.spec.name)
        .is_some_and(|spec| spec.is_shared() == member.spec.is_shared())
}

/// The slot of the tenant that has so far got the keys with this spec's prefix.
fn loses_keys_to(directory: &Directory, spec: &TenantSpec) -> Option<u16> {
    let prefix = spec.prefix.as_ref()?;
    let member = directory.route(Scope::Shared, prefix)?;
    Some(member.tenant.slot)
}
