//! `tenure upgrade`: has a running server put the binary that is now on disk in its place.

use std::os::unix::fs::MetadataExt;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::sys::signal::Signal;
use serde_json::Value;

use super::client::{Fleet, Node};
use super::output::say;
use super::signalling::{self, UPGRADE, UPGRADE_PATIENCE};
use crate::admin::model::Status;
use crate::server::Upgrades;

/// The exit code that tells a script to restart the server instead.
const CANNOT_UPGRADE: u8 = 3;
const POLL_PERIOD: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub struct Args {
    /// Ask this process by SIGUSR2 instead, which needs no admin listener and no token. The exit code is 3 if it is of
    /// a release that cannot upgrade
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=i32::MAX as i64))]
    pid: Option<u32>,
    /// Do nothing if that process runs the same file as this command
    #[arg(long, requires = "pid")]
    if_changed: bool,
    #[command(flatten)]
    fleet: Fleet,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    match args.pid {
        None => args.fleet.each(through_the_api)?,
        Some(pid) if args.if_changed && runs_this_file(pid) => say("the binary has not changed"),
        Some(pid) if !takes_the_signal(pid)? => {
            eprintln!("error: process {pid} cannot upgrade in place; restart it");
            return Ok(ExitCode::from(CANNOT_UPGRADE));
        }
        Some(pid) => {
            signalling::ask(&UPGRADE, pid)?;
            say("upgraded");
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn through_the_api(node: &Node) -> Result<String> {
    let before: Upgrades = node.call("POST", "/v1/upgrade", &Value::Null)?;
    let began = Instant::now();
    while began.elapsed() < UPGRADE_PATIENCE {
        std::thread::sleep(POLL_PERIOD);
        match node.call("GET", "/v1/status?brief=true", &Value::Null) {
            Ok(Status {
                version,
                server: Some(server),
                ..
            }) if server.upgrades.count > before.count => {
                return match server.upgrades.failure {
                    None => Ok(format!("upgraded to {version}")),
                    Some(failure) => {
                        bail!("the new binary could not start, so the old one goes on: {failure}")
                    }
                };
            }
            Err(error) if is_refused(&error) => {
                return Err(error.context("the server has ended; see its log"));
            }
            // The old binary says that it is stopping, and cuts the last request short.
            _ => {}
        }
    }
    bail!("the server has not come back")
}

fn is_refused(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(ureq::Error::Io(cause)) if cause.kind() == std::io::ErrorKind::ConnectionRefused)
}

fn runs_this_file(pid: u32) -> bool {
    let identity = |process: &str| {
        let file = std::fs::metadata(format!("/proc/{process}/exe")).ok()?;
        Some((file.dev(), file.ino()))
    };
    identity(&pid.to_string()).is_some_and(|theirs| Some(theirs) == identity("self"))
}

/// Otherwise the signal would kill it. A server that is in the middle of an upgrade has it blocked.
fn takes_the_signal(pid: u32) -> Result<bool> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status"))
        .with_context(|| format!("there is no process {pid}"))?;
    let masks = status.lines().filter_map(|line| {
        line.strip_prefix("SigCgt:")
            .or(line.strip_prefix("SigBlk:"))
    });
    let bit = 1 << (Signal::SIGUSR2 as u32 - 1);
    Ok(masks
        .filter_map(|mask| u64::from_str_radix(mask.trim(), 16).ok())
        .any(|mask| mask & bit != 0))
}
