//! The command line. [`main`] parses it into a `Command`, and hands that to the command's file.
//!
//! Doc comments on clap's types and fields are the text of `--help`, the manual pages and the
//! completion scripts. Notes for the reader of the code go in `//` comments there.
//!
//! Start with `Command` below, and go on to the group that you need:
//!
//! - **Running a server.** `serve` takes it from start to stop. `flags`, `memcached_flags` and
//!   `memcached_values` turn the command line into configuration, as `environment` does variables.
//!   `daemon`, `signalling` and `succession` have the chores of a Unix service, and `entrypoint` and `netcat` those of
//!   a container. `demo` adds traffic to a server, and `config` checks a file without starting one.
//! - **Steering a running server.** `client` calls the admin API, for `status` (worded by
//!   `status_text`), `health`, `keys`, `explain`, `plan`, `tenant`, `arbiter`, `upgrade` and `record`.
//! - **Policies.** `policy` has the subcommands. In the order of a policy's life, the larger ones
//!   are `scaffold`, `toolchain` with its `build_folder`, `trial`, `rollout` and `explain_rank`.
//! - **Measuring.** `replay` opens a trace or a scenario for `simulate` (worded by
//!   `simulate_text`), `mrc` and `bench`.
//! - **Shared by all.** `parsers` and `selection` for arguments, `output` and `describe` for
//!   results, and `interrupt` for Ctrl-C.

mod arbiter;
mod bench;
mod build_folder;
mod client;
mod compression_text;
mod config;
mod daemon;
mod demo;
mod describe;
mod entrypoint;
mod environment;
mod explain;
mod explain_rank;
mod flags;
mod flash_text;
mod health;
mod interrupt;
mod keys;
mod memcached_flags;
mod memcached_values;
mod mrc;
mod netcat;
mod output;
mod parsers;
mod plan;
mod policy;
mod record;
mod replay;
mod rollout;
mod scaffold;
mod selection;
mod serve;
mod signalling;
mod simulate;
mod simulate_text;
mod status;
mod status_text;
mod succession;
mod tenant;
mod toolchain;
mod trial;
mod upgrade;

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, bail};
use clap::{Args, CommandFactory, FromArgMatches, Parser};
use serde_json::json;

use crate::control::upgrade::{CHECK_COMMAND, check_as_child};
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
    /// Succeed if a server is ready for clients, and fail if not
    Health(Fleet),
    /// Show which kinds of key fill the cache, and how often each hits
    Keys(keys::Args),
    /// Say where a key is, or why it is gone
    Explain(explain::Args),
    /// Say what more or less memory would do, and what a hit ratio takes
    Plan(plan::Args),
    /// Add, change, flush or remove a tenant of a running server
    #[command(subcommand)]
    Tenant(tenant::Command),
    /// Write, check, try and load eviction policies
    #[command(subcommand)]
    Policy(policy::Command),
    /// Change the arbiter of a running server
    Arbiter(arbiter::Args),
    /// Make a running server read its configuration file again
    Reload {
        /// Also drop every change that was made through the API
        #[arg(long)]
        forget_changes: bool,
        /// Ask this process by SIGHUP instead, which needs no admin listener and no token
        #[arg(long, conflicts_with = "forget_changes")]
        #[arg(value_parser = clap::value_parser!(u32).range(1..=i32::MAX as i64))]
        pid: Option<u32>,
        #[command(flatten)]
        fleet: Fleet,
    },
    /// Make a running server change to the binary that is now on disk, with its items and connections
    Upgrade(upgrade::Args),
    /// Work with configuration files
    #[command(subcommand)]
    Config(config::Command),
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
    // Tenure runs itself with this command, to compile a policy in a child process.
    #[command(name = tenure_wasm::COMPILE_COMMAND, hide = true)]
    CompilePolicy,
    // And a server runs the binary that it is to be upgraded to with this one.
    #[command(name = CHECK_COMMAND, hide = true)]
    CheckTakeover {
        version: u32,
        #[arg(last = true)]
        command_line: Vec<OsString>,
    },
}

