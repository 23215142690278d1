//! Finds the *conflicts* in a configuration: the mistakes that no single key shows.
//!
//! Where settings compete for something, such as a prefix or the memory, the file's are served
//! first. So a conflict is blamed on a change through the API, if any is involved.

use std::collections::BTreeMap;

use tenure_engine::cache::{DEFAULT_TENANT, MAX_TENANTS};

use super::{Address, Admin, Config, TenantConfig};
use crate::input::units::show_size;

/// The bytes of `memory` that there must be for each tenant. A tenant takes a few KiB before it
/// holds anything.
const MEMORY_PER_TENANT: u64 = 32 << 10;

/// The part of a tenant's configuration that a conflict is about.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Subject {
    /// That there is such a tenant at all.
    Existence,
    /// Its prefix, listeners and password together.
    WayIn,
    /// `reserved` and `max` together.
    Bounds,
    Prefix,
    Listeners,
    Token,
    Reservation,
    /// `flash_reserved` and `flash_max` together.
    FlashBounds,
    FlashReservation,
    Dumps,
    /// That a login is required, and nobody has one. The tenant is the default one.
    Logins,
    /// The server's own settings, which only the file gives. The tenant is the default one.
    Server,
}

pub struct Conflict {
    pub tenant: String,
    pub subject: Subject,
    /// Starts with the dotted key.
    pub reason: String,
}

/// Whether the API has had a say in this part of this tenant.
pub type IsChanged<'c> = &'c dyn Fn(&str, Subject) -> bool;

impl Config {
    /// The most telling one comes first.
    pub fn conflicts(&self, is_changed: IsChanged) -> Vec<Conflict> {
        let mut search = Search {
            config: self,
            is_changed,
            found: Vec::new(),
        };
        for (name, tenant) in &self.tenants {
            search.within_tenant(name, tenant);
        }
        search.in_tenant_count();
        search.in_admin_settings();
        search.in_reservations();
        search.in_flash();
        search.in_prefixes();
        search.in_tokens();
        search.in_listeners();
        search.in_certificates();
        search.in_logins();
        search.found
    }
}

struct Search<'c> {
    config: &'c Config,
    is_changed: IsChanged<'c>,
    found: Vec<Conflict>,
}

/// An address to listen on.
struct Listener<'c> {
    /// `None` for the server's own.
    tenant: Option<&'c str>,
    key: String,
    address: Address,
}

impl<'c> Search<'c> {
    fn report(&mut self, tenant: &str, subject: Subject, reason: String) {
        self.found.push(Conflict {
            tenant: tenant.into(),
            subject,
            reason,
        });
    }

    /// By name, and those last whose `subject` the API has changed.
    fn files_first(&self, subject: Subject) -> Vec<(&'c str, &'c TenantConfig)> {
        let tenants = self.config.tenants.iter();
        let mut tenants: Vec<_> = tenants.map(|(name, tenant)| (&**name, tenant)).collect();
        tenants.sort_by_cached_key(|(name, _)| (self.is_changed)(name, subject));
        tenants
    }

    fn within_tenant(&mut self, name: &str, tenant: &TenantConfig) {
        let mut report = |subject: Subject, key: &str, reason: &str| {
            self.report(name, subject, format!("tenants.{name}.{key}: {reason}"));
        };
        if let Some(max) = tenant.max.filter(|&max| max < tenant.reserved) {
            let reserved = show_size(tenant.reserved);
            let reason = format!("{} is below reserved, {reserved}", show_size(max));
            report(Subject::Bounds, "max", &reason);
        }
        if let Some(max) = tenant.flash_max.filter(|&max| max < tenant.flash_reserved) {
            let reserved = show_size(tenant.flash_reserved);
            let reason = format!("{} is below flash_reserved, {reserved}", show_size(max));
            report(Subject::FlashBounds, "flash_max", &reason);
        }
        // Any client of the shared listener can use a prefix.
        if !tenant.prefixes.is_empty() && (tenant.has_own_listener() || tenant.password.is_some()) {
            let reason =
                "a tenant with its own listener or password can be reached in no other way";
            report(Subject::WayIn, "prefix", reason);
        }
        if name == DEFAULT_TENANT && !tenant.prefixes.is_empty() {
            let reason = "the default tenant gets the keys that match no prefix";
            report(Subject::Prefix, "prefix", reason);
        }
        if name == DEFAULT_TENANT && !tenant.listen.is_empty() {
            let reason = "the default tenant uses the top-level `listen`";
            report(Subject::Listeners, "listen", reason);
        }
        if tenant.dump_budget.is_some() && self.config.fixed.state_dir.is_none() {
            let reason = format!(
                "tenants.{name}.dump_budget: there is no state_dir to dump into; set it, or give \
                 --state-dir"
            );
            self.report(name, Subject::Dumps, reason);
        }
    }

