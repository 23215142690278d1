//! A snapshot of the tenants and their settings, and how keys find them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use arc_swap::ArcSwap;
use hashbrown::HashMap;
use smallvec::SmallVec;

use super::{CLASSES, Tenant};
use crate::policy::Program;

/// Always in slot 0. It gets the keys that match no prefix.
pub const DEFAULT_TENANT: &str = "default";
pub const MAX_TENANTS: usize = crate::storage::MAX_OWNERS;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Classes {
    #[default]
    Off,
    /// pRedis's ranges of cost in microseconds: below 10, 30, 70, 150 and so on.
    ByCost,
    /// A class for each prefix, and class 0 for other keys.
    ByPrefix(Vec<Vec<u8>>),
}

#[derive(Clone)]
pub struct TenantSpec {
    pub name: String,
    /// With a prefix, the shared listener reaches the tenant.
    pub prefix: Option<Vec<u8>>,
    /// Stands for the tenant's own listener and login. When it changes, connections made through them end.
    pub access: u64,
    pub reserved: u64,
    pub max: Option<u64>,
    pub weight: f64,
    pub policy: Arc<Program>,
    /// What the tenant is charged for the code of its policies.
    pub code_bytes: u64,
    /// Key prefixes and what a miss under each costs, in microseconds.
    pub costs: Vec<(Vec<u8>, u32)>,
    pub classes: Classes,
}

impl TenantSpec {
    pub fn new(name: &str, policy: Arc<Program>) -> Self {
        Self {
            name: name.into(),
            prefix: None,
            access: 0,
            reserved: 0,
            max: None,
            weight: 1.0,
            policy,
            code_bytes: 0,
            costs: Vec::new(),
            classes: Classes::Off,
        }
    }

    pub fn is_shared(&self) -> bool {
        self.prefix.is_some() || self.name == DEFAULT_TENANT
    }

    #[inline]
    pub fn cost_rule(&self, key: &[u8]) -> Option<u32> {
        let matching = self
            .costs
            .iter()
            .filter(|(prefix, _)| key.starts_with(prefix));
        matching
            .max_by_key(|(prefix, _)| prefix.len())
            .map(|&(_, cost)| cost)
    }

    #[inline]
    pub(super) fn class_of(&self, key: &[u8], cost: impl FnOnce() -> u32) -> u8 {
        let class = match &self.classes {
            Classes::Off => 0,
            Classes::ByCost => (cost() / 10 + 1).ilog2() as usize,
            Classes::ByPrefix(prefixes) => {
                let matching = prefixes
                    .iter()
                    .enumerate()
                    .filter(|(_, prefix)| key.starts_with(prefix));
                matching
                    .max_by_key(|(_, prefix)| prefix.len())
                    .map_or(0, |(number, _)| number + 1)
            }
        };
        class.min(CLASSES - 1) as u8
    }

    /// Above the first figure the cleaner starts on the tenant, and it stops at the second.
    #[inline]
    pub fn near_max(&self, max: u64, writer_waiting: bool) -> (u64, u64) {
        let headroom = (max / 64).min(1 << 20);
        let least = if writer_waiting { 0 } else { self.reserved };
        ((max - headroom).max(least), (max - 2 * headroom).max(least))
    }
}

#[derive(Clone)]
pub struct Member {
    pub tenant: Arc<Tenant>,
    pub spec: Arc<TenantSpec>,
    /// Unique to this tenant and its present `access`. 0 while the tenant is being removed.
    pub(super) grant: u64,
    /// The tenant's, repeated here so that a key can be hashed while the tenant is still being loaded.
    pub(super) slot: u16,
}

impl Member {
    /// Reaches this tenant alone.
    pub fn scope(&self) -> Scope {
        Scope::Tenant {
            slot: self.tenant.slot,
            grant: self.grant,
        }
    }

    /// For a connection that has come by this tenant's listener or login.
    pub fn admission(&self) -> Admission {
        let scope = if self.spec.name == DEFAULT_TENANT {
            Scope::Shared
        } else {
            self.scope()
        };
        Admission {
            scope,
            basis: self.scope(),
        }
    }
}

/// What a connection can reach, for as long as the way by which it came stays the same.
#[derive(Clone, Copy)]
pub struct Admission {
    pub scope: Scope,
    /// The shared scope never lapses, so that of the default tenant stands for it here.
    basis: Scope,
}

