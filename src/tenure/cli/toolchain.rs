//! `tenure policy build`: compiles a crate for wasm32, and wraps the module as a component.
//!
//! It uses the Rust on the `PATH` if that has the wasm32 target. Otherwise it falls back on
//! Debian's Rust, and builds the standard library for wasm32 from its source.

use std::borrow::Cow;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use tenure_wasm::{Compiler, MAX_FILE_BYTES, Module, componentize};

use super::build_folder::BuildFolder;
use super::output::say;
use crate::input::{section, text};

const TARGET: &str = "wasm32-unknown-unknown";
const DEBIAN_RUSTC: &str = "/usr/bin/rustc";
const DEBIAN_CARGO: &str = "/usr/bin/cargo";
const DEBIAN_LINKER: &str = "/usr/bin/wasm-ld";
/// Settings for a small module, which hold whatever the crate's manifest says.
const RELEASE_PROFILE: [(&str, &str); 4] = [
    ("CARGO_PROFILE_RELEASE_LTO", "true"),
    ("CARGO_PROFILE_RELEASE_CODEGEN_UNITS", "1"),
    ("CARGO_PROFILE_RELEASE_PANIC", "abort"),
    ("CARGO_PROFILE_RELEASE_STRIP", "true"),
];

/// A plain WebAssembly module, and where its component goes unless `--output` says otherwise.
struct Compiled {
    module: PathBuf,
    default_output: PathBuf,
    /// Held until the module has been read.
    _folder: Option<BuildFolder>,
}

/// `source` is a crate's folder, or a module that was compiled from another language.
pub fn build(source: &Path, output: Option<PathBuf>) -> Result<()> {
    let compiled = if source.is_file() {
        Compiled {
            module: source.into(),
            default_output: source.with_extension("component.wasm"),
            _folder: None,
        }
    } else {
        compile_crate(source)?
    };
    let bytes = text::read_bounded(&compiled.module, MAX_FILE_BYTES)?;
    let hint = if source.is_dir() {
        " (does the crate call export_policy!?)"
    } else {
        ""
    };
    let component = checked_component(&bytes)
        .with_context(|| format!("{}{hint}", compiled.module.display()))?;
    let output = output.unwrap_or(compiled.default_output);
    std::fs::write(&output, component)
        .with_context(|| format!("cannot write {}", output.display()))?;
    say(output.display());
    Ok(())
}

/// Wraps a module, and makes sure that the result compiles as a policy.
fn checked_component(module: &[u8]) -> Result<Cow<'_, [u8]>> {
    let component = componentize(module)?;
    Module::compile(&component, Compiler::InProcess)?;
    Ok(component)
}

fn compile_crate(dir: &Path) -> Result<Compiled> {
    let manifest = dir.join("Cargo.toml");
    ensure!(
        manifest.is_file(),
        "{} has no Cargo.toml; `tenure policy new DIR` writes a crate, \
         and a module from another language goes here as a file",
        dir.display()
    );
    let toolchain = Toolchain::find(dir)?;
    let folder = BuildFolder::take();
    let mut build = toolchain.cargo("build", dir, folder.as_ref());
    if let Toolchain::Debian { .. } = toolchain {
        eprintln!("using Debian's Rust, whose first build of a policy takes a few minutes");
        build.arg("-Zbuild-std=std,panic_abort");
    }
    if let Some(folder) = &folder {
        folder.prepare_for(dir, || clean_local_crates(&toolchain, dir, folder))?;
    }
    let output = build
        .args(["--release", "--target", TARGET])
        .args(["--message-format", "json-render-diagnostics"])
        .output()
        .context("cannot run cargo")?;
    ensure!(output.status.success(), "the policy did not compile");
    let module = last_module(&output.stdout)
        .context("cargo made no .wasm file; the crate needs `crate-type = [\"cdylib\"]`")?;
    let name = package_name(&manifest)?;
    Ok(Compiled {
        module,
        default_output: dir.join(format!("{name}.wasm")),
        _folder: folder,
    })
}

/// Removes what has been built under the names of the crates in `dir`'s workspace.
fn clean_local_crates(toolchain: &Toolchain, dir: &Path, folder: &BuildFolder) -> Result<()> {
    let run = |command: &mut Command| {
        let output = command.output().context("cannot run cargo")?;
        ensure!(output.status.success(), "the policy did not compile");
        Ok(output.stdout)
    };
    let mut list = toolchain.cargo("metadata", dir, Some(folder));
    let workspace: Value =
        serde_json::from_slice(&run(list.args(["--no-deps", "--format-version=1"]))?)?;
    let packages = workspace["packages"].as_array().into_iter().flatten();

    let mut clean = toolchain.cargo("clean", dir, Some(folder));
    clean.args(["--quiet", "--release", "--target", TARGET]);
    for name in packages.filter_map(|package| package["name"].as_str()) {
        clean.args(["--package", name]);
    }
    run(&mut clean).map(drop)
}