    fn in_tenant_count(&mut self) {
        let memory = self.config.memory;
        let count = self.config.tenants.len();
        let most = ((memory / MEMORY_PER_TENANT) as usize).min(MAX_TENANTS);
        for (name, _) in self.files_first(Subject::Existence).into_iter().skip(most) {
            let reason = format!(
                "tenants: there are {count}, and the limit with {} of memory is {most}",
                show_size(memory)
            );
            self.report(name, Subject::Existence, reason);
        }
    }

    fn in_admin_settings(&mut self) {
        let config = self.config;
        if let Admin::At(address) = config.fixed.admin
            && !address.ip().is_loopback()
            && config.admin_token.is_none()
        {
            let reason = format!(
                "admin.listen: {address} is not a loopback address, so admin.token is required"
            );
            self.report(DEFAULT_TENANT, Subject::Server, reason);
        }
        if config.fixed.admin_tls && config.tls.is_none() {
            let reason = "admin.tls: there is no [tls] section with a certificate";
            self.report(DEFAULT_TENANT, Subject::Server, reason.into());
        }
    }

    fn in_reservations(&mut self) {
        let memory = self.config.memory;
        let limit = format!("the memory of {}", show_size(memory));
        self.in_sum(
            Subject::Reservation,
            "reserved",
            |tenant| tenant.reserved,
            (memory, &limit),
        );
    }

    fn in_flash(&mut self) {
        let flash = &self.config.flash;
        if flash.is_on() && !self.config.fixed.evictions {
            let reason = "flash.files: flash holds what is evicted, and evictions are off; remove -M or the flash";
            self.report(DEFAULT_TENANT, Subject::Server, reason.into());
        }
        let bytes = flash.reservable_bytes();
        let limit = if flash.is_on() {
            format!("three quarters of the flash, {}", show_size(bytes))
        } else {
            "there is flash; set flash.files, or give --flash".into()
        };
        self.in_sum(
            Subject::FlashReservation,
            "flash_reserved",
            |tenant| tenant.flash_reserved,
            (bytes, &limit),
        );
    }

    /// Of the tenants' values of `key`. The `limit` comes with its description.
    fn in_sum(
        &mut self,
        subject: Subject,
        key: &str,
        bytes_of: fn(&TenantConfig) -> u64,
        limit: (u64, &str),
    ) {
        let mut tenants = self.files_first(subject);
        let reservations = tenants.iter().map(|(_, tenant)| bytes_of(tenant));
        let total = show_size(reservations.fold(0, u64::saturating_add));
        // Of the changed ones the smallest go first, so that as many stand as can.
        tenants.sort_by_cached_key(|(name, tenant)| {
            (self.is_changed)(name, subject).then_some(bytes_of(tenant))
        });
        let (mut left, limit) = limit;
        for (name, tenant) in tenants {
            if bytes_of(tenant) <= left {
                left -= bytes_of(tenant);
                continue;
            }
            let reason = format!(
                "tenants.{name}.{key}: the reservations come to {total}, more than {limit}"
            );
            self.report(name, subject, reason);
        }
    }

