//! Compiles and checks the eviction policies that a configuration names.

use std::sync::Arc;

use anyhow::{Context, Result};
use tenure_wasm::{Compiler, Module, Params, Program};

use super::sources::PolicySource;
use super::tenant::TenantConfig;

/// Turns sources into programs, once for each file and set of parameters.
pub struct Programs {
    compiler: Compiler,
    /// Whether a policy that is not built in must pass [`tenure_wasm::check`].
    checks: bool,
    made: Vec<Arc<Program>>,
}

impl Programs {
    pub fn new(compiler: Compiler) -> Self {
        Self {
            compiler,
            checks: true,
            made: Vec::new(),
        }
    }

    /// For policies that have passed the check before. The check is timed, so on a busy machine
    /// they could fail it the second time.
    pub fn unchecked(compiler: Compiler) -> Self {
        Self {
            checks: false,
            ..Self::new(compiler)
        }
    }

    /// Offers a program that is running already, so that an unchanged policy is neither checked nor
    /// started again.
    pub fn reuse(&mut self, program: &Arc<Program>) {
        if !self.made.iter().any(|made| made.same_as(program)) {
            self.made.push(program.clone());
        }
    }

    pub fn for_tenant(&mut self, name: &str, tenant: &TenantConfig) -> Result<Arc<Program>> {
        self.get(&tenant.policy, &tenant.params)
            .with_context(|| format!("tenants.{name}.policy"))
    }

    pub fn get(&mut self, source: &PolicySource, params: &Params) -> Result<Arc<Program>> {
        for made in &self.made {
            if made.params == *params && *made.module.bytes == *source.bytes {
                return Ok(made.clone());
            }
        }
        let program = match self.make(source, params) {
            Ok(program) => program,
            // An upload's label is a digest, which would tell its author nothing.
            Err(error) if source.is_uploaded() => return Err(error),
            Err(error) => return Err(error.context(source.label.clone())),
        };
        self.made.push(program.clone());
        Ok(program)
    }

    fn make(&self, source: &PolicySource, params: &Params) -> Result<Arc<Program>> {
        let module = Module::compile(&source.bytes, self.compiler)?;
        let program = Program::new(module, params.clone())?;
        if self.checks && !source.built_in {
            tenure_wasm::check(&program)?;
        }
        Ok(program)
    }
}
