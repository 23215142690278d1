//! The server's configuration: read from TOML, overridden by flags and the API, and checked as a whole.

mod address;
mod document;
mod sources;
mod tenant;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use toml::{Table, Value};

pub use address::{Address, Endpoint, resolve};
pub use document::Document;
pub use sources::{PolicySource, Programs, Secret, Sources};
pub use tenant::{PASSWORD_KEYS, TOKEN_KEYS, TenantConfig, check_name};

use crate::arbiter::{self, Kind, Objective};
use crate::cache::{DEFAULT_TENANT, MAX_TENANTS};
use crate::input::section::{self, Section, choice, count, flag, size, string};
use crate::input::units::show_size;
use crate::policy::builtin;

pub const DEFAULT_ADMIN: &str = "127.0.0.1:11280";
pub const MIN_MEMORY: u64 = 1 << 20;
pub const MAX_MEMORY: u64 = 1 << 40;
const MAX_VALUE: u64 = 128 << 20;
/// Each tenant takes a few KiB before it holds anything.
const MEMORY_PER_TENANT: u64 = 32 << 10;

#[derive(Clone)]
pub struct Config {
    pub memory: u64,
    pub fixed: Fixed,
    pub listen: Vec<Endpoint>,
    pub max_connections: usize,
    pub allow_flush: bool,
    /// Whether the shared listener serves only those who log in.
    pub require_login: bool,
    pub tls: Option<Tls>,
    pub admin_token: Option<Secret>,
    pub log_level: tracing::Level,
    pub arbiter: arbiter::Settings,
    /// Always has the default tenant.
    pub tenants: BTreeMap<String, TenantConfig>,
}

/// What only a restart can change.
#[derive(Clone, Debug, PartialEq)]
pub struct Fixed {
    pub threads: usize,
    pub cleaners: usize,
    pub max_value: usize,
    pub evictions: bool,
    pub buffer_memory: u64,
    pub socket_mode: u32,
    pub state_dir: Option<PathBuf>,
    pub admin: Admin,
    pub admin_tls: bool,
    pub json_logs: bool,
    given: Given,
}

/// The keys whose values also depend on the machine or on `memory`, as they were written.
#[derive(Clone, Debug, PartialEq)]
struct Given {
    threads: Option<u64>,
    cleaners: Option<u64>,
    max_value: Option<u64>,
    buffer_memory: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Admin {
    Off,
    /// The default address, which the server does without if it is taken.
    IfFree(SocketAddr),
    At(SocketAddr),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Tls {
    pub certificate: PathBuf,
    pub key: PathBuf,
    pub client_ca: Option<PathBuf>,
    pub require_client_certificate: bool,
    pub only_tls13: bool,
}

impl Fixed {
    /// Takes over what was worked out at the start, wherever the key is written as it was then.
    pub fn keep_unchanged(&mut self, running: &Self) {
        if self.given.threads == running.given.threads {
            self.threads = running.threads;
        }
        if self.given.cleaners == running.given.cleaners {
            self.cleaners = running.cleaners;
        }
        if self.given.max_value == running.given.max_value {
            self.max_value = running.max_value;
        }
        if self.given.buffer_memory == running.given.buffer_memory {
            self.buffer_memory = running.buffer_memory;
        }
    }

    /// The keys in which two differ.
    pub fn differences(&self, other: &Self) -> Vec<&'static str> {
        let same = [
            ("threads", self.threads == other.threads),
            ("cleaners", self.cleaners == other.cleaners),
            ("max_value", self.max_value == other.max_value),
            ("evictions", self.evictions == other.evictions),
            ("buffer_memory", self.buffer_memory == other.buffer_memory),
            ("socket_mode", self.socket_mode == other.socket_mode),
            ("state_dir", self.state_dir == other.state_dir),
            ("admin.listen", self.admin == other.admin),
            ("admin.tls", self.admin_tls == other.admin_tls),
            ("log.format", self.json_logs == other.json_logs),
        ];
        same.into_iter()
            .filter(|(_, same)| !same)
            .map(|(key, _)| key)
            .collect()
    }
}

pub fn memory(value: Value) -> Result<u64> {
    let bytes = size(value)?;
    ensure!(
        (MIN_MEMORY..=MAX_MEMORY).contains(&bytes),
        "{} is not between 1 MiB and 1 TiB; give a unit, as in \"64MiB\"",
        show_size(bytes)
    );
    Ok(bytes)
}

impl Config {
    pub fn parse(table: Table, sources: &mut Sources) -> Result<Self> {
        let config = Self::parse_keys(table, sources)?;
        config.check()?;
        Ok(config)
    }

