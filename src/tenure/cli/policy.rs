//! `tenure policy`: its subcommands, and the two small ones that need no server.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;
use tenure_wasm::{CheckReport, Compiler, Params, Program, builtin};

use super::client::policy_source;
use super::output::{self, say, say_json};
use super::selection::{Choice, Target};
use super::{explain_rank, rollout, scaffold, toolchain, trial};
use crate::config::Programs;
use crate::input::units::show_size;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a crate with a policy and a test
    New {
        dir: PathBuf,
        /// Start from the source of this built-in policy
        #[arg(long, value_name = "NAME")]
        from: Option<String>,
    },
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
    /// Show why a cached key has its rank, and how near it is to being evicted
    Explain(explain_rank::Args),
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::New { dir, from } => scaffold::write(&dir, from.as_deref()),
        Command::Build { dir, output } => toolchain::build(&dir, output),
        Command::Check { choice, json } => check(choice, json),
        Command::List { json } => list(json),
        Command::Load { choice, target } => rollout::load(&choice, &target),
        Command::Rollback(target) => rollout::roll_back(&target),
        Command::Trial(args) => trial::run(&args),
        Command::Explain(args) => explain_rank::run(&args),
    }
}

fn check(choice: Choice, json: bool) -> Result<()> {
    let source = policy_source(&choice.policy)?;
    let params: Params = choice.param.into_iter().collect();
    let program = Programs::new(Compiler::Child).get(&source, &params)?;
    let report = tenure_wasm::check(&program)?;
    output::say_either(json, &report, describe)
}

fn describe(report: &CheckReport) -> String {
    let asked_for = [&report.inputs[..], &report.extras].concat();
    let inputs = if asked_for.is_empty() {
        "metadata only".into()
    } else {
        asked_for.join(", ")
    };
    let mut lines = vec![
        format!("{}: {}", report.name, report.about),
        format!(
            "no faults; {:.0} ns per item; memory {}; file {}",
            report.ns_per_item,
            show_size(report.memory_bytes),
            show_size(report.file_bytes as u64)
        ),
        format!("inputs: {inputs}"),
    ];
    for parameter in &report.parameters {
        lines.push(format!(
            "parameter {} = {}: {}",
            parameter.name, parameter.default, parameter.about
        ));
    }
    lines.join("\n")
}

fn list(json: bool) -> Result<()> {
    let mut reports = Vec::new();
    for name in builtin::names() {
        let program = Program::built_in(name)?;
        reports.push(tenure_wasm::check(&program)?);
    }
    if json {
        return say_json(&json!({ "policies": reports }));
    }
    let mut table = output::table(["policy", "what it does", "parameters"], 0..0);
    for report in reports {
        let parameters: Vec<String> = report
            .parameters
            .iter()
            .map(|parameter| format!("{}={}", parameter.name, parameter.default))
            .collect();
        let mut about = report.about;
        if report.name == builtin::DEFAULT {
            about.push_str(" (the default)");
        }
        table.add_row([report.name, about, parameters.join(" ")]);
    }
    say(table.trim_fmt());
    Ok(())
}
