//! Compiling cannot be interrupted, so a stranger's policy is first compiled in a child process that has limits.

use std::io::{Read, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};
use nix::sys::resource::{Resource, setrlimit};

use crate::policy::{MAX_FILE_BYTES, Module};

pub const SCREEN_COMMAND: &str = "screen-policy";
const COMPILE_SECONDS: u64 = 5;
const COMPILE_MEMORY_BYTES: u64 = 256 << 20;

pub fn screen(wasm: &[u8]) -> Result<()> {
    // On Linux this still names the running binary after an upgrade has replaced the file.
    let binary = if cfg!(target_os = "linux") { "/proc/self/exe".into() } else { std::env::current_exe()? };
    let mut command = Command::new(binary);
    command
        .arg0("tenure")
        .arg(SCREEN_COMMAND)
        .env_clear()
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null());
    let mut child = command.spawn().context("cannot start a process to compile the policy")?;
    // A child that has died has closed its input, and its status says why.
    let _ = child.stdin.take().map(|mut input| input.write_all(wasm));
    let output = child.wait_with_output()?;
    match output.status.signal() {
        None if output.status.success() => Ok(()),
        None if !output.stdout.is_empty() => bail!("{}", String::from_utf8_lossy(&output.stdout)),
        Some(libc::SIGXCPU | libc::SIGKILL) => bail!("compiling it took longer than the limit of {COMPILE_SECONDS} s"),
        _ => bail!("compiling it took more memory than the limit of {} MiB", COMPILE_MEMORY_BYTES >> 20),
    }
}

/// The child's side. Says whether the policy on standard input compiles; if not, standard output has the reason.
pub fn screen_here() -> Result<bool> {
    setrlimit(Resource::RLIMIT_CORE, 0, 0)?;
    // Limits that are lower already stay as they are.
    let _ = setrlimit(Resource::RLIMIT_CPU, COMPILE_SECONDS, COMPILE_SECONDS + 1);
    let _ = setrlimit(Resource::RLIMIT_DATA, COMPILE_MEMORY_BYTES, COMPILE_MEMORY_BYTES);
    let mut wasm = Vec::new();
    std::io::stdin().take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut wasm)?;
    Ok(Module::compile(&wasm).inspect_err(|error| print!("{error:#}")).is_ok())
}
