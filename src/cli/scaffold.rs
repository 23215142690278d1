//! `tenure policy new`: writes a crate with a policy in it, from templates built into the binary.
//!
//! The crate gets a copy of the SDK of its own, which therefore matches this binary.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::output::say;

/// A path within the new crate, and the text to write there.
type Template = (&'static str, &'static str);

macro_rules! sdk_sources {
    ($($file:literal),*) => {
        [$((
            concat!("tenure-sdk/src/", $file),
            include_str!(concat!("../../templates/sdk/src/", $file)),
        )),*]
    };
}

/// `templates/sdk` links to the SDK, because a package cannot hold another crate's folder.
const SDK_SOURCES: [Template; 10] = sdk_sources![
    "lib.rs",
    "access.rs",
    "family.rs",
    "ghosts.rs",
    "guest.rs",
    "inflation.rs",
    "item.rs",
    "params.rs",
    "testing.rs",
    "timeline.rs"
];

/// The policy's manifest, with `{name}` still to be filled in.
const MANIFEST: &str = include_str!("../../templates/policy/Cargo.toml.in");

const OTHER_FILES: [Template; 4] = [
    ("src/lib.rs", include_str!("../../templates/policy/lib.rs")),
    (".gitignore", "/target\n/*.wasm\n"),
    (
        "tenure-sdk/Cargo.toml",
        include_str!("../../templates/sdk/Cargo.toml.in"),
    ),
    (
        "tenure-sdk/wit/policy.wit",
        include_str!("../../wit/policy.wit"),
    ),
];

/// Names that Rust, Cargo or the SDK has taken.
const RESERVED_NAMES: [&str; 10] = [
    "test",
    "std",
    "core",
    "alloc",
    "proc-macro",
    "tenure-sdk",
    "tenure_sdk",
    "self",
    "crate",
    "super",
];

pub fn write(dir: &Path) -> Result<()> {
    let has_files = fs::read_dir(dir).is_ok_and(|mut entries| entries.next().is_some());
    ensure!(!has_files, "{} is not empty", dir.display());
    fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;

    let name = crate_name(dir)?;
    write_file(&dir.join("Cargo.toml"), &MANIFEST.replace("{name}", &name))?;
    for (file, text) in OTHER_FILES.into_iter().chain(SDK_SOURCES) {
        write_file(&dir.join(file), text)?;
    }

    let dir = dir.display();
    let lines = [
        format!("Wrote the policy {name}. Edit {dir}/src/lib.rs, then, in that folder:"),
        "  cargo test".into(),
        "  tenure policy build".into(),
        format!("  tenure policy trial {name}.wasm --tenant default"),
        format!("  tenure policy load {name}.wasm --tenant default"),
    ];
    say(lines.join("\n"));
    Ok(())
}

/// A name that Cargo accepts, as close to the folder's as may be.
fn crate_name(dir: &Path) -> Result<String> {
    let dir = dir.canonicalize()?;
    let folder = dir.file_name().unwrap_or_default().to_string_lossy();
    let cleaned = folder
        .to_ascii_lowercase()
        .replace(|c: char| !c.is_ascii_alphanumeric() && c != '_', "-");
    let name = cleaned.trim_matches('-');
    if name.is_empty() {
        return Ok("policy".into());
    }
    let starts_with_letter = name.starts_with(|c: char| c.is_ascii_alphabetic());
    if starts_with_letter && !RESERVED_NAMES.contains(&name) {
        Ok(name.into())
    } else {
        Ok(format!("policy-{name}"))
    }
}

fn write_file(path: &Path, text: &str) -> Result<()> {
    let failed = || format!("cannot write {}", path.display());
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder).with_context(failed)?;
    }
    fs::write(path, text).with_context(failed)
}
