//! Makes flushes and the removal of tenants hold on flash.
//!
//! Items cross between the tiers while a flush is under way, so it has three steps. First its keys can no
//! longer be recalled. Then they go from memory, after which none can be demoted. Last, all their records
//! up to the head are declared dead.

use super::books::FlashBooks;
use crate::cache::directory::{Directory, Member, Scope};
use crate::cache::shared::Cache;
use crate::cache::tenant::Tenant;
use crate::flash::{Entry, Flash};

/// A tenant that has had more prefixes flushed within a lap of the ring loses all that it has on flash.
const MOST_PURGES_PER_TENANT: usize = 1024;

impl Cache {
    /// Flushes all of a tenant's keys, or those under a prefix. `from_memory` does the second step.
    pub(in crate::cache) fn flush_both_tiers(
        &self,
        tenant: &Tenant,
        prefix: Option<&[u8]>,
        from_memory: impl FnOnce(),
    ) {
        let Some(flash) = &self.flash else {
            return from_memory();
        };
        tenant.flash.begin_flush(prefix);
        from_memory();
        let directory = self.directory();
        if let Some(member) = directory
            .owner(tenant.slot)
            .filter(|member| std::ptr::eq(&*member.tenant, tenant))
        {
            purge(flash, &directory, member, prefix);
        }
        tenant.flash.end_flush(prefix);
    }

    /// Likewise for all tenants of the shared listener, which share one purge.
    pub(in crate::cache) fn flush_shared_in_both_tiers(
        &self,
        directory: &Directory,
        from_memory: impl Fn(&Tenant),
    ) {
        let members = directory.slots.iter().flatten();
        let tenants = members
            .filter(|member| member.spec.is_shared())
            .map(|member| &*member.tenant);
        let Some(flash) = &self.flash else {
            return tenants.for_each(from_memory);
        };
        tenants
            .clone()
            .for_each(|tenant| tenant.flash.begin_flush(None));
        tenants.clone().for_each(from_memory);
        let ring = flash.ring.lock();
        flash.purges.write().add(0, b"", &[], ring.head());
        tenants
            .clone()
            .for_each(|tenant| tenant.flash.clear(ring.head()));
        drop(ring);
        tenants.for_each(|tenant| tenant.flash.end_flush(None));
    }

    /// Call before a tenant begins to leave without its items. Others may be charged for some of them.
    pub(in crate::cache) fn purge_from_flash(&self, directory: &Directory, member: &Member) {
        if let Some(flash) = &self.flash {
            purge(flash, directory, member, None);
        }
    }

    /// Takes the entries of tenants that are leaving off their accounts. In a handover they go to the tenant
    /// that now gets their first prefix. Call under the lock of `membership`, once all know of `directory`.
    pub(in crate::cache) fn close_flash_accounts(&self, directory: &Directory) {
        let has_entries =
            |member: &Member| member.is_leaving() && member.tenant.flash.entries() > 0;
        let Some(flash) = self
            .flash
            .as_deref()
            .filter(|_| directory.slots.iter().flatten().any(has_entries))
        else {
            return;
        };
        let books = FlashBooks { flash, directory };
        for shard in 0..flash.index.shards() {
            books.sweep(shard, |entry, owner| {
                if !owner.is_leaving() {
                    return Some(entry);
                }
                let heir = directory.route(Scope::Shared, owner.spec.prefixes.first()?)?;
                books.is_live(entry).then_some(Entry {
                    owner: heir.slot,
                    ..entry
                })
            });
        }
    }
}

fn purge(flash: &Flash, directory: &Directory, member: &Member, prefix: Option<&[u8]>) {
    let account = &member.tenant.flash;
    let mut own: Vec<&[u8]> = member.spec.prefixes.iter().map(Vec::as_slice).collect();
    if own.is_empty() {
        own.push(b"");
    }

    let ring = flash.ring.lock();
    let mut purges = flash.purges.write();
    let has_too_many = || {
        let prefixes = purges.prefixes(account.namespace);
        prefixes
            .filter(|prefix| directory.belongs(member, prefix))
            .count()
            > MOST_PURGES_PER_TENANT
    };
    let covers_all = |prefix: &[u8]| own.iter().all(|own| own.starts_with(prefix));
    let mut purged = own.clone();
    match prefix {
        Some(prefix) if !covers_all(prefix) && !has_too_many() => {
            purged.retain(|own| own.starts_with(prefix));
            purged.extend(directory.belongs(member, prefix).then_some(prefix));
        }
        _ => account.clear(ring.head()),
    }

    let neighbours = || directory.members().filter(|_| member.spec.is_shared());
    for prefix in purged {
        let spared: Vec<&[u8]> = neighbours()
            .flat_map(|other| &other.spec.prefixes)
            .map(Vec::as_slice)
            .filter(|other| other.len() > prefix.len() && other.starts_with(prefix))
            .collect();
        purges.add(account.namespace, prefix, &spared, ring.head());
    }
}