/// What a connection can reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Scope {
    /// The default tenant and those with a prefix.
    Shared,
    Tenant {
        slot: u16,
        grant: u64,
    },
}

#[derive(Default)]
pub struct Directory {
    pub(super) slots: Vec<Option<Member>>,
    names: HashMap<String, u16>,
    /// Short prefixes lie in the table itself, which saves a cache miss.
    prefixes: HashMap<SmallVec<[u8; 16]>, u16>,
    /// Longest first.
    prefix_lengths: Vec<usize>,
    pub(super) version: u64,
}

impl Directory {
    pub(super) fn new(slots: Vec<Option<Member>>, version: u64) -> Self {
        let mut directory = Self {
            slots,
            version,
            ..Self::default()
        };
        let with_prefix = |member: &Member| {
            Some((
                SmallVec::from_slice(member.spec.prefix.as_ref()?),
                member.slot,
            ))
        };
        directory.prefixes = directory.members().filter_map(with_prefix).collect();
        directory.names = directory
            .members()
            .map(|member| (member.spec.name.clone(), member.tenant.slot))
            .collect();
        directory.prefix_lengths = directory.prefixes.keys().map(SmallVec::len).collect();
        directory.prefix_lengths.sort_unstable_by(|a, b| b.cmp(a));
        directory.prefix_lengths.dedup();
        directory
    }

    /// Also finds a tenant that is being removed, since its items are still in the log.
    #[inline]
    pub fn owner(&self, slot: u16) -> Option<&Member> {
        self.slots.get(usize::from(slot))?.as_ref()
    }

    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.slots
            .iter()
            .flatten()
            .filter(|member| member.grant != 0)
    }

    /// False once the tenant has been removed, even if another has its slot or its name.
    pub fn has(&self, tenant: &Tenant) -> bool {
        self.owner(tenant.slot)
            .is_some_and(|member| member.grant != 0 && std::ptr::eq(&*member.tenant, tenant))
    }

    pub fn count(&self) -> usize {
        self.names.len()
    }

    pub fn named(&self, name: &str) -> Option<&Member> {
        self.owner(*self.names.get(name)?)
    }

    /// The tenant that answers for a scope as a whole. `None` if the scope is no longer valid.
    #[inline]
    pub fn principal(&self, scope: Scope) -> Option<&Member> {
        match scope {
            Scope::Shared => self.owner(0),
            Scope::Tenant { slot, grant } => {
                self.owner(slot).filter(|member| member.grant == grant)
            }
        }
    }

    #[inline]
    pub fn honours(&self, admission: Admission) -> bool {
        self.principal(admission.basis).is_some()
    }

    #[inline]
    pub fn route(&self, scope: Scope, key: &[u8]) -> Option<&Member> {
        if scope == Scope::Shared
            && let Some(&slot) = self
                .prefix_lengths
                .iter()
                .find_map(|&length| self.prefixes.get(key.get(..length)?))
        {
            return self.owner(slot);
        }
        self.principal(scope)
    }

    pub fn reachable(&self, scope: Scope) -> impl Iterator<Item = &Member> {
        self.members()
            .filter(move |member| Self::reaches(scope, member))
    }

    pub fn reaches(scope: Scope, member: &Member) -> bool {
        if scope == Scope::Shared {
            member.spec.is_shared() && member.grant != 0
        } else {
            member.scope() == scope
        }
    }

    /// Whether a request could find this key in this tenant.
    pub(super) fn belongs(&self, member: &Member, key: &[u8]) -> bool {
        let routed_here = || {
            self.route(Scope::Shared, key)
                .is_some_and(|found| found.tenant.slot == member.tenant.slot)
        };
        member.grant != 0 && (!member.spec.is_shared() || routed_here())
    }
}

/// The current directory. Its version is kept apart, so that a worker can check its copy with one load.
#[derive(Default)]
pub(super) struct Published {
    directory: ArcSwap<Directory>,
    version: AtomicU64,
}

impl Published {
    pub fn load(&self) -> Arc<Directory> {
        self.directory.load_full()
    }

    #[inline]
    pub fn refresh(&self, copy: &mut Arc<Directory>) {
        if copy.version != self.version.load(SeqCst) {
            *copy = self.load();
        }
    }

    pub fn publish(&self, slots: Vec<Option<Member>>) -> Arc<Directory> {
        let directory = Arc::new(Directory::new(slots, self.version.load(SeqCst) + 1));
        self.directory.store(directory.clone());
        self.version.store(directory.version, SeqCst);
        directory
    }
}