    /// The part that the API cannot change. The tenants can be judged only together with its changes.
    pub fn parse_without_tenants(mut table: Table, sources: &mut Sources) -> Result<Self> {
        table.remove("tenants");
        Self::parse_keys(table, sources)
    }

    fn parse_keys(table: Table, sources: &mut Sources) -> Result<Self> {
        let mut top = Section::new("", table)?;
        let memory = top.take("memory", memory)?.unwrap_or(64 << 20);
        let listen = top.take("listen", |value| address::endpoints(value, sources))?;
        let (mut admin, mut log) = (top.section("admin")?, top.section("log")?);
        let policy = top.take("policy", |value| sources.policy(value))?;
        let policy = policy.map_or_else(|| sources.policy(builtin::DEFAULT.into()), Ok)?;
        let levels = [
            tracing::Level::ERROR,
            tracing::Level::WARN,
            tracing::Level::INFO,
            tracing::Level::DEBUG,
        ];
        let levels: Vec<_> = ["error", "warn", "info", "debug"]
            .into_iter()
            .zip(levels)
            .collect();
        let mut config = Self {
            memory,
            fixed: Fixed::parse(&mut top, &mut admin, &mut log, memory, sources)?,
            listen: listen
                .unwrap_or_else(|| vec![Endpoint::tcp(SocketAddr::from(([127, 0, 0, 1], 11211)))]),
            max_connections: top
                .take("max_connections", count(1..=1 << 20))?
                .unwrap_or(4096) as usize,
            allow_flush: top.take("allow_flush", flag)?.unwrap_or(true),
            require_login: top.take("require_login", flag)?.unwrap_or(false),
            tls: Tls::parse(top.section("tls")?, sources)?,
            admin_token: sources.secret(&mut admin, ["token", "token_file", "token_env"])?,
            log_level: log
                .take("level", choice(&levels))?
                .unwrap_or(tracing::Level::INFO),
            arbiter: parse_arbiter(top.section("arbiter")?)?,
            tenants: BTreeMap::new(),
        };
        let mut tenants = top.take("tenants", section::table)?.unwrap_or_default();
        tenants.entry(DEFAULT_TENANT).or_insert(Table::new().into());
        for (name, value) in tenants {
            let path = format!("tenants.{name}");
            let table = check_name(&name)
                .and_then(|()| section::table(value))
                .with_context(|| path.clone())?;
            config.tenants.insert(
                name,
                TenantConfig::parse(Section::new(&path, table)?, &policy, sources)?,
            );
        }
        [top, admin, log]
            .into_iter()
            .try_for_each(Section::finish)?;
        let default = config
            .tenants
            .get_mut(DEFAULT_TENANT)
            .expect("it was added above");
        config.require_login |= default.needs_login;
        default.needs_login = config.require_login;
        Ok(config)
    }

    /// Whether a client of the shared listener may log in, but need not.
    pub fn has_optional_logins(&self) -> bool {
        !self.require_login && self.has_shared_logins()
    }

    fn has_shared_logins(&self) -> bool {
        self.tenants
            .values()
            .any(|tenant| tenant.password.is_some() && tenant.listen.is_empty())
    }