/// Searches Cargo's messages from the end, since a crate is built after its dependencies.
fn last_module(messages: &[u8]) -> Option<PathBuf> {
    let mut lines = messages.rsplit(|&byte| byte == b'\n');
    lines.find_map(module_in_message)
}

fn module_in_message(line: &[u8]) -> Option<PathBuf> {
    let message: Value = serde_json::from_slice(line).ok()?;
    message["filenames"]
        .as_array()?
        .iter()
        .filter_map(Value::as_str)
        .find(|name| name.ends_with(".wasm"))
        .map(PathBuf::from)
}

fn package_name(manifest: &Path) -> Result<String> {
    let table = section::read_file(manifest)?;
    let name = table
        .get("package")
        .and_then(|package| package.get("name")?.as_str());
    Ok(name.unwrap_or("policy").into())
}

/// One that can compile for [`TARGET`].
enum Toolchain {
    OnPath,
    Debian { linker: PathBuf },
}

impl Toolchain {
    fn find(dir: &Path) -> Result<Self> {
        if has_target(dir) {
            return Ok(Self::OnPath);
        }
        match find_linker(dir) {
            Some(linker) if has_debian_rust(dir) => Ok(Self::Debian { linker }),
            _ => bail!(
                "no toolchain here builds for WebAssembly. Run:\n  \
                 rustup target add {TARGET}\n\
                 or, on Debian:\n  \
                 apt-get install --no-install-recommends rustc-web cargo-web rust-web-src lld\n\
                 A formula needs neither: tenure policy load formula --param rank=..."
            ),
        }
    }

    fn cargo(&self, subcommand: &str, dir: &Path, folder: Option<&BuildFolder>) -> Command {
        let mut command = match self {
            Self::OnPath => Command::new("cargo"),
            Self::Debian { linker } => {
                let mut command = Command::new(DEBIAN_CARGO);
                command
                    .env("RUSTC", DEBIAN_RUSTC)
                    // Lets a stable toolchain take a `-Z` flag.
                    .env("RUSTC_BOOTSTRAP", "1")
                    .env("CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_LINKER", linker);
                command
            }
        };
        command
            .arg(subcommand)
            .envs(RELEASE_PROFILE)
            .envs(folder.map(|folder| ("CARGO_TARGET_DIR", &folder.path)))
            .current_dir(dir)
            .stderr(Stdio::inherit());
        command
    }
}

fn has_target(dir: &Path) -> bool {
    let arguments = ["--print", "target-libdir", "--target", TARGET];
    ask_for_path("rustc", dir, &arguments).is_some_and(|libraries| libraries.is_dir())
}

/// Whether Debian's Rust is installed, with the source of its standard library.
fn has_debian_rust(dir: &Path) -> bool {
    Path::new(DEBIAN_CARGO).is_file()
        && ask_for_path(DEBIAN_RUSTC, dir, &["--print", "sysroot"])
            .is_some_and(|root| root.join("lib/rustlib/src/rust/library/std").is_dir())
}

/// A linker for wasm, from either toolchain or from Debian's `lld`.
fn find_linker(dir: &Path) -> Option<PathBuf> {
    ["rustc", DEBIAN_RUSTC]
        .into_iter()
        .filter_map(|rustc| bundled_linker(rustc, dir))
        .chain([DEBIAN_LINKER.into()])
        .find(|path| path.is_file())
}

/// Where a toolchain has its own linker, if it has one.
fn bundled_linker(rustc: &str, dir: &Path) -> Option<PathBuf> {
    let libraries = ask_for_path(rustc, dir, &["--print", "target-libdir"])?;
    Some(libraries.parent()?.join("bin/rust-lld"))
}

/// Runs `rustc` in the crate's folder, since rustup chooses a toolchain by folder.
fn ask_for_path(rustc: &str, dir: &Path, arguments: &[&str]) -> Option<PathBuf> {
    let output = Command::new(rustc)
        .args(arguments)
        .current_dir(dir)
        .stderr(Stdio::null())
        .output()
        .ok()?;
    if !output.status.success() {
        return None;
    }
    Some(String::from_utf8_lossy(&output.stdout).trim().into())
}
