//! One tenant's part of the configuration: how clients reach it, how much memory it may have, and
//! how its items are chosen for eviction.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tenure_engine::cache::{CLASSES, Classes, RateLimits, TenantSpec};
use tenure_engine::families::{OTHER, Pattern};
use tenure_store::MAX_KEY_BYTES;
use tenure_wasm::{Params, Program};
use toml::Value;

use super::address::Endpoint;
use super::secret::{PASSWORD_KEYS, Secret, TOKEN_KEYS};
use super::sources::{PolicySource, Sources};
use crate::input::section::{self, Section, count, flag, list, size, string};
use crate::input::units::{self, show_size};

const MAX_NAME_BYTES: usize = 64;
const MAX_PREFIXES: usize = 32;
const MAX_COST_RULES: usize = 64;
const MAX_CANDIDATES: usize = 8;
const MAX_PATTERNS: usize = 32;
pub const MAX_CONNECTIONS: u64 = 1 << 20;
/// A `max` of fewer bytes was most likely written without its unit.
const LEAST_MAX: u64 = 4 << 10;
const REQUEST_RATES: RangeInclusive<u64> = 1..=10_000_000;
const BYTE_RATES: RangeInclusive<u64> = 1 << 10..=16 << 30;
const WEIGHTS: RangeInclusive<f64> = 0.001..=1000.0;
const DEFAULT_DUMP_AFTER: Duration = Duration::from_secs(60);

/// What the server has set for the tenants that do not say.
pub struct TenantDefaults {
    pub policy: PolicySource,
    pub compress: bool,
}

#[derive(Clone)]
pub struct TenantConfig {
    /// It gets the keys on the shared listener that start with any of these.
    pub prefixes: Vec<String>,
    /// Listeners of its own.
    pub listen: Vec<Endpoint>,
    /// Whether it is meant to have such listeners, and cannot for now.
    pub lacks_listeners: bool,
    pub password: Option<Secret>,
    /// Whether a connection must log in to reach it.
    pub needs_login: bool,
    /// For its part of the admin API.
    pub token: Option<Secret>,
    /// The bytes that others cannot take from it, unless they are idle and taxed.
    pub reserved: u64,
    /// The bytes that it never exceeds.
    pub max: Option<u64>,
    /// How much its misses count when the arbiter divides the memory.
    pub weight: f64,
    pub policy: PolicySource,
    pub params: Params,
    /// Key prefixes, each with the microseconds that a miss on such a key costs.
    pub costs: Vec<(Vec<u8>, u32)>,
    /// How its memory is divided further, if at all.
    pub classes: Classes,
    /// The keys that are evicted last.
    pub protect: Arc<[Pattern]>,
    /// Whether its values are compressed when memory is short, and the keys whose values never are.
    pub compress: bool,
    pub compress_except: Arc<[Pattern]>,
    /// As `reserved` and `max`, for flash.
    pub flash_reserved: u64,
    pub flash_max: Option<u64>,
    pub max_connections: Option<usize>,
    pub rate_limits: RateLimits,
    /// Whether a `flush_all` on the shared listener leaves it alone.
    pub ignore_shared_flush: bool,
    /// Policies to try on its traffic, and to switch to if one is clearly better.
    pub autopilot: Vec<PolicySource>,
    /// The bytes of disk that its items may take, once its traffic has been low for `dump_after`.
    pub dump_budget: Option<u64>,
    pub dump_after: Duration,
}