pub fn main() -> ExitCode {
    let arguments: Vec<OsString> = std::env::args_os().collect();
    let outcome = if is_run_as(entrypoint::NAME, &arguments) {
        Err(entrypoint::run())
    } else if is_run_as(netcat::NAME, &arguments) {
        netcat::run().map(|()| ExitCode::SUCCESS)
    } else {
        run(parse(&arguments))
    };
    match outcome {
        Ok(code) => code,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn is_run_as(name: &str, arguments: &[OsString]) -> bool {
    arguments
        .first()
        .and_then(|program| Path::new(program).file_name())
        == Some(OsStr::new(name))
}

/// Under the name `memcached`, the binary stands in for it: all arguments are flags of `serve`.
fn parse(arguments: &[OsString]) -> Command {
    if !is_run_as("memcached", arguments) {
        return Command::parse_from(arguments);
    }
    // Scripts read the version from the first line of the help.
    let version = format!("memcached {}", crate::protocol::VERSION);
    let about = format!("{version}\nThis is Tenure {}.", env!("CARGO_PKG_VERSION"));
    let command = flags::Flags::augment_args(clap::Command::new("memcached")).about(about);
    match flags::Flags::from_arg_matches(&command.get_matches_from(arguments)) {
        Ok(mut flags) => {
            flags.as_memcached = true;
            Command::Serve(flags)
        }
        Err(error) => error.exit(),
    }
}

fn run(command: Command) -> Result<ExitCode> {
    match command {
        // These three can fail with nothing more to say, so they choose their own exit code.
        Command::Serve(flags) => return serve::run(flags),
        Command::CompilePolicy => return compile_policy(),
        Command::Upgrade(args) => return upgrade::run(&args),

        Command::Status(args) => status::run(&args)?,
        Command::Health(fleet) => health::run(&fleet)?,
        Command::Keys(args) => keys::run(&args)?,
        Command::Explain(args) => explain::run(&args)?,
        Command::Plan(args) => plan::run(&args)?,
        Command::Tenant(command) => tenant::run(command)?,
        Command::Policy(command) => policy::run(command)?,
        Command::Arbiter(args) => arbiter::run(&args)?,
        Command::Reload { pid: Some(pid), .. } => {
            signalling::ask(&signalling::RELOAD, pid)?;
            say("reloaded");
        }
        Command::Reload {
            forget_changes,
            fleet,
            pid: None,
        } => reload(&fleet, forget_changes)?,
        Command::Config(command) => config::run(command)?,
        Command::Simulate(args) => simulate::run(&args)?,
        Command::Mrc(args) => mrc::run(&args)?,
        Command::Record(args) => record::run(&args)?,
        Command::Bench(args) => bench::run(&args)?,
        Command::Demo(args) => demo::run(&args)?,
        Command::CheckTakeover {
            version,
            command_line,
        } => check_takeover(version, &command_line)?,
        Command::Completions { shell } => print_completions(shell),
        Command::Man { output } => write_manual(output.as_deref())?,
    }
    Ok(ExitCode::SUCCESS)
}

fn check_takeover(version: u32, command_line: &[OsString]) -> Result<()> {
    let Command::Serve(flags) = parse(command_line) else {
        bail!("that is not a server's command line");
    };
    let document = flags.translate(environment::Environment::read()?)?.document;
    say(check_as_child(version, document)?);
    Ok(())
}

fn compile_policy() -> Result<ExitCode> {
    if tenure_wasm::compile_as_child()? {
        Ok(ExitCode::SUCCESS)
    } else {
        Ok(ExitCode::FAILURE)
    }
}

fn reload(fleet: &Fleet, forget_changes: bool) -> Result<()> {
    let body = json!({ "forget_changes": forget_changes });
    fleet.each(|node| {
        node.send("POST", "/v1/reload", &body)?;
        Ok("reloaded".into())
    })
}

fn print_completions(shell: clap_complete::Shell) {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "tenure", &mut script);
    say(String::from_utf8_lossy(&script));
}

fn write_manual(folder: Option<&Path>) -> std::io::Result<()> {
    let Some(folder) = folder else {
        return clap_mangen::Man::new(Command::command()).render(&mut std::io::stdout());
    };
    std::fs::create_dir_all(folder)?;
    clap_mangen::generate_to(Command::command(), folder)
}
