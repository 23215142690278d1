//! Makes the programs that a configuration's tenants are to run, and shares out the memory that
//! their code takes. A *program* is a compiled policy with its parameters.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result};

use crate::config::{Config, PolicySource, Programs, TenantConfig};
use crate::policy::{Compiler, Overtime, Params, Program};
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
    /// A policy that the server has accepted before cannot keep it from starting, and nor can a
    /// slow machine. A tenant whose policy cannot be made then gets LRU.
    pub fn at_start(config: &Config, changes: &Changes) -> Result<Self> {
        let mut starter = Starter {
            checked: Programs::new(Compiler::Child),
            unchecked: Programs::unchecked(Compiler::Child),
        };
        let mut lineup = Self::default();
        for (name, tenant) in &config.tenants {
            let origin = Origin::of(changes, name, &["policy", "params"]);
            let policy = starter
                .make(name, &tenant.policy, &tenant.params, origin)
                .with_context(|| format!("tenants.{name}.policy"))?;
            let policy = match policy {
                Some(policy) => policy,
                None => starter.stand_in()?,
            };
            lineup.policies.insert(name.clone(), policy);

            let origin = Origin::of(changes, name, &["autopilot"]);
            let mut candidates = Vec::new();
            for source in &tenant.autopilot {
                let candidate = starter
                    .make(name, source, &Params::new(), origin)
                    .with_context(|| format!("tenants.{name}.autopilot"))?;
                candidates.extend(candidate);
            }
            lineup.add_candidates(name, candidates);
        }
        Ok(lineup)
    }

    /// Programs that the change leaves alone are not made or checked again. `restart` names a
    /// tenant whose policy starts afresh even so.
    pub fn after_change(config: &Config, running: &Shared, restart: Option<&str>) -> Result<Self> {
        let directory = running.cache.directory();
        let before = running.live();
        let mut programs = Programs::new(Compiler::Child);
        for candidate in before.candidates.values().flatten() {
            programs.reuse(candidate);
        }
        let mut lineup = Self::default();
        for (name, tenant) in &config.tenants {
            let earlier = before.config.tenants.get(name);

            let keeps_policy = earlier.is_some_and(|earlier| earlier.has_policy_of(tenant));
            let current = directory.named(name).map(|member| &member.spec.policy);
            let policy = match current {
                Some(current) if keeps_policy && restart != Some(name) => current.clone(),
                // A new program from the same code, so that the policy forgets what it has learned.
                Some(current) if keeps_policy && is_made_from(current, tenant) => {
                    Program::new(current.module.clone(), current.params.clone())?
                }
                _ => programs.for_tenant(name, tenant)?,
            };
            lineup.policies.insert(name.clone(), policy);

            let keeps_candidates = earlier.is_some_and(|earlier| earlier.has_candidates_of(tenant));
            let candidates = if keeps_candidates {
                before.candidates.get(name).cloned().unwrap_or_default()
            } else {
                programs.candidates(name, tenant)?
            };
            lineup.add_candidates(name, candidates);
        }
        Ok(lineup)
    }

    fn add_candidates(&mut self, name: &str, candidates: Vec<Arc<Program>>) {
        if !candidates.is_empty() {
            self.candidates.insert(name.into(), candidates);
        }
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

/// False if LRU has been standing in for the tenant's policy since the start.
fn is_made_from(program: &Program, tenant: &TenantConfig) -> bool {
    *program.module.bytes == *tenant.policy.bytes && program.params == tenant.params
}

/// Where a tenant's setting comes from.
#[derive(Clone, Copy, PartialEq)]
enum Origin {
    File,
    /// So it has passed the check already, when it was set.
    Api,
}

impl Origin {
    fn of(changes: &Changes, tenant: &str, keys: &[&str]) -> Self {
        if keys.iter().any(|key| changes.value(tenant, key).is_some()) {
            Self::Api
        } else {
            Self::File
        }
    }
}

/// Makes programs at the start.
struct Starter {
    checked: Programs,
    unchecked: Programs,
}

impl Starter {
    /// `None` if the tenant has to do without. A mistake in the file is an error, for the operator
    /// to mend.
    fn make(
        &mut self,
        tenant: &str,
        source: &PolicySource,
        params: &Params,
        origin: Origin,
    ) -> Result<Option<Arc<Program>>> {
        if origin == Origin::File {
            match self.checked.get(source, params) {
                Ok(program) => return Ok(Some(program)),
                // The check is timed, so this may be the machine's fault.
                Err(error) if error.is::<Overtime>() => {}
                Err(error) => return Err(error),
            }
        }
        match self.unchecked.get(source, params) {
            Ok(program) => Ok(Some(program)),
            Err(error) => {
                tracing::warn!(
                    tenant,
                    reason = format!("{error:#}"),
                    "going on without a tenant's policy"
                );
                Ok(None)
            }
        }
    }

    fn stand_in(&mut self) -> Result<Arc<Program>> {
        let lru = PolicySource::built_in("lru").expect("it is built in");
        self.unchecked.get(&lru, &Params::new())
    }
}
