//! The server's configuration: read from TOML, overridden by flags and the API, and checked as a
//! whole.
//!
//! It comes about in four steps, which are also the order in which to read the files:
//!
//! 1. `document` merges the file, the flags and a login file into one TOML table.
//!    `control/effective.rs` lays the API's changes over that.
//! 2. [`Config::parse`] takes the table apart key by key, with `fixed`, `clients`, `tls`, `flash`,
//!    `tenant` and `address`. A key may point to a file, a secret or a host name, which `sources` looks up.
//! 3. `consistency` finds what no single key shows, such as two tenants with one prefix.
//! 4. `programs` compiles the eviction policies that the configuration names.
//!
//! Only the first mistake is reported. The order in which keys are taken decides which one that is,
//! and is also the order in which the error for an unknown key lists the known ones.

mod address;
mod clients;
mod consistency;
mod document;
mod fixed;
mod flash;
mod programs;
mod secret;
mod sources;
mod tenant;
mod tls;

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Context, Result, bail, ensure};
use tenure_engine::arbiter::{self, Kind, Objective};
use tenure_engine::cache::DEFAULT_TENANT;
use tenure_wasm::builtin;
use toml::{Table, Value};
use tracing::Level;

pub use address::{Address, Endpoint, Protocol, Security, resolve};
pub use clients::Clients;
pub use consistency::{Conflict, Subject};
pub use document::Document;
pub use fixed::{Admin, DEFAULT_ADMIN, Fixed, MOST_MAX_VALUE, MOST_THREADS_ASKED};
pub use flash::{FLASH_HEADER_BYTES, FlashConfig, FlashFile, FlashIo, flash_size, write_budget};
pub use programs::Programs;
pub use secret::{PASSWORD_KEYS, Secret, TOKEN_KEYS};
pub use sources::{PolicySource, Sources};
pub use tenant::{MAX_CONNECTIONS, TenantConfig, TenantDefaults, check_name, likely_mistake};
pub use tls::{CIPHERS, ClientCertificate, Tls};

use crate::input::section::{self, Section, choice, flag, size};
use crate::input::units::show_size;
use address::DEFAULT_PORT;
use tenant::connection_limit;

pub const MIN_MEMORY: u64 = 1 << 20;
pub const MAX_MEMORY: u64 = 1 << 40;
/// In bytes, as in memcached.
const DEFAULT_MEMORY: u64 = 64 << 20;
const DEFAULT_MAX_CONNECTIONS: usize = 4096;
const LOG_LEVELS: [(&str, Level); 4] = [
    ("error", Level::ERROR),
    ("warn", Level::WARN),
    ("info", Level::INFO),
    ("debug", Level::DEBUG),
];

#[derive(Clone)]
pub struct Config {
    /// In bytes, for all that grows with the data.
    pub memory: u64,
    pub fixed: Fixed,
    /// The shared listener. There a key's prefix or a login decides which tenant a request is for.
    pub listen: Vec<Endpoint>,
    pub max_connections: usize,
    pub clients: Clients,
    /// Whether the shared listener serves only those who log in.
    pub require_login: bool,
    pub tls: Option<Tls>,
    pub admin_token: Option<Secret>,
    pub log_level: Level,
    pub arbiter: arbiter::Settings,
    pub flash: FlashConfig,
    /// Always has the default tenant.
    pub tenants: BTreeMap<String, TenantConfig>,
}

impl Config {
    pub fn parse(table: Table, sources: &mut Sources) -> Result<Self> {
        let config = Self::parse_keys(table, sources)?;
        if let Some(conflict) = config.conflicts(&|_, _| false).first() {
            bail!("{}", conflict.reason);
        }
        Ok(config)
    }

    /// Parses all but the tenants, and does not check the whole. The tenants can be judged only
    /// together with the API's changes to them.
    pub fn parse_without_tenants(mut table: Table, sources: &mut Sources) -> Result<Self> {
        table.remove("tenants");
        Self::parse_keys(table, sources)
    }