    fn in_prefixes(&mut self) {
        let mut owners: BTreeMap<&String, &str> = BTreeMap::new();
        for (name, tenant) in self.files_first(Subject::Prefix) {
            let mut taken = tenant
                .prefixes
                .iter()
                .filter_map(|prefix| Some((prefix, *owners.get(prefix)?)));
            if let Some((prefix, owner)) = taken.next() {
                let reason = format!(
                    "tenants.{name}.prefix: {prefix:?} is already the prefix of tenant {owner}"
                );
                self.report(name, Subject::Prefix, reason);
            } else {
                owners.extend(tenant.prefixes.iter().map(|prefix| (prefix, name)));
            }
        }
    }

    fn in_tokens(&mut self) {
        let admin_token = &self.config.admin_token;
        let mut keys = BTreeMap::new();
        if let Some(token) = admin_token {
            keys.insert(token.digest(), "admin.token".to_string());
        }
        for (name, tenant) in self.files_first(Subject::Token) {
            let Some(token) = &tenant.token else { continue };
            let key = format!("tenants.{name}.token");
            let first = keys.entry(token.digest()).or_insert(key.clone());
            let reason = if admin_token.is_none() {
                format!("{key}: without admin.token anyone is an operator, so set that too")
            } else if *first != key {
                format!("{key}: it is the same as {first}")
            } else {
                continue;
            };
            self.report(name, Subject::Token, reason);
        }
    }

    fn in_listeners(&mut self) {
        let mut listeners = self.listeners();
        // Only those with the same port can clash. The sort is stable, so the later one is blamed.
        listeners.sort_by_key(|listener| listener.address.port());
        for same_port in listeners.chunk_by(|a, b| a.address.port() == b.address.port()) {
            for (index, later) in same_port.iter().enumerate() {
                let clashes = |earlier: &&Listener| earlier.address.clashes_with(&later.address);
                let Some(earlier) = same_port[..index].iter().find(clashes) else {
                    continue;
                };
                let Listener { key, address, .. } = later;
                let reason = format!("{key}: {address} is already used by {}", earlier.key);
                match later.tenant {
                    Some(name) => self.report(name, Subject::Listeners, reason),
                    None => self.report(DEFAULT_TENANT, Subject::Server, reason),
                }
            }
        }
    }

    /// The default admin address is not among them, since the server can do without it.
    fn listeners(&self) -> Vec<Listener<'c>> {
        let mut listeners = Vec::new();
        let mut add = |tenant: Option<&'c str>, key: String, address: Address| {
            listeners.push(Listener {
                tenant,
                key,
                address,
            });
        };
        for endpoint in &self.config.listen {
            add(None, "listen".into(), endpoint.address.clone());
        }
        if let Admin::At(address) = self.config.fixed.admin {
            add(None, "admin.listen".into(), Address::Tcp(address));
        }
        for (name, tenant) in self.files_first(Subject::Listeners) {
            for endpoint in &tenant.listen {
                let key = format!("tenants.{name}.listen");
                add(Some(name), key, endpoint.address.clone());
            }
        }
        listeners
    }

    fn in_certificates(&mut self) {
        let config = self.config;
        let own = config
            .tenants
            .iter()
            .map(|(name, tenant)| (Some(name), &tenant.listen));
        for (name, endpoints) in [(None, &config.listen)].into_iter().chain(own) {
            for endpoint in endpoints {
                let Some(lack) = endpoint.security.lack_in(config.tls.as_ref()) else {
                    continue;
                };
                let reason = format!("listen: {}: {lack}", endpoint.address);
                match name {
                    Some(name) => {
                        self.report(name, Subject::Listeners, format!("tenants.{name}.{reason}"));
                    }
                    None => self.report(DEFAULT_TENANT, Subject::Server, reason),
                }
            }
        }
    }

    fn in_logins(&mut self) {
        if self.config.require_login && !self.config.has_shared_logins() {
            let reason = "require_login: no tenant has a password, so nobody could log in. A Cyrus \
                SASL database is not read; put user:password lines in a file, and name it with -Y \
                or MEMCACHED_SASL_PWDB";
            self.report(DEFAULT_TENANT, Subject::Logins, reason.into());
        }
    }
}
