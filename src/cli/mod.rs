//! The command line.

mod bench;
mod client;
mod daemon;
mod demo;
mod flags;
mod interrupt;
mod mrc;
mod output;
mod policy;
mod record;
mod scaffold;
mod serve;
mod simulate;
mod status;
mod tenant;
mod toolchain;
mod trial;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use serde_json::json;

use crate::config::{Document, Programs};
use crate::input::units::show_size;
use crate::policy::Compiler;
use crate::server;
use client::Fleet;
use output::say;

/// A memcached-compatible cache whose tenants share memory and choose their own eviction policies
#[derive(Parser)]
#[command(name = "tenure", version)]
enum Command {
    /// Run the server
    Serve(flags::Flags),
    /// Show each tenant's memory, misses and policy
    Status(status::Args),
    /// Add, change, flush or remove a tenant of a running server
    #[command(subcommand)]
    Tenant(tenant::Command),
    /// Write, check, try and load eviction policies
    #[command(subcommand)]
    Policy(policy::Command),
    /// Change the arbiter of a running server
    Arbiter(tenant::ArbiterArgs),
    /// Make a running server read its configuration file again
    Reload {
        /// Also drop every change that was made through the API
        #[arg(long)]
        forget_changes: bool,
        #[command(flatten)]
        fleet: Fleet,
    },
    /// Work with configuration files
    #[command(subcommand)]
    Config(ConfigCommand),
    /// Replay a trace or a scenario through the real engine, in virtual time
    Simulate(simulate::Args),
    /// Estimate a trace's miss-ratio curve under LRU
    Mrc(mrc::Args),
    /// Write a tenant's live requests as a trace, without values
    Record(record::Args),
    /// Put load on any memcached server, and check its replies
    Bench(bench::Args),
    /// Start a server with unlike tenants and traffic, to watch on the dashboard
    Demo(demo::Args),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Print the manual page
    Man {
        /// Write a page for every command into this folder instead
        #[arg(long, value_name = "DIR")]
        output: Option<PathBuf>,
    },
    #[command(name = crate::system::machine_code::COMPILE_COMMAND, hide = true)]
    CompilePolicy,
}

#[derive(Subcommand)]
enum ConfigCommand {
    /// Check a file, with the policies, secrets and certificates that it names
    Check {
        file: PathBuf,
        /// Check it as for a server that is started with this flag
        #[arg(long, value_name = "DIR")]
        state_dir: Option<String>,
    },
}

pub fn main() -> ExitCode {
    let mut arguments: Vec<OsString> = std::env::args_os().collect();
    let as_memcached = arguments.first().is_some_and(|name| {
        Path::new(name)
            .file_name()
            .is_some_and(|name| name == "memcached")
    });
    if as_memcached {
        arguments.splice(1..1, ["serve".into(), "--as-memcached".into()]);
    }
    run(Command::parse_from(arguments)).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Serve(flags) => return serve::run(flags),
        Command::CompilePolicy => {
            return Ok(if crate::policy::compile_as_child()? {
                ExitCode::SUCCESS
            } else {
                ExitCode::FAILURE
            });
        }
        Command::Status(args) => status::run(&args)?,
        Command::Tenant(command) => tenant::run(command)?,
        Command::Policy(command) => policy::run(command)?,
        Command::Arbiter(args) => tenant::set_arbiter(&args)?,
        Command::Reload {
            forget_changes,
            fleet,
        } => {
            fleet.each(|node| {
                node.send(
                    "POST",
                    "/v1/reload",
                    &json!({ "forget_changes": forget_changes }),
                )
                .map(|_| "reloaded".into())
            })?;
        }
        Command::Config(ConfigCommand::Check { file, state_dir }) => check_config(file, state_dir)?,
        Command::Simulate(args) => simulate::run(&args)?,
        Command::Mrc(args) => mrc::run(&args)?,
        Command::Record(args) => record::run(&args)?,
        Command::Bench(args) => bench::run(&args)?,
        Command::Demo(args) => demo::run(&args)?,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "tenure", &mut script);
            say(String::from_utf8_lossy(&script));
        }
        Command::Man {
            output: Some(folder),
        } => std::fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(Command::command(), &folder))?,
        Command::Man { output: None } => {
            clap_mangen::Man::new(Command::command()).render(&mut std::io::stdout())?
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn check_config(file: PathBuf, state_dir: Option<String>) -> Result<()> {
    let overrides = state_dir
        .into_iter()
        .map(|folder| ("state_dir", folder.into()))
        .collect();
    let document = Document {
        file: Some(file),
        overrides,
        ..Document::default()
    };
    let (config, mut programs) = (document.config()?, Programs::new(Compiler::Child));
    document.blame(
        config
            .tls
            .as_ref()
            .map(server::tls::Credentials::read)
            .transpose(),
    )?;
    let mut table = output::table(["tenant", "reached by", "reserved", "max", "policy"], 2..4);
    for (name, tenant) in &config.tenants {
        let program = document.blame(programs.for_tenant(name, tenant))?;
        document.blame(programs.candidates(name, tenant))?;
        let listen: Vec<String> = tenant
            .listen
            .iter()
            .map(|endpoint| endpoint.address.to_string())
            .collect();
        let reached = status::reached_by(
            name,
            tenant.prefix.as_deref(),
            &listen,
            tenant.password.is_some(),
        );
        table.add_row([
            name.clone(),
            reached,
            show_size(tenant.reserved),
            tenant.max.map_or("-".into(), show_size),
            status::policy_text(&program.name, &program.params),
        ]);
    }
    let listen: Vec<String> = config
        .listen
        .iter()
        .map(|endpoint| endpoint.address.to_string())
        .collect();
    say(format!(
        "valid: {} on {}, arbiter {}\n{}",
        show_size(config.memory),
        listen.join(" and "),
        config.arbiter.kind.name(),
        table.trim_fmt()
    ));
    Ok(())
}

/// `KEY=VALUE`
fn pair(text: &str) -> Result<(String, String), String> {
    text.split_once('=')
        .map(|(key, value)| (key.trim().into(), value.into()))
        .ok_or("write it as NAME=VALUE".into())
}

/// Lets the parsers of `input::units` serve as clap's.
fn parsed<T>(parse: fn(&str) -> Result<T>) -> impl Fn(&str) -> Result<T, String> + Clone {
    move |text| parse(text).map_err(|error| format!("{error:#}"))
}
