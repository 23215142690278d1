//! Loads machine code that a child process has compiled. wasmtime cannot check such code, so it comes from nowhere else.

use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Output, Stdio};

use wasmtime::Engine;
use wasmtime::component::Component;

/// The hidden command that compiles its standard input. It succeeds only if its output is the code and nothing else.
pub const COMPILE_COMMAND: &str = "compile-policy";

pub enum Failure {
    NoChild(io::Error),
    Child(Output),
    Load(wasmtime::Error),
}

pub fn compile_in_child(engine: &Engine, wasm: &[u8]) -> Result<Component, Failure> {
    let output = run_child(wasm).map_err(Failure::NoChild)?;
    if !output.status.success() {
        return Err(Failure::Child(output));
    }
    // SAFETY: this is what `Engine::precompile_component` returned in this same binary, through a private pipe.
    unsafe { Component::deserialize(engine, &output.stdout) }.map_err(Failure::Load)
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
    // A child that has died has closed its input, and its status says why.
    let _ = child.stdin.take().map(|mut input| input.write_all(wasm));
    child.wait_with_output()
}
