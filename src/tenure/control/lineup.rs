//! Makes the programs that a configuration's tenants are to run, and shares out the memory that
//! their code takes. A *program* is a compiled policy with its parameters.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result};
use tenure_wasm::{Compiler, Overtime, Params, Program};

use super::effective::STAND_IN_POLICY;
use super::occasion::Occasion;
use super::setback::{Outcome, Setback};
use crate::config::{Config, PolicySource, Programs, TenantConfig};
use crate::server::Shared;
use crate::state::Changes;

/// By tenant.
#[derive(Default)]
pub struct Lineup {
    pub policies: HashMap<String, Arc<Program>>,
    /// The autopilot's, where there are any.
    pub candidates: HashMap<String, Vec<Arc<Program>>>,
}

impl Lineup {
    /// A policy of the file's that cannot be made is an error. One of the API's is a setback.
    /// Programs that are `running` already are not made or checked again.
    pub fn make(
        config: &Config,
        changes: &Changes,
        running: Option<&Shared>,
        occasion: Occasion,
    ) -> Result<(Self, Vec<Setback>)> {
        let mut maker = Maker {
            changes,
            occasion,
            checked: Programs::new(Compiler::Child),
            unchecked: Programs::unchecked(Compiler::Child),
            setbacks: Vec::new(),
        };
        let mut lineup = match running {
            Some(running) => Self::kept_from(running, config, occasion)?,
            None => Self::default(),
        };
        if let Some(running) = running {
            for candidate in running.live().candidates.values().flatten() {
                maker.checked.reuse(candidate);
            }
        }
        for (name, tenant) in &config.tenants {
            if !lineup.policies.contains_key(name) {
                let policy = maker.policy(name, tenant)?;
                lineup.policies.insert(name.clone(), policy);
            }
            if !lineup.candidates.contains_key(name) {
                let candidates = maker.candidates(name, tenant)?;
                lineup.candidates.insert(name.clone(), candidates);
            }
        }
        lineup.candidates.retain(|_, list| !list.is_empty());
        Ok((lineup, maker.setbacks))
    }

    /// The programs that `config` leaves alone. What could not be made before is tried again at a
    /// reload, but not at an edit of something else.
    fn kept_from(running: &Shared, config: &Config, occasion: Occasion) -> Result<Self> {
        let directory = running.cache.directory();
        let before = running.live();
        let mut kept = Self::default();
        for (name, tenant) in &config.tenants {
            let (Some(earlier), Some(member)) =
                (before.config.tenants.get(name), directory.named(name))
            else {
                continue;
            };
            let current = &Program::of(&member.spec.policy);
            let starts_afresh = occasion.tenant_with_fresh_policy() == Some(name);
            let is_left_alone = occasion.is_edit() && !starts_afresh;
            if earlier.has_policy_of(tenant) && (is_left_alone || is_made_from(current, tenant)) {
                let policy = if starts_afresh {
                    // A new program from the same code, so that it forgets what it has learned.
                    Program::new(current.module.clone(), current.params.clone())?
                } else {
                    current.clone()
                };
                kept.policies.insert(name.clone(), policy);
            }

            let candidates = before.candidates.get(name).cloned().unwrap_or_default();
            let has_all = candidates.len() == tenant.autopilot.len();
            if earlier.has_candidates_of(tenant) && (occasion.is_edit() || has_all) {
                kept.candidates.insert(name.clone(), candidates);
            }
        }
        Ok(kept)
    }

    /// By tenant, the memory that its policies' code takes. Tenants that have the same code share
    /// the cost.
    pub fn code_bytes(&self) -> HashMap<&str, u64> {
        let mut by_module = HashMap::new();
        for (name, policy) in &self.policies {
            let candidates = self.candidates.get(name).into_iter().flatten();
            for program in candidates.chain([policy]) {
                let module = &program.module;
                let code = by_module.entry(Arc::as_ptr(module)).or_insert(Code {
                    bytes: module.own_bytes,
                    users: Vec::new(),
                });
                code.users.push(name);
            }
        }
        let mut charges = HashMap::new();
        for code in by_module.into_values() {
            let share = code.bytes / code.users.len() as u64;
            for name in code.users {
                *charges.entry(name).or_default() += share;
            }
        }
        charges
    }
}

/// One compiled module.
struct Code<'l> {
    bytes: u64,
    /// A tenant's name for each program that is made from it.
    users: Vec<&'l str>,
}

/// False if LRU has been standing in for the tenant's policy.
fn is_made_from(program: &Program, tenant: &TenantConfig) -> bool {
    *program.module.bytes == *tenant.policy.bytes && program.params == tenant.params
}

struct Maker<'m> {
    changes: &'m Changes,
    occasion: Occasion<'m>,
    checked: Programs,
    unchecked: Programs,
    setbacks: Vec<Setback>,
}

impl Maker<'_> {
    fn policy(&mut self, name: &str, tenant: &TenantConfig) -> Result<Arc<Program>> {
        if let Some(program) = self.make(name, "policy", &tenant.policy, &tenant.params)? {
            return Ok(program);
        }
        let stand_in = PolicySource::built_in(STAND_IN_POLICY).expect("it is built in");
        self.unchecked.get(&stand_in, &Params::new())
    }

    /// Each has its default parameters.
    fn candidates(&mut self, name: &str, tenant: &TenantConfig) -> Result<Vec<Arc<Program>>> {
        let mut candidates = Vec::new();
        for source in &tenant.autopilot {
            candidates.extend(self.make(name, "autopilot", source, &Params::new())?);
        }
        Ok(candidates)
    }

    /// `None` if the tenant has to do without.
    fn make(
        &mut self,
        tenant: &str,
        key: &str,
        source: &PolicySource,
        params: &Params,
    ) -> Result<Option<Arc<Program>>> {
        let made = self.compile(source, params);
        let reason = match made.with_context(|| format!("tenants.{tenant}.{key}")) {
            Ok(program) => return Ok(Some(program)),
            Err(reason) => reason,
        };
        let is_the_apis = self.changes.has_added(tenant)
            || self.changes.has(tenant, key)
            || (key == "policy" && self.changes.has(tenant, "params"));
        let is_slow_start = self.occasion == Occasion::Start && reason.is::<Overtime>();
        if !is_the_apis && !is_slow_start {
            return Err(reason);
        }
        self.setbacks
            .push(Setback::new(tenant, key, Outcome::NoPolicy, reason));
        Ok(None)
    }

    /// The check is timed, so a busy machine can fail it. That must not cost an upload that has
    /// passed it once, or keep the server from starting.
    fn compile(&mut self, source: &PolicySource, params: &Params) -> Result<Arc<Program>> {
        if source.is_uploaded() && !self.occasion.is_edit() {
            return self.unchecked.get(source, params);
        }
        match self.checked.get(source, params) {
            Err(error) if self.occasion == Occasion::Start && error.is::<Overtime>() => {
                self.unchecked.get(source, params)
            }
            checked => checked,
        }
    }
}
