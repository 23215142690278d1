//! `tenure policy build`: finds a way to compile for wasm32, and turns the result into a component.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use super::output::say;
use crate::input::text;
use crate::policy::{Compiler, MAX_FILE_BYTES, Module, componentize};

const TARGET: &str = "wasm32-unknown-unknown";
const DEBIAN_RUSTC: &str = "/usr/bin/rustc";
const DEBIAN_CARGO: &str = "/usr/bin/cargo";

fn ask(rustc: &str, dir: &Path, arguments: &[&str]) -> Option<PathBuf> {
    let output = Command::new(rustc)
        .args(arguments)
        .current_dir(dir)
        .stderr(Stdio::null())
        .output()
        .ok()?;
    output
        .status
        .success()
        .then(|| String::from_utf8_lossy(&output.stdout).trim().into())
}

/// A linker for wasm, from either toolchain or from Debian's `lld`.
fn linker(dir: &Path) -> Option<PathBuf> {
    let bundled = |rustc| {
        Some(
            ask(rustc, dir, &["--print", "target-libdir"])?
                .parent()?
                .join("bin/rust-lld"),
        )
    };
    ["rustc", DEBIAN_RUSTC]
        .into_iter()
        .filter_map(bundled)
        .chain(["/usr/bin/wasm-ld".into()])
        .find(|path| path.is_file())
}

/// A `cargo build` that can reach the target.
fn cargo(dir: &Path) -> Result<Command> {
    let has_target = ask(
        "rustc",
        dir,
        &["--print", "target-libdir", "--target", TARGET],
    )
    .is_some_and(|libraries| libraries.is_dir());
    let has_source = || {
        ask(DEBIAN_RUSTC, dir, &["--print", "sysroot"])
            .is_some_and(|root| root.join("lib/rustlib/src/rust/library/std").is_dir())
    };
    let mut command = Command::new(if has_target { "cargo" } else { DEBIAN_CARGO });
    command.arg("build");
    if !has_target {
        let Some(linker) =
            linker(dir).filter(|_| Path::new(DEBIAN_CARGO).is_file() && has_source())
        else {
            bail!(
                "no toolchain here builds for WebAssembly. Run:\n  rustup target add {TARGET}\nor, on Debian:\n  apt-get install --no-install-recommends rustc-web cargo-web rust-web-src lld"
            );
        };
        eprintln!("using Debian's Rust; a crate's first build takes a minute or two");
        command
            .arg("-Zbuild-std=std,panic_abort")
            .env("RUSTC", DEBIAN_RUSTC)
            .env("RUSTC_BOOTSTRAP", "1");
        command.env("CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_LINKER", linker);
    }
    Ok(command)
}

/// Returns the module that Cargo made, and the crate's name.
fn compile(dir: &Path) -> Result<(PathBuf, String)> {
    let manifest = dir.join("Cargo.toml");
    ensure!(
        manifest.is_file(),
        "{} has no Cargo.toml; `tenure policy new DIR` writes a crate, and a module from another language goes here as a file",
        dir.display()
    );
    let mut command = cargo(dir)?;
    command.args([
        "--release",
        "--target",
        TARGET,
        "--message-format",
        "json-render-diagnostics",
    ]);
    for (setting, value) in [
        ("LTO", "true"),
        ("CODEGEN_UNITS", "1"),
        ("PANIC", "abort"),
        ("STRIP", "true"),
    ] {
        command.env(format!("CARGO_PROFILE_RELEASE_{setting}"), value);
    }
    let output = command
        .current_dir(dir)
        .stderr(Stdio::inherit())
        .output()
        .context("cannot run cargo")?;
    ensure!(output.status.success(), "the policy did not compile");
    let messages = output
        .stdout
        .split(|&byte| byte == b'\n')
        .filter_map(|line| serde_json::from_slice::<Value>(line).ok());
    let is_module = |name: &&str| name.ends_with(".wasm");
    let module = messages.rev().find_map(|message| {
        Some(PathBuf::from(
            message["filenames"]
                .as_array()?
                .iter()
                .filter_map(Value::as_str)
                .find(is_module)?,
        ))
    });
    let module =
        module.context("cargo made no .wasm file; the crate needs `crate-type = [\"cdylib\"]`")?;
    let package = crate::input::section::read_file(&manifest)?;
    Ok((
        module,
        package
            .get("package")
            .and_then(|package| package.get("name")?.as_str())
            .unwrap_or("policy")
            .into(),
    ))
}

pub fn build(source: &Path, output: Option<PathBuf>) -> Result<()> {
    let (module, default_output) = if source.is_file() {
        (source.into(), source.with_extension("component.wasm"))
    } else {
        compile(source).map(|(module, name)| (module, source.join(format!("{name}.wasm"))))?
    };
    let bytes = text::read_bounded(&module, MAX_FILE_BYTES)?;
    let checked = componentize(&bytes)
        .and_then(|component| Module::compile(&component, Compiler::InProcess).map(|_| component));
    let component = checked.with_context(|| {
        format!(
            "{}{}",
            module.display(),
            if source.is_dir() {
                " (does the crate call export_policy!?)"
            } else {
                ""
            }
        )
    })?;
    let output = output.unwrap_or(default_output);
    std::fs::write(&output, component)
        .with_context(|| format!("cannot write {}", output.display()))?;
    say(output.display());
    Ok(())
}
