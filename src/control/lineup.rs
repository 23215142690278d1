//! Makes the programs that a configuration's tenants are to run, and shares out the memory that their code takes.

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
    /// What the server has accepted before cannot keep it from starting, and nor can a slow machine.
    pub fn at_start(config: &Config, changes: &Changes) -> Result<Self> {
        let mut starter = Starter {
            checked: Programs::new(Compiler::Child),
            unchecked: Programs::unchecked(Compiler::Child),
        };
        let mut lineup = Self::default();
        for (name, tenant) in &config.tenants {
            let is_from_api = |key| changes.value(name, key).is_some();
            let policy = starter.make(
                name,
                &tenant.policy,
                &tenant.params,
                is_from_api("policy") || is_from_api("params"),
            );
            let policy = match policy.with_context(|| format!("tenants.{name}.policy"))? {
                Some(policy) => policy,
                None => starter.stand_in()?,
            };
            lineup.policies.insert(name.clone(), policy);
            let mut candidates = Vec::new();
            for source in &tenant.autopilot {
                let candidate =
                    starter.make(name, source, &Params::new(), is_from_api("autopilot"));
                candidates.extend(candidate.with_context(|| format!("tenants.{name}.autopilot"))?);
            }
            lineup.add_candidates(name, candidates);
        }
        Ok(lineup)
    }

    /// What a change leaves as it is, is not made or checked again. `restart` names a tenant whose policy starts afresh.
    pub fn after_change(config: &Config, running: &Shared, restart: Option<&str>) -> Result<Self> {
        let directory = running.cache.directory();
        let before = running.live();
        let mut programs = Programs::new(Compiler::Child);
        before
            .candidates
            .values()
            .flatten()
            .for_each(|program| programs.reuse(program));
        let mut lineup = Self::default();
        for (name, tenant) in &config.tenants {
            let earlier = before.config.tenants.get(name);
            let is_unchanged = earlier.is_some_and(|earlier| earlier.has_policy_of(tenant));
            let current = directory
                .named(name)
                .filter(|_| is_unchanged)
                .map(|member| &member.spec.policy);
            let policy = match current {
                Some(current) if restart != Some(name) => current.clone(),
                Some(current) if is_made_from(current, tenant) => {
                    Program::new(current.module.clone(), current.params.clone())?
                }
                _ => programs.for_tenant(name, tenant)?,
            };
            lineup.policies.insert(name.clone(), policy);
            let candidates = if earlier.is_some_and(|earlier| earlier.has_candidates_of(tenant)) {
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

    /// By tenant, the memory that its policies' code takes. Tenants that have the same code share the cost.
    pub fn code_bytes(&self) -> HashMap<&str, u64> {
        let mut users: HashMap<_, (u64, Vec<&str>)> = HashMap::new();
        for (name, policy) in &self.policies {
            for program in self
                .candidates
                .get(name)
                .into_iter()
                .flatten()
                .chain([policy])
            {
                let module = &program.module;
                users
                    .entry(Arc::as_ptr(module))
                    .or_insert((module.own_bytes, Vec::new()))
                    .1
                    .push(name);
            }
        }
        let mut charges = HashMap::new();
        for (bytes, names) in users.into_values() {
            for name in &names {
                *charges.entry(*name).or_default() += bytes / names.len() as u64;
            }
        }
        charges
    }
}

/// False for a stand-in.
fn is_made_from(program: &Program, tenant: &TenantConfig) -> bool {
    *program.module.bytes == *tenant.policy.bytes && program.params == tenant.params
}

struct Starter {
    checked: Programs,
    unchecked: Programs,
}

impl Starter {
    /// `None` if the tenant has to do without. A mistake in the file is an error, for the operator to mend.
    fn make(
        &mut self,
        tenant: &str,
        source: &PolicySource,
        params: &Params,
        accepted: bool,
    ) -> Result<Option<Arc<Program>>> {
        if !accepted {
            match self.checked.get(source, params) {
                Err(error) if error.is::<Overtime>() => {}
                other => return other.map(Some),
            }
        }
        let made = self.unchecked.get(source, params);
        if let Err(error) = &made {
            tracing::warn!(
                tenant,
                reason = format!("{error:#}"),
                "going on without a tenant's policy"
            );
        }
        Ok(made.ok())
    }

    fn stand_in(&mut self) -> Result<Arc<Program>> {
        let lru = PolicySource::built_in("lru").expect("it is built in");
        self.unchecked.get(&lru, &Params::new())
    }
}