impl TenantConfig {
    pub fn parse(
        mut section: Section,
        defaults: &TenantDefaults,
        sources: &mut Sources,
    ) -> Result<Self> {
        let prefixes = section.take("prefix", prefixes)?;
        let listen = section.take("listen", |value| sources.endpoints(value))?;
        let password = sources.secret(&mut section, PASSWORD_KEYS)?;
        let token = sources.secret(&mut section, TOKEN_KEYS)?;
        let reserved = section.take("reserved", size)?;
        let max = section.take("max", size)?;
        let weight = section.take("weight", weight)?;
        let policy = section.take("policy", |value| sources.policy(value))?;
        let params = section.take("params", params)?;
        let costs = section.take("costs", costs)?;
        let classes = section.take("penalty_classes", classes)?;
        let protect = section.take("protect", patterns)?;
        let compress = section.take("compress", flag)?;
        let compress_except = section.take("compress_except", patterns)?;
        let flash_reserved = section.take("flash_reserved", size)?;
        let flash_max = section.take("flash_max", size)?;
        let max_connections = section.take("max_connections", connection_limit)?;
        let rate_limits = RateLimits {
            requests_per_second: section.take("max_requests_per_second", count(REQUEST_RATES))?,
            bytes_per_second: section.take("max_bytes_per_second", byte_rate)?,
        };
        let ignore_shared_flush = section.take("ignore_shared_flush", flag)?;
        let autopilot = section.take("autopilot", |value| policies(value, sources))?;
        let dump_budget = section.take("dump_budget", size)?;
        let dump_after = section.take("dump_after", section::duration)?;
        let tenant = Self {
            prefixes: prefixes.unwrap_or_default(),
            listen: listen.unwrap_or_default(),
            lacks_listeners: false,
            needs_login: password.is_some(),
            password,
            token,
            reserved: reserved.unwrap_or(0),
            max,
            weight: weight.unwrap_or(1.0),
            policy: policy.unwrap_or_else(|| defaults.policy.clone()),
            params: params.unwrap_or_default(),
            costs: costs.unwrap_or_default(),
            classes: classes.unwrap_or_default(),
            protect: protect.unwrap_or_default(),
            compress: compress.unwrap_or(defaults.compress),
            compress_except: compress_except.unwrap_or_default(),
            flash_reserved: flash_reserved.unwrap_or(0),
            flash_max,
            max_connections,
            rate_limits,
            ignore_shared_flush: ignore_shared_flush.unwrap_or(false),
            autopilot: autopilot.unwrap_or_default(),
            dump_budget: dump_budget.filter(|&bytes| bytes > 0),
            dump_after: dump_after.unwrap_or(DEFAULT_DUMP_AFTER),
        };
        tenant.check(&section)?;
        section.finish()?;
        Ok(tenant)
    }

    /// `section` gives the keys their paths.
    fn check(&self, section: &Section) -> Result<()> {
        if let Some(max) = self.max {
            ensure!(
                max >= LEAST_MAX,
                "{}: {} is below the least, 4 KiB; give a unit, as in \"64MiB\"",
                section.path_of("max"),
                show_size(max)
            );
        }
        ensure!(
            self.flash_max
                .is_none_or(|max| max == 0 || max >= LEAST_MAX),
            "{}: it must be 0, or at least 4 KiB; give a unit, as in \"20GiB\"",
            section.path_of("flash_max")
        );
        ensure!(
            self.autopilot.len() <= MAX_CANDIDATES,
            "{}: there may be at most {MAX_CANDIDATES} candidates",
            section.path_of("autopilot")
        );
        Ok(())
    }

    /// Whether it is kept off the shared listener, even for those who have its password.
    pub fn has_own_listener(&self) -> bool {
        !self.listen.is_empty() || self.lacks_listeners
    }

    /// Whether clients can reach it with a password.
    pub fn has_login(&self) -> bool {
        self.password.is_some() && !self.lacks_listeners
    }

    /// Whether both have the same code and parameters, under whatever names.
    pub fn has_policy_of(&self, other: &Self) -> bool {
        self.policy.bytes == other.policy.bytes && self.params == other.params
    }

    /// Whether both autopilots try the same code, in the same order.
    pub fn has_candidates_of(&self, other: &Self) -> bool {
        let ours = self.autopilot.iter().map(|source| &source.bytes);
        let theirs = other.autopilot.iter().map(|source| &source.bytes);
        ours.eq(theirs)
    }

    /// What the cache needs to know of this tenant.
    pub fn spec(&self, name: &str, policy: Arc<Program>) -> TenantSpec {
        TenantSpec {
            prefixes: self
                .prefixes
                .iter()
                .map(|prefix| prefix.as_str().into())
                .collect(),
            access: self.access_hash(),
            has_own_access: self.has_own_listener() || self.needs_login || self.password.is_some(),
            ignores_shared_flush: self.ignore_shared_flush,
            reserved: self.reserved,
            max: self.max,
            rate_limits: self.rate_limits,
            weight: self.weight,
            costs: self.costs.clone(),
            classes: self.classes.clone(),
            protect: self.protect.clone(),
            compress: self.compress,
            compress_except: self.compress_except.clone(),
            flash_reserved: self.flash_reserved,
            flash_max: self.flash_max,
            ..TenantSpec::new(name, policy)
        }
    }

    /// Stands for its listeners and its login. When it changes, connections made through them end.
    fn access_hash(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.listen.hash(&mut hasher);
        self.lacks_listeners.hash(&mut hasher);
        self.needs_login.hash(&mut hasher);
        self.password.as_ref().map(Secret::digest).hash(&mut hasher);
        hasher.finish()
    }
}

/// A tenant's name must be able to stand in `stats` lines, logins and URLs.
pub fn check_name(name: &str) -> Result<()> {
    let has_space = name.contains(|c: char| c.is_whitespace() || c.is_control());
    let is_empty_or_dots = name.trim_matches('.').is_empty();
    ensure!(
        !has_space && !is_empty_or_dots && name.len() <= MAX_NAME_BYTES,
        "a tenant's name needs 1 to {MAX_NAME_BYTES} bytes, with no spaces, and not only dots"
    );
    Ok(())
}

