//! Compiles a policy in a child process, and loads the machine code that comes back.
//!
//! wasmtime cannot check machine code, so it is loaded from nowhere else.

use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Output, Stdio};

use tenure_store::{Mapping, PAGE_BYTES};
use wasmtime::Engine;
use wasmtime::component::Component;

/// The hidden command that compiles its standard input. It succeeds only if its output is the code
/// and nothing else.
pub const COMPILE_COMMAND: &str = "compile-policy";

pub enum Failure {
    /// The child could not be started, or waited for.
    NoChild(io::Error),
    /// The child failed, or was killed.
    Child(Output),
    /// wasmtime refused the child's code.
    Load(wasmtime::Error),
}

/// Whether this process may make memory executable, which systemd and SELinux can forbid.
pub fn is_allowed() -> bool {
    Mapping::new(PAGE_BYTES).is_ok_and(|page| {
        let protection = libc::PROT_READ | libc::PROT_EXEC;
        // SAFETY: the page is this function's own, and nothing reads, writes or runs it.
        unsafe { libc::mprotect(page.start().cast(), PAGE_BYTES, protection) == 0 }
    })
}

pub fn compile_in_child(engine: &Engine, wasm: &[u8]) -> Result<Component, Failure> {
    let output = run_child(wasm).map_err(Failure::NoChild)?;
    if !output.status.success() {
        return Err(Failure::Child(output));
    }
    // SAFETY: this is what `Engine::precompile_component` returned in this same binary, and it came
    // through a private pipe.
    let component = unsafe { Component::deserialize(engine, &output.stdout) };
    component.map_err(Failure::Load)
}

fn run_child(wasm: &[u8]) -> io::Result<Output> {
    // On Linux this still names the running binary after an upgrade has replaced the file.
    let binary = if cfg!(target_os = "linux") {
        "/proc/self/exe".into()
    } else {
        std::env::current_exe()?
    };
    let mut command = Command::new(binary);
    command.arg0("tenure").arg(COMPILE_COMMAND).env_clear();
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()?;
    if let Some(mut input) = child.stdin.take() {
        // This fails if the child has died, and then its status says why.
        let _ = input.write_all(wasm);
    }
    child.wait_with_output()
}