    /// Does not look for [`conflicts`](Self::conflicts).
    pub fn parse_keys(table: Table, sources: &mut Sources) -> Result<Self> {
        let mut top = Section::new("", table)?;
        let memory = top.take("memory", memory)?.unwrap_or(DEFAULT_MEMORY);
        let listen = top.take("listen", |value| sources.endpoints(value))?;
        let mut admin = top.section("admin")?;
        let mut log = top.section("log")?;
        let default_policy = match top.take("policy", |value| sources.policy(value))? {
            Some(policy) => policy,
            None => sources.policy(builtin::DEFAULT.into())?,
        };
        let defaults = TenantDefaults {
            policy: default_policy,
            compress: top.take("compress", flag)?.unwrap_or(false),
        };
        let fixed = Fixed::parse(&mut top, &mut admin, &mut log, memory, sources)?;
        let max_connections = top.take("max_connections", connection_limit)?;
        let clients = Clients::parse(&mut top)?;
        let require_login = top.take("require_login", flag)?;
        // `document` has made tenants of it.
        top.mention("login_file");
        let tls = Tls::parse(top.section("tls")?, sources)?;
        let admin_token = sources.secret(&mut admin, TOKEN_KEYS)?;
        let log_level = log.take("level", choice(&LOG_LEVELS))?;
        let arbiter = parse_arbiter(top.section("arbiter")?)?;
        let flash = FlashConfig::parse(top.section("flash")?, sources)?;
        let tenants = top.take("tenants", section::table)?.unwrap_or_default();
        let mut tenants = parse_tenants(tenants, &defaults, sources)?;
        top.finish()?;
        admin.finish()?;
        log.finish()?;

        // A client of the shared listener that has not logged in reaches the default tenant, so to
        // guard one is to guard the other.
        let default = tenants.get_mut(DEFAULT_TENANT).expect("it was added above");
        let require_login = require_login.unwrap_or(false) || default.needs_login;
        default.needs_login = require_login;

        let default_address = SocketAddr::from((Ipv4Addr::LOCALHOST, DEFAULT_PORT));
        Ok(Self {
            memory,
            fixed,
            listen: listen.unwrap_or_else(|| vec![Endpoint::tcp(default_address)]),
            max_connections: max_connections.unwrap_or(DEFAULT_MAX_CONNECTIONS),
            clients,
            require_login,
            tls,
            admin_token,
            log_level: log_level.unwrap_or(Level::INFO),
            arbiter,
            flash,
            tenants,
        })
    }

    /// Whether a client of the shared listener may log in, but need not.
    pub fn has_optional_logins(&self) -> bool {
        !self.require_login && self.has_shared_logins()
    }

    /// Whether any tenant is reached by logging in on the shared listener.
    fn has_shared_logins(&self) -> bool {
        self.tenants
            .values()
            .any(|tenant| tenant.password.is_some() && !tenant.has_own_listener())
    }

    /// Whether the admin API serves changes and keys only to root and the server's own user. It does
    /// where other users are kept from the cache, and nobody has asked for that API.
    pub fn keeps_admin_private(&self) -> bool {
        const WRITABLE_BY_OTHERS: u32 = 0o002;
        let is_asked_for = !matches!(self.fixed.admin, Admin::IfFree(_))
            || self.fixed.admin_tls
            || self.admin_token.is_some();
        let needs_certificate = (self.tls.as_ref())
            .is_some_and(|tls| tls.client_certificate == ClientCertificate::Required);
        let is_private = |endpoint: &Endpoint| match (&endpoint.address, endpoint.security) {
            (Address::Unix(_), _) => self.fixed.socket_mode & WRITABLE_BY_OTHERS == 0,
            (_, Security::Usual) => needs_certificate,
            (_, security) => security == Security::Mutual,
        };
        let own = self.tenants.values().flat_map(|tenant| &tenant.listen);
        !is_asked_for && (self.require_login || self.listen.iter().chain(own).any(is_private))
    }
}

/// Parses the size of the whole cache.
pub fn memory(value: Value) -> Result<u64> {
    let bytes = size(value)?;
    ensure!(
        (MIN_MEMORY..=MAX_MEMORY).contains(&bytes),
        "{} is not between 1 MiB and 1 TiB; give a unit, as in \"64MiB\"",
        show_size(bytes)
    );
    Ok(bytes)
}

/// Adds the default tenant if `tables` does not have it.
fn parse_tenants(
    mut tables: Table,
    defaults: &TenantDefaults,
    sources: &mut Sources,
) -> Result<BTreeMap<String, TenantConfig>> {
    tables.entry(DEFAULT_TENANT).or_insert(Table::new().into());
    let mut tenants = BTreeMap::new();
    for (name, value) in tables {
        let path = format!("tenants.{name}");
        check_name(&name).with_context(|| path.clone())?;
        let table = section::table(value).with_context(|| path.clone())?;
        let tenant = TenantConfig::parse(Section::new(&path, table)?, defaults, sources)?;
        tenants.insert(name, tenant);
    }
    Ok(tenants)
}

fn parse_arbiter(mut arbiter: Section) -> Result<arbiter::Settings> {
    let kind = arbiter.take("kind", choice(&Kind::ALL))?;
    let objective = arbiter.take("minimize", choice(&Objective::ALL))?;
    let tax_rate = arbiter.take("tax_rate", section::fraction)?;
    let idle_time = arbiter.take("idle_time", section::duration)?;
    let credit_bytes = arbiter.take("credit_size", size)?;
    let shadow_bytes = arbiter.take("shadow_size", size)?;
    arbiter.finish()?;
    Ok(arbiter::Settings {
        measures_curves: true,
        kind: kind.unwrap_or_default(),
        objective: objective.unwrap_or_default(),
        tax_rate,
        idle_time: idle_time.unwrap_or(arbiter::Settings::default().idle_time),
        credit_bytes,
        shadow_bytes,
    })
}
