//! One tenant's part of the configuration.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use toml::Value;

use super::address::endpoints;
use super::{Endpoint, PolicySource, Secret, Sources};
use crate::cache::{CLASSES, Classes, TenantSpec};
use crate::input::section::{self, Section, count, flag, list, size, string};
use crate::input::units::{self, show_size};
use crate::policy::{Params, Program};
use crate::storage::MAX_KEY_BYTES;

/// The three ways to give a secret: in place, in a file, or in an environment variable.
pub const PASSWORD_KEYS: [&str; 3] = ["password", "password_file", "password_env"];
pub const TOKEN_KEYS: [&str; 3] = ["token", "token_file", "token_env"];

const MAX_NAME_BYTES: usize = 64;
const MAX_COST_RULES: usize = 64;
const MAX_CANDIDATES: usize = 8;
const LEAST_MAX: u64 = 4 << 10;

#[derive(Clone)]
pub struct TenantConfig {
    pub prefix: Option<String>,
    pub listen: Vec<Endpoint>,
    pub password: Option<Secret>,
    /// Whether a connection must log in to reach it.
    pub needs_login: bool,
    pub token: Option<Secret>,
    pub reserved: u64,
    pub max: Option<u64>,
    pub weight: f64,
    pub policy: PolicySource,
    pub params: Params,
    pub costs: Vec<(Vec<u8>, u32)>,
    pub classes: Classes,
    pub max_connections: Option<usize>,
    pub autopilot: Vec<PolicySource>,
    pub dump_budget: Option<u64>,
    pub dump_after: Duration,
}

/// A name appears in `stats` lines, logins and URLs.
pub fn check_name(name: &str) -> Result<()> {
    let plain = !name.contains(|c: char| c.is_whitespace() || c.is_control())
        && !name.trim_matches('.').is_empty();
    ensure!(
        plain && name.len() <= MAX_NAME_BYTES,
        "a tenant's name needs 1 to {MAX_NAME_BYTES} bytes, with no spaces, and not only dots"
    );
    Ok(())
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

fn params(value: Value) -> Result<Params> {
    let param = |(name, value): (String, Value)| Ok((name.clone(), string(value).context(name)?));
    section::table(value)?.into_iter().map(param).collect()
}

fn costs(value: Value) -> Result<Vec<(Vec<u8>, u32)>> {
    let rules = section::table(value)?;
    ensure!(
        rules.len() <= MAX_COST_RULES,
        "there may be at most {MAX_COST_RULES} rules"
    );
    let rule = |(prefix, cost): (String, Value)| {
        let cost = string(cost)
            .and_then(|cost| units::micros(&cost))
            .with_context(|| format!("{prefix:?}"))?;
        Ok((prefix.into_bytes(), cost))
    };
    rules.into_iter().map(rule).collect()
}

fn classes(value: Value) -> Result<Classes> {
    if !value.is_array() {
        let automatic = value
            .as_str()
            .is_some_and(|text| text.eq_ignore_ascii_case("auto"));
        let on = automatic || flag(value).context("give true, false or a list of prefixes")?;
        return Ok(if on { Classes::ByCost } else { Classes::Off });
    }
    let prefixes = list(value, |value| prefix(value).map(String::into_bytes))?;
    ensure!(
        prefixes.len() < CLASSES,
        "there may be at most {} prefixes",
        CLASSES - 1
    );
    Ok(Classes::ByPrefix(prefixes))
}

impl TenantConfig {
    pub fn parse(
        mut section: Section,
        default_policy: &PolicySource,
        sources: &mut Sources,
    ) -> Result<Self> {
        let weight = |value| {
            let weight = section::number(value)?;
            ensure!(
                (0.001..=1000.0).contains(&weight),
                "{weight} must be from 0.001 to 1000"
            );
            Ok(weight)
        };
        let mut tenant = Self {
            prefix: section.take("prefix", prefix)?,
            listen: section
                .take("listen", |value| endpoints(value, sources))?
                .unwrap_or_default(),
            password: sources.secret(&mut section, PASSWORD_KEYS)?,
            needs_login: false,
            token: sources.secret(&mut section, TOKEN_KEYS)?,
            reserved: section.take("reserved", size)?.unwrap_or(0),
            max: section.take("max", size)?,
            weight: section.take("weight", weight)?.unwrap_or(1.0),
            policy: section
                .take("policy", |value| sources.policy(value))?
                .unwrap_or_else(|| default_policy.clone()),
            params: section.take("params", params)?.unwrap_or_default(),
            costs: section.take("costs", costs)?.unwrap_or_default(),
            classes: section
                .take("penalty_classes", classes)?
                .unwrap_or_default(),
            max_connections: section
                .take("max_connections", count(1..=1 << 20))?
                .map(|most| most as usize),
            autopilot: section
                .take("autopilot", |value| {
                    list(value, |value| sources.policy(value))
                })?
                .unwrap_or_default(),
            dump_budget: section
                .take("dump_budget", size)?
                .filter(|&bytes| bytes > 0),
            dump_after: section
                .take("dump_after", section::duration)?
                .unwrap_or(Duration::from_secs(60)),
        };
        tenant.needs_login = tenant.password.is_some();
        let (max, private) = (
            tenant.max.unwrap_or(u64::MAX),
            !tenant.listen.is_empty() || tenant.password.is_some(),
        );
        let key = |key| section.path_of(key);
        ensure!(
            max >= LEAST_MAX,
            "{}: {} is below the least, 4 KiB; give a unit, as in \"64MiB\"",
            key("max"),
            show_size(max)
        );
        ensure!(
            max >= tenant.reserved,
            "{}: {} is below reserved, {}",
            key("max"),
            show_size(max),
            show_size(tenant.reserved)
        );
        ensure!(
            tenant.prefix.is_none() || !private,
            "{}: a tenant with its own listener or password can be reached in no other way",
            key("prefix")
        );
        ensure!(
            tenant.autopilot.len() <= MAX_CANDIDATES,
            "{}: there may be at most {MAX_CANDIDATES} candidates",
            key("autopilot")
        );
        section.finish()?;
        Ok(tenant)
    }

    pub fn has_policy_of(&self, other: &Self) -> bool {
        self.policy.bytes == other.policy.bytes && self.params == other.params
    }

    pub fn has_candidates_of(&self, other: &Self) -> bool {
        self.autopilot
            .iter()
            .map(|source| &source.bytes)
            .eq(other.autopilot.iter().map(|source| &source.bytes))
    }

    pub fn spec(&self, name: &str, policy: Arc<Program>) -> TenantSpec {
        let mut access = DefaultHasher::new();
        (
            &self.listen,
            self.needs_login,
            self.password.as_ref().map(Secret::digest),
        )
            .hash(&mut access);
        TenantSpec {
            prefix: self.prefix.clone().map(String::into_bytes),
            access: access.finish(),
            reserved: self.reserved,
            max: self.max,
            weight: self.weight,
            costs: self.costs.clone(),
            classes: self.classes.clone(),
            ..TenantSpec::new(name, policy)
        }
    }
}
