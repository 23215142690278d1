//! From WebAssembly to machine code.
//!
//! Compiling cannot be interrupted, and leaves megabytes of heap and compiler resident. So a server
//! has a child process do it, under limits.

use std::borrow::Cow;
use std::fmt;
use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::Output;

use anyhow::{Context, Error, Result, anyhow, ensure};
use nix::sys::prctl;
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::Signal;
use wasmtime::component::Component;

use super::runtime::Runtime;
use super::text::shorten;
use super::{builtin, checkpoints};
use crate::system::machine_code::{Failure, compile_in_child};

pub const MAX_FILE_BYTES: usize = 2 << 20;
/// Of machine code. Checkpoints add about a quarter to ordinary code. With them, all that release
/// 0.1 compiled should still fit.
const MAX_CODE_BYTES: usize = 24 << 20;
/// The child's limits, of processor time and of memory.
const COMPILE_SECONDS: u64 = 8;
const COMPILE_MEMORY_BYTES: u64 = 384 << 20;
/// The most characters that are kept of the child's reason for refusing a file.
const REASON_CHARS: usize = 2000;

/// The machine has refused a child process, which is no fault of the policy.
#[derive(Debug)]
pub struct NoCompiler;

impl fmt::Display for NoCompiler {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("cannot start a process to compile the policy")
    }
}

/// Where a policy is compiled.
#[derive(Clone, Copy)]
pub enum Compiler {
    /// Only the `tenure` binary can be the child.
    Child,
    /// With no limits: for a user's own files, on the user's own time.
    InProcess,
}

impl Compiler {
    pub(super) fn compile(self, wasm: &[u8]) -> Result<Component> {
        let engine = &Runtime::get()?.engine;
        check_file(wasm)?;
        match self {
            Self::InProcess => Component::new(engine, stoppable_component(wasm)?).map_err(explain),
            Self::Child => match compile_in_child(engine, wasm) {
                Ok(component) => Ok(component),
                // Out of processes or descriptors, a server can still run its built-in policies.
                Err(Failure::NoChild(_)) if builtin::contains(wasm) => {
                    Self::InProcess.compile(wasm)
                }
                Err(Failure::NoChild(error)) => Err(error).context(NoCompiler),
                Err(Failure::Child(output)) => Err(explain_exit(&output)),
                Err(Failure::Load(error)) => Err(explain(error)),
            },
        }
    }
}

fn check_file(bytes: &[u8]) -> Result<()> {
    ensure!(
        bytes.starts_with(b"\0asm"),
        "this is not a WebAssembly file"
    );
    ensure!(
        bytes.len() <= MAX_FILE_BYTES,
        "the file is larger than the limit of {} MiB; build it for release and strip it",
        MAX_FILE_BYTES >> 20
    );
    Ok(())
}

/// Wraps a core module, as compilers emit it, in a component. A component is left as it is.
pub fn componentize(bytes: &[u8]) -> Result<Cow<'_, [u8]>> {
    check_file(bytes)?;
    if !wasmparser::Parser::is_core_wasm(bytes) {
        return Ok(Cow::Borrowed(bytes));
    }
    let component = wit_component::ComponentEncoder::default()
        .validate(true)
        .module(bytes)
        .and_then(|mut encoder| encoder.encode())
        .context("this module is not a Tenure policy")?;
    Ok(Cow::Owned(component))
}

/// The policy as a component, with checkpoints. The built-in policies need none: they are known to
/// do only a little between the checks that wasmtime has anyway.
fn stoppable_component(wasm: &[u8]) -> Result<Cow<'_, [u8]>> {
    let component = componentize(wasm)?;
    if builtin::contains(wasm) {
        return Ok(component);
    }
    checkpoints::add_to(&component)
        .map(Cow::Owned)
        .context("this is not valid WebAssembly")
}

fn explain(error: wasmtime::Error) -> Error {
    let error = Error::from(error);
    if format!("{error:#}").contains("make memory executable") {
        error.context(
            "this process may not make memory executable; \
             under systemd, set MemoryDenyWriteExecute=false",
        )
    } else {
        error.context("this is not valid WebAssembly")
    }
}

/// Why the child gave no code. It writes a reason if it can, and is ended by a signal at a limit.
fn explain_exit(Output { status, stdout, .. }: &Output) -> Error {
    match status.signal() {
        None if !stdout.is_empty() => anyhow!(
            "{}",
            shorten(&String::from_utf8_lossy(stdout), REASON_CHARS)
        ),
        None => anyhow!("the compiler failed on it"),
        Some(libc::SIGXCPU | libc::SIGKILL) => {
            anyhow!("compiling it took longer than the limit of {COMPILE_SECONDS} s")
        }
        Some(_) => anyhow!(
            "compiling it took more memory than the limit of {} MiB",
            COMPILE_MEMORY_BYTES >> 20
        ),
    }
}

/// The child's side. Standard output gets the code for the policy on standard input, or else the
/// reason why not. Returns whether it was the code.
pub fn compile_as_child() -> Result<bool> {
    setrlimit(Resource::RLIMIT_CORE, 0, 0)?;
    // A parent that has ended has no use for the code.
    let _ = prctl::set_pdeathsig(Signal::SIGKILL);
    // Limits that are lower already stay as they are.
    let _ = setrlimit(Resource::RLIMIT_CPU, COMPILE_SECONDS, COMPILE_SECONDS + 1);
    let _ = setrlimit(
        Resource::RLIMIT_DATA,
        COMPILE_MEMORY_BYTES,
        COMPILE_MEMORY_BYTES,
    );
    let mut wasm = Vec::new();
    // One byte more than the limit, so that a longer input is not taken for a whole file.
    std::io::stdin()
        .take(MAX_FILE_BYTES as u64 + 1)
        .read_to_end(&mut wasm)?;
    let compiled = precompile(&wasm);
    let mut out = std::io::stdout();
    match &compiled {
        Ok(code) => out.write_all(code)?,
        Err(error) => write!(out, "{error:#}")?,
    }
    out.flush()?;
    Ok(compiled.is_ok())
}

fn precompile(wasm: &[u8]) -> Result<Vec<u8>> {
    let code = Runtime::get()?
        .engine
        .precompile_component(&stoppable_component(wasm)?)
        .map_err(explain)?;
    ensure!(
        code.len() <= MAX_CODE_BYTES,
        "its machine code is larger than the limit of {} MiB",
        MAX_CODE_BYTES >> 20
    );
    Ok(code)
}