/// Parses `max_connections`, a tenant's or the server's.
pub fn connection_limit(value: Value) -> Result<usize> {
    Ok(count(1..=MAX_CONNECTIONS)(value)? as usize)
}

/// What was most likely meant by a prefix that looks like a list or a pattern.
pub fn likely_mistake(prefix: &str) -> Option<&'static str> {
    if prefix.contains(',') {
        Some("its comma is part of it; for several, repeat --prefix or write a list")
    } else if prefix.contains('*') {
        Some("its * is no wildcard; give only the text that the keys start with")
    } else {
        None
    }
}

fn prefixes(value: Value) -> Result<Vec<String>> {
    let given = list(value, prefix)?;
    ensure!(
        given.len() <= MAX_PREFIXES,
        "there may be at most {MAX_PREFIXES} prefixes"
    );
    let mut seen = HashSet::new();
    Ok(given
        .into_iter()
        .filter(|prefix| seen.insert(prefix.clone()))
        .collect())
}

fn prefix(value: Value) -> Result<String> {
    let prefix = string(value)?;
    ensure!(
        (1..=MAX_KEY_BYTES).contains(&prefix.len()),
        "a prefix needs 1 to {MAX_KEY_BYTES} bytes"
    );
    ensure!(
        prefix.trim() == prefix,
        "the prefix {prefix:?} starts or ends with a space, which no text key can match"
    );
    Ok(prefix)
}

fn patterns(value: Value) -> Result<Arc<[Pattern]>> {
    let patterns = list(value, pattern)?;
    ensure!(
        patterns.len() <= MAX_PATTERNS,
        "there may be at most {MAX_PATTERNS} patterns"
    );
    Ok(patterns.into())
}

fn pattern(value: Value) -> Result<Pattern> {
    let text = string(value)?;
    ensure!(
        (1..=MAX_KEY_BYTES).contains(&text.len()),
        "a pattern needs 1 to {MAX_KEY_BYTES} bytes"
    );
    ensure!(
        text.trim() == text,
        "the pattern {text:?} starts or ends with a space, which no text key can match"
    );
    ensure!(
        text != OTHER,
        "`{OTHER}` stands for the keys that have no pattern; write one for them, such as \"sess_*\""
    );
    Ok(Pattern::new(&text))
}

fn byte_rate(value: Value) -> Result<u64> {
    let bytes = size(value)?;
    ensure!(
        BYTE_RATES.contains(&bytes),
        "{} must be from 1 KiB to 16 GiB; give a unit, as in \"50MiB\"",
        show_size(bytes)
    );
    Ok(bytes)
}

fn weight(value: Value) -> Result<f64> {
    let weight = section::number(value)?;
    ensure!(
        WEIGHTS.contains(&weight),
        "{weight} must be from 0.001 to 1000"
    );
    Ok(weight)
}

fn policies(value: Value, sources: &mut Sources) -> Result<Vec<PolicySource>> {
    list(value, |value| sources.policy(value))
}

fn params(value: Value) -> Result<Params> {
    let mut params = Params::new();
    for (name, value) in section::table(value)? {
        let text = string(value).with_context(|| name.clone())?;
        params.insert(name, text);
    }
    Ok(params)
}

fn costs(value: Value) -> Result<Vec<(Vec<u8>, u32)>> {
    let table = section::table(value)?;
    ensure!(
        table.len() <= MAX_COST_RULES,
        "there may be at most {MAX_COST_RULES} rules"
    );
    let mut rules = Vec::new();
    for (prefix, cost) in table {
        let micros = string(cost)
            .and_then(|cost| units::micros(&cost))
            .with_context(|| format!("{prefix:?}"))?;
        rules.push((prefix.into_bytes(), micros));
    }
    Ok(rules)
}

fn classes(value: Value) -> Result<Classes> {
    if value.is_array() {
        let prefixes = list(value, |value| prefix(value).map(String::into_bytes))?;
        // One class is for the keys that match no prefix.
        let most = CLASSES - 1;
        ensure!(
            prefixes.len() <= most,
            "there may be at most {most} prefixes"
        );
        return Ok(Classes::ByPrefix(prefixes));
    }
    let is_auto = matches!(&value, Value::String(text) if text.eq_ignore_ascii_case("auto"));
    if is_auto || flag(value).context("give true, false or a list of prefixes")? {
        Ok(Classes::ByCost)
    } else {
        Ok(Classes::Off)
    }
}
