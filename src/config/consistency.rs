//! Checks a configuration as a whole, for the mistakes that no single key shows.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};

use super::{Address, Admin, Config};
use crate::cache::{DEFAULT_TENANT, MAX_TENANTS};
use crate::input::units::show_size;

/// The bytes of `memory` that there must be for each tenant. A tenant takes a few KiB before it
/// holds anything.
const MEMORY_PER_TENANT: u64 = 32 << 10;

/// An address to listen on, and the dotted key that gave it.
struct Listener {
    key: String,
    address: Address,
}

impl Config {
    pub(super) fn check(&self) -> Result<()> {
        self.check_tenant_count()?;
        self.check_default_tenant()?;
        self.check_admin_address()?;
        self.check_tenants()?;
        check_for_clashes(self.listeners())?;
        ensure!(
            !self.require_login || self.has_shared_logins(),
            "require_login: no tenant has a password, so nobody could log in. A Cyrus SASL \
             database is not read; put user:password lines in a file, and name it with -Y or \
             MEMCACHED_SASL_PWDB"
        );
        ensure!(
            !self.fixed.admin_tls || self.tls.is_some(),
            "admin.tls: there is no [tls] section with a certificate"
        );
        Ok(())
    }

    fn check_tenant_count(&self) -> Result<()> {
        let count = self.tenants.len() as u64;
        let most = (self.memory / MEMORY_PER_TENANT).min(MAX_TENANTS as u64);
        ensure!(
            count <= most,
            "tenants: there are {count}, and the limit with {} of memory is {most}",
            show_size(self.memory)
        );
        Ok(())
    }

    fn check_default_tenant(&self) -> Result<()> {
        let default = &self.tenants[DEFAULT_TENANT];
        ensure!(
            default.prefix.is_none(),
            "tenants.default.prefix: the default tenant gets the keys that match no prefix"
        );
        ensure!(
            default.listen.is_empty(),
            "tenants.default.listen: the default tenant uses the top-level `listen`"
        );
        Ok(())
    }

    fn check_admin_address(&self) -> Result<()> {
        if let Admin::At(address) = self.fixed.admin {
            ensure!(
                address.ip().is_loopback() || self.admin_token.is_some(),
                "admin.listen: {address} is not a loopback address, so admin.token is required"
            );
        }
        Ok(())
    }

    /// Checks each tenant against the server's settings and against the tenants before it.
    fn check_tenants(&self) -> Result<()> {
        let mut reserved_so_far = 0u64;
        let mut prefix_owners = BTreeMap::new();
        let mut token_keys = BTreeMap::new();
        if let Some(token) = &self.admin_token {
            token_keys.insert(token.digest(), "admin.token".to_string());
        }
        for (name, tenant) in &self.tenants {
            reserved_so_far = reserved_so_far.saturating_add(tenant.reserved);
            ensure!(
                reserved_so_far <= self.memory,
                "tenants.{name}.reserved: the reservations come to {}, more than the memory of {}",
                show_size(self.reserved_bytes()),
                show_size(self.memory)
            );
            if let Some(prefix) = &tenant.prefix
                && let Some(other) = prefix_owners.insert(prefix, name)
            {
                bail!("tenants.{name}.prefix: {prefix:?} is already the prefix of tenant {other}");
            }
            if let Some(token) = &tenant.token {
                let key = format!("tenants.{name}.token");
                ensure!(
                    self.admin_token.is_some(),
                    "{key}: without admin.token anyone is an operator, so set that too"
                );
                if let Some(other) = token_keys.insert(token.digest(), key.clone()) {
                    bail!("{key}: it is the same as {other}");
                }
            }
            ensure!(
                tenant.dump_budget.is_none() || self.fixed.state_dir.is_some(),
                "tenants.{name}.dump_budget: there is no state_dir to dump into; set it, or give \
                 --state-dir"
            );
        }
        Ok(())
    }

    fn reserved_bytes(&self) -> u64 {
        let reservations = self.tenants.values().map(|tenant| tenant.reserved);
        reservations.fold(0, u64::saturating_add)
    }

    /// The default admin address is not among them, since the server can do without it.
    fn listeners(&self) -> Vec<Listener> {
        let mut listeners = Vec::new();
        let mut add = |key: String, address: Address| listeners.push(Listener { key, address });
        for endpoint in &self.listen {
            add("listen".into(), endpoint.address.clone());
        }
        if let Admin::At(address) = self.fixed.admin {
            add("admin.listen".into(), Address::Tcp(address));
        }
        for (name, tenant) in &self.tenants {
            for endpoint in &tenant.listen {
                add(format!("tenants.{name}.listen"), endpoint.address.clone());
            }
        }
        listeners
    }
}

fn check_for_clashes(mut listeners: Vec<Listener>) -> Result<()> {
    // Only listeners with the same port can clash. The sort is stable, so the later one is blamed.
    listeners.sort_by_key(|listener| listener.address.port());
    for same_port in listeners.chunk_by(|a, b| a.address.port() == b.address.port()) {
        for (index, Listener { key, address }) in same_port.iter().enumerate() {
            for earlier in &same_port[..index] {
                ensure!(
                    !earlier.address.clashes_with(address),
                    "{key}: {address} is already used by {}",
                    earlier.key
                );
            }
        }
    }
    Ok(())
}
