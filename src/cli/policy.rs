//! `tenure policy`

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};

use super::client::{Fleet, Node, policy_json, policy_source, tenant_path};
use super::output::{self, say, say_json};
use super::{pair, scaffold, tenant, toolchain, trial};
use crate::admin::model::TenantStatus;
use crate::config::Programs;
use crate::input::units::show_size;
use crate::policy::{self, CheckReport, Compiler, Program, builtin};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a crate with a policy and a test
    New { dir: PathBuf },
    /// Build a policy's crate into a .wasm file, or wrap a module built from another language
    Build {
        /// The crate, or a .wasm module
        #[arg(default_value = ".")]
        dir: PathBuf,
        /// [default: DIR/NAME.wasm]
        #[arg(short, long, value_name = "FILE.wasm")]
        output: Option<PathBuf>,
    },
    /// Run a policy on made-up batches, and report faults, memory and speed
    Check {
        #[command(flatten)]
        choice: Choice,
        #[arg(long)]
        json: bool,
    },
    /// List the built-in policies
    List {
        #[arg(long)]
        json: bool,
    },
    /// Check a policy and make it a tenant's. With several servers, it ends up on all or on none
    Load {
        #[command(flatten)]
        choice: Choice,
        #[command(flatten)]
        target: Target,
    },
    /// Go back to a tenant's previous policy
    Rollback(Target),
    /// Compare a policy with a tenant's current one on its live traffic, without touching its items
    Trial(trial::Args),
}

#[derive(clap::Args)]
pub struct Choice {
    /// A built-in's name or a .wasm file
    #[arg(value_name = "P")]
    policy: String,
    /// A parameter of the policy
    #[arg(long, value_name = "KEY=VALUE", value_parser = pair)]
    param: Vec<(String, String)>,
}

#[derive(clap::Args)]
pub struct Target {
    #[arg(long, value_name = "NAME")]
    pub tenant: String,
    #[command(flatten)]
    pub fleet: Fleet,
}

impl Choice {
    pub fn json(&self) -> Result<Value> {
        Ok(json!({ "policy": policy_json(&self.policy)?, "params": tenant::object(&self.param) }))
    }
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::New { dir } => scaffold::write(&dir),
        Command::Build { dir, output } => toolchain::build(&dir, output),
        Command::Check { choice, json } => {
            let program = Programs::new(Compiler::Child).get(
                &policy_source(&choice.policy)?,
                &choice.param.into_iter().collect(),
            )?;
            let report = policy::check(&program)?;
            output::say_either(json, &report, describe)
        }
        Command::List { json } => list(json),
        Command::Load { choice, target } => load(&choice, &target),
        Command::Rollback(target) => target.fleet.each(|node| {
            Ok(format!(
                "tenant {} is back on {}",
                target.tenant,
                roll_back(node, &target.tenant)?
            ))
        }),
        Command::Trial(args) => trial::run(&args),
    }
}

fn describe(report: &CheckReport) -> String {
    let (file, memory) = (
        show_size(report.file_bytes as u64),
        show_size(report.memory_bytes),
    );
    let inputs = if report.inputs.is_empty() {
        "metadata only".into()
    } else {
        report.inputs.join(", ")
    };
    let text = format!(
        "{}: {}\nno faults; {:.0} ns per item; memory {memory}; file {file}\ninputs: {inputs}",
        report.name, report.about, report.ns_per_item
    );
    report.parameters.iter().fold(text, |text, p| {
        format!("{text}\nparameter {} = {}: {}", p.name, p.default, p.about)
    })
}

fn list(json: bool) -> Result<()> {
    let reports = builtin::names()
        .map(|name| policy::check(&*Program::built_in(name)?))
        .collect::<Result<Vec<_>>>()?;
    if json {
        return say_json(&json!({ "policies": reports }));
    }
    let mut table = output::table(["policy", "what it does", "parameters"], 0..0);
    for report in reports {
        let parameters: Vec<String> = report
            .parameters
            .iter()
            .map(|p| format!("{}={}", p.name, p.default))
            .collect();
        let default = if report.name == builtin::DEFAULT {
            " (the default)"
        } else {
            ""
        };
        table.add_row([
            report.name,
            format!("{}{default}", report.about),
            parameters.join(" "),
        ]);
    }
    say(table.trim_fmt());
    Ok(())
}

fn roll_back(node: &Node, tenant: &str) -> Result<String> {
    Ok(node
        .call::<TenantStatus>("POST", &tenant_path(tenant, "/policy/rollback"), &json!({}))?
        .policy)
}

fn load(choice: &Choice, Target { tenant, fleet }: &Target) -> Result<()> {
    let (nodes, body) = (fleet.nodes()?, choice.json()?);
    let named = |node: &Node| {
        if nodes.len() > 1 {
            format!("{}: ", node.address)
        } else {
            String::new()
        }
    };
    for node in nodes.iter().filter(|_| nodes.len() > 1) {
        let checked = node
            .send("GET", &tenant_path(tenant, ""), &Value::Null)
            .and_then(|_| node.send("POST", "/v1/policy/check", &body));
        checked.with_context(|| format!("nothing was loaded: {}", node.address))?;
    }
    let mut loaded = Vec::new();
    for node in &nodes {
        match node.call::<Value>("PUT", &tenant_path(tenant, "/policy"), &body) {
            Ok(answer) => loaded.push((node, answer)),
            Err(error) => {
                let mut text = format!("{}cannot load {}: {error:#}", named(node), choice.policy);
                // Where the same policy was there already, the load has left nothing to undo.
                for (node, _) in loaded
                    .iter()
                    .filter(|(_, answer)| answer["changed"] == true)
                {
                    let undone = roll_back(node, tenant).map_or_else(
                        |error| format!("ROLLBACK FAILED: {error:#}"),
                        |policy| format!("rolled back to {policy}"),
                    );
                    text = format!("{text}\n{}{undone}", named(node));
                }
                bail!(text);
            }
        }
    }
    for (node, answer) in loaded {
        say(format!(
            "{}tenant {tenant} now evicts by {}",
            named(node),
            answer["policy"].as_str().unwrap_or_default()
        ));
    }
    Ok(())
}
