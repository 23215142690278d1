//! A snapshot of the tenants and their settings, and how keys find them.
//!
//! A connection to the shared listener reaches several tenants, and a key's prefix picks one. A
//! connection through a tenant's own listener or login reaches that tenant alone.
//!
//! A directory never changes. A new one is published, and each worker takes it up at its next
//! batch, so routing needs no lock.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use arc_swap::ArcSwap;
use hashbrown::HashMap;
use smallvec::SmallVec;

use super::spec::{DEFAULT_TENANT, TenantSpec};
use super::tenant::Tenant;
use crate::flash::Holdings;

pub const MAX_TENANTS: usize = tenure_store::MAX_OWNERS;
/// The grant of a tenant that is being removed.
pub(super) const REVOKED: u64 = 0;
pub(super) const DEFAULT_SLOT: u16 = 0;

/// A short prefix lies in the table itself, which saves a cache miss.
type Prefix = SmallVec<[u8; 16]>;

/// A tenant with its settings, as of one directory.
#[derive(Clone)]
pub struct Member {
    pub tenant: Arc<Tenant>,
    pub spec: Arc<TenantSpec>,
    /// A connection's [`Scope`] holds only while it has the same number. The slot gets a new one
    /// with each new tenant, and each change of `access`.
    pub(super) grant: u64,
    /// The tenant's, repeated here so that a key can be hashed while the tenant is still on its way
    /// into the processor's cache.
    pub(super) slot: u16,
    /// Whether its spec has any rate limit. It is repeated here for the same reason.
    pub is_limited: bool,
}

impl Member {
    /// How many times as many items it could hold if it compressed. `None` if it does, or nobody knows.
    pub fn unused_compression_gain(&self) -> Option<f64> {
        let plan = self.tenant.compression.last_plan();
        let gain = plan.as_ref().filter(|_| !self.spec.compress)?.gain()?;
        // Some may still be compressed from when it was on.
        Some((gain / self.tenant.compression_ratio()).max(1.0))
    }

    pub(super) fn is_leaving(&self) -> bool {
        self.grant == REVOKED
    }

    /// Reaches this tenant alone.
    pub fn scope(&self) -> Scope {
        Scope::Tenant {
            slot: self.tenant.slot,
            grant: self.grant,
        }
    }