    /// What no single key shows.
    fn check(&self) -> Result<()> {
        let most = (self.memory / MEMORY_PER_TENANT).min(MAX_TENANTS as u64);
        let (count, memory) = (self.tenants.len() as u64, show_size(self.memory));
        ensure!(
            count <= most,
            "tenants: there are {count}, and the limit with {memory} of memory is {most}"
        );
        let default = &self.tenants[DEFAULT_TENANT];
        ensure!(
            default.prefix.is_none(),
            "tenants.default.prefix: the default tenant gets the keys that match no prefix"
        );
        ensure!(
            default.listen.is_empty(),
            "tenants.default.listen: the default tenant uses the top-level `listen`"
        );

        let mut reserved = 0u64;
        let (mut prefixes, mut tokens) = (BTreeMap::new(), BTreeMap::new());
        tokens.extend(
            self.admin_token
                .iter()
                .map(|token| (token.digest(), "admin.token".to_string())),
        );
        let mut listeners: Vec<(String, Address)> = self
            .listen
            .iter()
            .map(|e| ("listen".into(), e.address.clone()))
            .collect();
        if let Admin::At(address) = self.fixed.admin {
            listeners.push(("admin.listen".into(), Address::Tcp(address)));
            let open = !address.ip().is_loopback() && self.admin_token.is_none();
            ensure!(
                !open,
                "admin.listen: {address} is not a loopback address, so admin.token is required"
            );
        }
        for (name, tenant) in &self.tenants {
            reserved = reserved.saturating_add(tenant.reserved);
            ensure!(
                reserved <= self.memory,
                "tenants.{name}.reserved: the reservations come to {}, more than the memory of {memory}",
                show_size(
                    self.tenants
                        .values()
                        .map(|tenant| tenant.reserved)
                        .fold(0, u64::saturating_add)
                )
            );
            if let Some((prefix, other)) = tenant
                .prefix
                .as_ref()
                .and_then(|prefix| Some((prefix, prefixes.insert(prefix, name)?)))
            {
                bail!("tenants.{name}.prefix: {prefix:?} is already the prefix of tenant {other}");
            }
            if let Some(token) = &tenant.token {
                ensure!(
                    self.admin_token.is_some(),
                    "tenants.{name}.token: without admin.token anyone is an operator, so set that too"
                );
                if let Some(other) = tokens.insert(token.digest(), format!("tenants.{name}.token"))
                {
                    bail!("tenants.{name}.token: it is the same as {other}");
                }
            }
            let homeless = tenant.dump_budget.is_some() && self.fixed.state_dir.is_none();
            ensure!(
                !homeless,
                "tenants.{name}.dump_budget: there is no state_dir to dump into; set it, or give --state-dir"
            );
            listeners.extend(
                tenant
                    .listen
                    .iter()
                    .map(|e| (format!("tenants.{name}.listen"), e.address.clone())),
            );
        }
        listeners.sort_by_key(|(_, address)| address.port());
        for same_port in listeners.chunk_by(|a, b| a.1.port() == b.1.port()) {
            for (index, (key, address)) in same_port.iter().enumerate() {
                if let Some((other, _)) = same_port[..index]
                    .iter()
                    .find(|(_, other)| other.clashes_with(address))
                {
                    bail!("{key}: {address} is already used by {other}");
                }
            }
        }
        ensure!(
            !self.require_login || self.has_shared_logins(),
            "require_login: no tenant has a password, so nobody could log in"
        );
        ensure!(
            !self.fixed.admin_tls || self.tls.is_some(),
            "admin.tls: there is no [tls] section with a certificate"
        );
        Ok(())
    }
}

impl Fixed {
    fn parse(
        top: &mut Section,
        admin: &mut Section,
        log: &mut Section,
        memory: u64,
        sources: &mut Sources,
    ) -> Result<Self> {
        let cores = std::thread::available_parallelism().map_or(4, usize::from) as u64;
        // Each thread keeps a segment open, so a small cache cannot have many.
        let most_threads = (memory >> 17).min(256);
        let given_threads = top.take("threads", count(1..=1024))?;
        let threads = given_threads.unwrap_or(cores.min(16)).min(most_threads);
        let given_max_value = top.take("max_value", size)?;
        let max_value = given_max_value.unwrap_or((1 << 20).min(memory / 4));
        let most = MAX_VALUE.min(memory / 2);
        ensure!(
            (1024..=most).contains(&max_value),
            "max_value: it must be from 1 KiB to {}, with this memory",
            show_size(most)
        );
        let given_buffer_memory = top.take("buffer_memory", size)?;
        let buffer_memory = given_buffer_memory.unwrap_or((32 << 20).max(8 * max_value));
        ensure!(
            buffer_memory >= (4 * max_value).max(4 << 20),
            "buffer_memory: it must be at least 4 MiB, and four times max_value"
        );
        let mode = |value| {
            let text = string(value)?;
            let mode = u32::from_str_radix(text.trim().trim_start_matches("0o"), 8)
                .ok()
                .filter(|&mode| mode <= 0o777);
            mode.with_context(|| format!("{text:?} is not an octal mode such as \"0660\""))
        };
        let state_dir = top.take("state_dir", |value| sources.path(value))?;
        let admin_address = |value| match string(value)? {
            text if ["off", "false"]
                .iter()
                .any(|off| text.trim().eq_ignore_ascii_case(off)) =>
            {
                Ok(Admin::Off)
            }
            text => Ok(Admin::At(sources.resolve(&text)?[0])),
        };
        let cleaners = top.take("cleaners", count(1..=16))?;
        Ok(Self {
            threads: threads as usize,
            cleaners: cleaners.unwrap_or(threads.div_ceil(8).min(16)) as usize,
            max_value: max_value as usize,
            evictions: top.take("evictions", flag)?.unwrap_or(true),
            buffer_memory,
            socket_mode: top.take("socket_mode", mode)?.unwrap_or(0o700),
            given: Given {
                threads: given_threads,
                cleaners,
                max_value: given_max_value,
                buffer_memory: given_buffer_memory,
            },
            state_dir,
            admin: admin
                .take("listen", admin_address)?
                .unwrap_or(Admin::IfFree(DEFAULT_ADMIN.parse()?)),
            admin_tls: admin.take("tls", flag)?.unwrap_or(false),
            json_logs: log
                .take("format", choice(&[("text", false), ("json", true)]))?
                .unwrap_or(false),
        })
    }
}

impl Tls {
    fn parse(mut tls: Section, sources: &Sources) -> Result<Option<Self>> {
        let mut path = |key| tls.take(key, |value| sources.path(value));
        let (certificate, key, client_ca) =
            (path("certificate")?, path("key")?, path("client_ca")?);
        let required = tls.take(
            "client_certificate",
            choice(&[("required", true), ("optional", false)]),
        )?;
        let only_tls13 = tls
            .take("min_version", choice(&[("1.2", false), ("1.3", true)]))?
            .unwrap_or(false);
        tls.finish()?;
        ensure!(
            required.is_none() || client_ca.is_some(),
            "tls.client_certificate: there is no tls.client_ca to check it against"
        );
        match (certificate, key) {
            (Some(certificate), Some(key)) => Ok(Some(Self {
                certificate,
                key,
                client_ca,
                require_client_certificate: required.unwrap_or(true),
                only_tls13,
            })),
            (None, None) if client_ca.is_none() => Ok(None),
            _ => bail!("tls: both tls.certificate and tls.key are needed"),
        }
    }
}

pub fn parse_arbiter(mut arbiter: Section) -> Result<arbiter::Settings> {
    let settings = arbiter::Settings {
        measures_curves: true,
        kind: arbiter
            .take("kind", choice(&Kind::ALL))?
            .unwrap_or_default(),
        objective: arbiter
            .take("minimize", choice(&Objective::ALL))?
            .unwrap_or_default(),
        tax_rate: arbiter.take("tax_rate", section::fraction)?,
        idle_time: arbiter
            .take("idle_time", section::duration)?
            .unwrap_or(arbiter::Settings::default().idle_time),
        credit_bytes: arbiter.take("credit_size", size)?,
        shadow_bytes: arbiter.take("shadow_size", size)?,
    };
    arbiter.finish()?;
    Ok(settings)
}
