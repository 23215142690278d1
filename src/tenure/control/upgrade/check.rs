//! Finds out whether a binary could take over, by running it as a child.

use std::fs::File;
use std::io::{self, BufReader};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use super::handover::{VERSION, from_its_start};
use crate::config::Document;
use crate::control::blueprint::Blueprint;
use crate::system::exec::{Descriptor, file_in_memory};

/// Its arguments are the handover's version, `--`, and the server's command line. It reads the API's changes from its input.
pub const CHECK_COMMAND: &str = "check-takeover";
/// The last line of its output, if all is well.
const CAN_TAKE_OVER: &str = "can take over";
/// It has to compile every policy.
const PATIENCE: Duration = Duration::from_secs(100);
const POLL_PERIOD: Duration = Duration::from_millis(5);
const MOST_QUOTED_BYTES: u64 = 4096;

/// A binary that has passed. It is kept open, so that no other can slip in under its name.
pub struct Candidate(pub File);

impl Candidate {
    pub(in crate::control) fn check(path: &Path, changes: &Descriptor) -> Result<Self> {
        let binary = File::open(path)?;
        let output = Descriptor::of(file_in_memory()?);
        let child = Command::new(format!("/proc/self/fd/{}", binary.as_raw_fd()))
            .arg0("tenure")
            .args([CHECK_COMMAND, &VERSION.to_string(), "--"])
            .args(std::env::args_os())
            .stdin(from_its_start(changes)?)
            .stdout(output.copy::<File>()?)
            .stderr(output.copy::<File>()?)
            .spawn()
            .context("it cannot be run")?;
        let status = wait_for(child)?;

        let mut said = Vec::new();
        io::copy(
            &mut io::Read::take(from_its_start(&output)?, MOST_QUOTED_BYTES),
            &mut said,
        )?;
        let said = String::from_utf8_lossy(&said);
        let said = said.trim();
        ensure!(
            status.success() && said.ends_with(CAN_TAKE_OVER),
            "its check has ended with {status}, and said: {said}"
        );
        Ok(Self(binary))
    }
}

fn wait_for(mut child: Child) -> Result<ExitStatus> {
    let began = Instant::now();
    while began.elapsed() < PATIENCE {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        std::thread::sleep(POLL_PERIOD);
    }
    child.kill()?;
    child.wait()?;
    bail!("its check has taken over {} s", PATIENCE.as_secs())
}

/// The child's side. Returns what it is to say.
pub fn check_as_child(version: u32, document: Document) -> Result<&'static str> {
    ensure!(
        version <= VERSION,
        "the running server is of a later release; restart it instead"
    );
    let mut blueprint = Blueprint::read(document)?;
    blueprint.read_changes(BufReader::new(io::stdin()))?;
    blueprint.check()?;
    Ok(CAN_TAKE_OVER)
}
