//! `tenure config check`: reads a configuration as a server would, and sums it up.

use std::path::PathBuf;

use anyhow::Result;
use comfy_table::Table;

use super::describe::{Routes, policy_text};
use super::environment::Environment;
use super::memcached_flags::path_value;
use super::output::{self, say};
use crate::config::{Config, Document, Endpoint, Programs};
use crate::input::units::show_size;
use crate::policy::Compiler;
use crate::server::tls::Credentials;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check a file, with the policies, secrets and certificates that it names
    Check {
        file: PathBuf,
        /// Check it as for a server that is started with this flag
        #[arg(long, value_name = "DIR")]
        state_dir: Option<String>,
    },
}

pub fn run(command: Command) -> Result<()> {
    let Command::Check { file, state_dir } = command;
    let environment = Environment::read()?;
    let mut document = Document {
        file: Some(file),
        overrides: environment.overrides,
        variables: environment.variables,
        ..Document::default()
    };
    if let Some(folder) = state_dir {
        document.overrides.push(("state_dir", path_value(folder)?));
    }
    let config = document.config()?;
    if let Some(tls) = &config.tls {
        document.blame(Credentials::read(tls))?;
    }
    let tenants = document.blame(check_tenants(&config))?;
    say(format!(
        "valid: {} on {}, arbiter {}\n{}",
        show_size(config.memory),
        addresses(&config.listen).join(" and "),
        config.arbiter.kind.name(),
        tenants.trim_fmt()
    ));
    Ok(())
}

/// Compiles every policy that a tenant names, and returns a table with a row for each tenant.
fn check_tenants(config: &Config) -> Result<Table> {
    let mut programs = Programs::new(Compiler::Child);
    let mut table = output::table(["tenant", "reached by", "reserved", "max", "policy"], 2..4);
    for (name, tenant) in &config.tenants {
        let program = programs.for_tenant(name, tenant)?;
        programs.candidates(name, tenant)?;
        let routes = Routes {
            tenant: name,
            prefix: tenant.prefix.as_deref(),
            listen: &addresses(&tenant.listen),
            has_login: tenant.password.is_some(),
        };
        table.add_row([
            name.clone(),
            routes.describe(),
            show_size(tenant.reserved),
            tenant.max.map_or("-".into(), show_size),
            policy_text(&program.name, &program.params),
        ]);
    }
    Ok(table)
}

fn addresses(endpoints: &[Endpoint]) -> Vec<String> {
    endpoints
        .iter()
        .map(|endpoint| endpoint.address.to_string())
        .collect()
}