    /// The one scope in which clients reach this tenant.
    pub fn clients_scope(&self) -> Scope {
        if self.spec.is_shared() {
            Scope::Shared
        } else {
            self.scope()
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
    /// One tenant, for as long as its slot has this grant.
    Tenant { slot: u16, grant: u64 },
}

#[derive(Default)]
pub struct Directory {
    pub(super) slots: Vec<Option<Member>>,
    /// These two lead to slots, and leave out tenants that are being removed.
    names: HashMap<String, u16>,
    prefixes: HashMap<Prefix, u16>,
    /// Each length that some prefix has, longest first.
    prefix_lengths: Vec<usize>,
    /// Counts the directories that have been published.
    pub(super) version: u64,
    /// While items are moving between tenants, the directory by which they were stored.
    former: Option<Arc<Directory>>,
}

impl Directory {
    fn new(slots: Vec<Option<Member>>, version: u64) -> Self {
        let mut directory = Self {
            slots,
            version,
            ..Self::default()
        };
        directory.prefixes = directory
            .members()
            .flat_map(|member| {
                let own = member.spec.prefixes.iter();
                own.map(|prefix| (Prefix::from_slice(prefix), member.slot))
            })
            .collect();
        directory.names = directory
            .members()
            .map(|member| (member.spec.name.clone(), member.slot))
            .collect();
        directory.prefix_lengths = directory.prefixes.keys().map(Prefix::len).collect();
        directory.prefix_lengths.sort_unstable_by(|a, b| b.cmp(a));
        directory.prefix_lengths.dedup();
        directory
    }

    /// Also finds a tenant that is being removed, since its items are still in the log.
    #[inline]
    pub fn owner(&self, slot: u16) -> Option<&Member> {
        self.slots.get(usize::from(slot))?.as_ref()
    }

    /// In order of slot, without tenants that are being removed.
    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.slots
            .iter()
            .flatten()
            .filter(|member| !member.is_leaving())
    }

    /// False once the tenant has been removed, even if another has its slot or its name.
    pub fn has(&self, tenant: &Tenant) -> bool {
        self.owner(tenant.slot)
            .is_some_and(|member| !member.is_leaving() && std::ptr::eq(&*member.tenant, tenant))
    }

    /// A later directory has a higher one.
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn count(&self) -> usize {
        self.names.len()
    }

    /// What all tenants have on flash.
    pub fn flash_holdings(&self) -> Holdings {
        self.members()
            .map(|member| member.tenant.flash.holdings())
            .sum()
    }

    pub fn named(&self, name: &str) -> Option<&Member> {
        self.owner(*self.names.get(name)?)
    }

    /// The tenant that answers for a scope as a whole. `None` if the scope is no longer valid.
    #[inline]
    pub fn principal(&self, scope: Scope) -> Option<&Member> {
        match scope {
            Scope::Shared => self.owner(DEFAULT_SLOT),
            Scope::Tenant { slot, grant } => {
                self.owner(slot).filter(|member| member.grant == grant)
            }
        }
    }

    /// Whether a connection that was admitted so may go on.
    #[inline]
    pub fn honours(&self, admission: Admission) -> bool {
        self.principal(admission.basis).is_some()
    }

    /// The tenant that a key belongs to. `None` if the scope is no longer valid.
    #[inline]
    pub fn route(&self, scope: Scope, key: &[u8]) -> Option<&Member> {
        if scope == Scope::Shared
            && let Some(slot) = self.slot_by_longest_prefix(key)
        {
            return self.owner(slot);
        }
        self.principal(scope)
    }

    #[inline]
    fn slot_by_longest_prefix(&self, key: &[u8]) -> Option<u16> {
        for &length in &self.prefix_lengths {
            if let Some(start) = key.get(..length)
                && let Some(&slot) = self.prefixes.get(start)
            {
                return Some(slot);
            }
        }
        None
    }

    pub fn reachable(&self, scope: Scope) -> impl Iterator<Item = &Member> {
        self.members()
            .filter(move |member| Self::reaches(scope, member))
    }

    pub fn reaches(scope: Scope, member: &Member) -> bool {
        if scope == Scope::Shared {
            member.spec.is_shared() && !member.is_leaving()
        } else {
            member.scope() == scope
        }
    }

    #[inline]
    pub(crate) fn is_in_handover(&self) -> bool {
        self.former.is_some()
    }

    /// During a handover, the other tenant that may still have this key of `member`.
    pub(super) fn former_owner(&self, member: &Member, key: &[u8]) -> Option<&Member> {
        let former = self.former.as_ref()?.route(Scope::Shared, key)?;
        (member.spec.is_shared() && former.slot != member.slot).then_some(former)
    }

    /// Whether a request could find this key in this tenant.
    pub(super) fn belongs(&self, member: &Member, key: &[u8]) -> bool {
        if member.is_leaving() {
            return false;
        }
        if !member.spec.is_shared() {
            return true;
        }
        self.route(Scope::Shared, key)
            .is_some_and(|found| found.tenant.slot == member.tenant.slot)
    }
}

/// The current directory.
#[derive(Default)]
pub(super) struct Published {
    directory: ArcSwap<Directory>,
    /// Kept apart, so that a worker can check its copy with one load. It is stored after the
    /// directory, and pairs with the load in `refresh`: who sees the version finds the directory.
    version: AtomicU64,
}

impl Published {
    /// Whether no other has been published since.
    #[inline]
    pub fn is_current(&self, copy: &Directory) -> bool {
        self.directory.load().version == copy.version
    }

    pub fn load(&self) -> Arc<Directory> {
        self.directory.load_full()
    }

    /// Says whether the copy was out of date.
    #[inline]
    pub fn refresh(&self, copy: &mut Arc<Directory>) -> bool {
        let is_out_of_date = copy.version != self.version.load(SeqCst);
        if is_out_of_date {
            *copy = self.load();
            // A directory is stored before its version. Until that follows, other workers take
            // their old copies for good, and this one must not act as if they did not.
            while self.version.load(SeqCst) < copy.version {
                std::thread::yield_now();
            }
        }
        is_out_of_date
    }

    /// Call under `Cache::membership`.
    pub fn publish(&self, slots: Vec<Option<Member>>) -> Arc<Directory> {
        self.publish_with(slots, None)
    }

    /// Like `publish`, and begins a handover that lasts until the next directory.
    pub fn publish_for_handover(&self, slots: Vec<Option<Member>>) -> Arc<Directory> {
        self.publish_with(slots, Some(self.load()))
    }

    fn publish_with(
        &self,
        slots: Vec<Option<Member>>,
        former: Option<Arc<Directory>>,
    ) -> Arc<Directory> {
        let version = self.version.load(SeqCst) + 1;
        let directory = Arc::new(Directory {
            former,
            ..Directory::new(slots, version)
        });
        self.directory.store(directory.clone());
        self.version.store(version, SeqCst);
        directory
    }
}
