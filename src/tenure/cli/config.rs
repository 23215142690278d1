//! `tenure config check`: reads a configuration as a server would, and sums it up.

use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;
use comfy_table::Table;

use super::describe::{Routes, policy_text};
use super::environment::Environment;
use super::flags::Flags;
use super::memcached_flags::path_value;
use super::output::{self, say};
use crate::config::{Endpoint, likely_mistake};
use crate::control::{Blueprint, Plan};
use crate::input::units::show_size;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check a file, with what it names and with the changes that were made through the API
    Check {
        file: PathBuf,
        /// Check it as for a server that is started with this flag
        #[arg(long, value_name = "DIR")]
        state_dir: Option<String>,
        /// The server's other flags
        #[arg(last = true)]
        flags: Vec<String>,
    },
}

#[derive(Parser)]
#[command(name = "tenure serve", no_binary_name = true)]
struct ServeLine {
    #[command(flatten)]
    flags: Flags,
}

pub fn run(command: Command) -> Result<()> {
    let Command::Check {
        file,
        state_dir,
        flags,
    } = command;
    let flags = ServeLine::parse_from(flags).flags;
    let mut document = flags.translate(Environment::read()?)?.document;
    document.file = Some(file);
    if let Some(folder) = state_dir {
        document.overrides.push(("state_dir", path_value(folder)?));
    }
    let mut blueprint = Blueprint::read(document)?;
    load_changes_if_allowed(&mut blueprint)?;
    let plan = blueprint.check()?;

    for key in &plan.overruled {
        eprintln!("note: the file overrules the API's change to {key}");
    }
    for setback in &plan.setbacks {
        eprintln!("warning: {setback}");
    }
    let config = &plan.config;
    for (name, tenant) in &config.tenants {
        for prefix in &tenant.prefixes {
            if let Some(mistake) = likely_mistake(prefix) {
                eprintln!("warning: tenants.{name}.prefix: {prefix:?} may match no key: {mistake}");
            }
        }
    }
    say(format!(
        "valid: {} on {}, arbiter {}\n{}",
        show_size(config.memory),
        addresses(&config.listen).join(" and "),
        config.arbiter.kind.name(),
        tenants_table(&plan).trim_fmt()
    ));
    Ok(())
}

/// The state folder is for the server's user alone, and others may check a file too.
fn load_changes_if_allowed(blueprint: &mut Blueprint) -> Result<()> {
    let Some(folder) = blueprint.config.fixed.state_dir.clone() else {
        return Ok(());
    };
    let loaded = blueprint.load_changes(&folder);
    let cause = loaded.as_ref().err().and_then(|error| error.downcast_ref());
    if cause.map(std::io::Error::kind) != Some(ErrorKind::PermissionDenied) {
        return loaded;
    }
    let folder = folder.display();
    eprintln!("warning: may not read {folder}, so the API's changes are left out");
    Ok(())
}

fn tenants_table(plan: &Plan) -> Table {
    let mut table = output::table(["tenant", "reached by", "reserved", "max", "policy"], 2..4);
    for (name, tenant) in &plan.config.tenants {
        let program = &plan.lineup.policies[name];
        let routes = Routes {
            tenant: name,
            prefixes: &tenant.prefixes,
            listen: &addresses(&tenant.listen),
            has_login: tenant.has_login(),
        };
        table.add_row([
            name.clone(),
            routes.describe(),
            show_size(tenant.reserved),
            tenant.max.map_or("-".into(), show_size),
            policy_text(&program.name, &program.params),
        ]);
    }
    table
}

fn addresses(endpoints: &[Endpoint]) -> Vec<String> {
    endpoints
        .iter()
        .map(|endpoint| endpoint.address.to_string())
        .collect()
}
