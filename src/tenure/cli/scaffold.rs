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
            include_str!(concat!("../../../templates/sdk/src/", $file)),
        )),*]
    };
}

/// `templates/sdk` links to the SDK, because a package cannot hold another crate's folder.
const SDK_SOURCES: [Template; 27] = sdk_sources![
    "lib.rs",
    "access.rs",
    "adaptive/adjusted.rs",
    "adaptive/class.rs",
    "adaptive/clock.rs",
    "adaptive/fair_time.rs",
    "adaptive/key.rs",
    "adaptive/lessons.rs",
    "adaptive/life_table.rs",
    "adaptive/mod.rs",
    "adaptive/model.rs",
    "adaptive/policy.rs",
    "adaptive/tracker.rs",
    "adaptive/worth.rs",
    "batch.rs",
    "family.rs",
    "ghosts.rs",
    "guest.rs",
    "host.rs",
    "inflation.rs",
    "item.rs",
    "params.rs",
    "pattern.rs",
    "queue.rs",
    "sketch.rs",
    "testing.rs",
    "timeline.rs"
];

macro_rules! built_in_sources {
    ($($name:literal: $($file:literal),+;)*) => {
        &[$((
            $name,
            &[$((
                concat!("src/", $file),
                include_str!(concat!("../../../templates/built-in/", $name, "/", $file)),
            )),+],
        )),*]
    };
}

/// By name. `templates/built-in` has links too.
const BUILT_IN_SOURCES: &[(&str, &[Template])] = built_in_sources! {
    "lru": "lib.rs";
    "lfu": "lib.rs";
    "slru": "lib.rs";
    "hyperbolic": "lib.rs";
    "greedy-dual": "lib.rs";
    "s3fifo": "lib.rs";
    "adaptive": "lib.rs";
    "sieve": "hand.rs", "lib.rs";
    "arc": "lib.rs";
    "w-tinylfu": "lib.rs", "miniature.rs";
    "formula": "lexer.rs", "lib.rs", "mistake.rs", "names.rs", "parser.rs", "program.rs", "tests.rs";
};

const SAMPLE_SOURCES: &[Template] = &[(
    "src/lib.rs",
    include_str!("../../../templates/policy/lib.rs"),
)];

/// The policy's manifest, with `{name}` still to be filled in.
const MANIFEST: &str = include_str!("../../../templates/policy/Cargo.toml.in");

const OTHER_FILES: [Template; 3] = [
    (".gitignore", "/target\n/*.wasm\n"),
    (
        "tenure-sdk/Cargo.toml",
        include_str!("../../../templates/sdk/Cargo.toml.in"),
    ),
    (
        "tenure-sdk/wit/policy.wit",
        include_str!("../../../wit/policy.wit"),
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

/// `built_in` names the policy to start from, if not the sample.
pub fn write(dir: &Path, built_in: Option<&str>) -> Result<()> {
    let sources = built_in.map_or(Ok(SAMPLE_SOURCES), sources_of)?;
    let has_files = fs::read_dir(dir).is_ok_and(|mut entries| entries.next().is_some());
    ensure!(!has_files, "{} is not empty", dir.display());
    fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;

    let name = crate_name(dir)?;
    write_file(&dir.join("Cargo.toml"), &MANIFEST.replace("{name}", &name))?;
    for (file, text) in sources.iter().chain(&OTHER_FILES).chain(&SDK_SOURCES) {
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

fn sources_of(built_in: &str) -> Result<&'static [Template]> {
    let mut all = BUILT_IN_SOURCES.iter();
    let found = all.find(|(name, _)| name.eq_ignore_ascii_case(built_in.trim()));
    let (_, sources) = found.with_context(|| {
        let names: Vec<&str> = BUILT_IN_SOURCES.iter().map(|&(name, _)| name).collect();
        format!(
            "there is no built-in policy {built_in:?}; there are {}",
            names.join(", ")
        )
    })?;
    Ok(sources)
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
