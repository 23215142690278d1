//! `tenure policy new`

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::output::say;

macro_rules! sdk_sources {
    ($($file:literal),*) => {
        [$((concat!("tenure-sdk/src/", $file), include_str!(concat!("../../templates/sdk/src/", $file)))),*]
    };
}

/// `templates/sdk` links to the SDK, because a package cannot hold another crate's folder.
const SDK: [(&str, &str); 8] = sdk_sources![
    "lib.rs",
    "access.rs",
    "ghosts.rs",
    "guest.rs",
    "inflation.rs",
    "item.rs",
    "params.rs",
    "testing.rs"
];

/// A name that Cargo accepts, as close to the folder's as may be.
fn crate_name(dir: &Path) -> Result<String> {
    let dir = dir.canonicalize()?;
    let folder = dir
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .to_ascii_lowercase();
    let name = folder
        .replace(|c: char| !c.is_ascii_alphanumeric() && c != '_', "-")
        .trim_matches('-')
        .to_string();
    let taken = [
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
    ]
    .contains(&name.as_str());
    Ok(
        if name.starts_with(|c: char| c.is_ascii_alphabetic()) && !taken {
            name
        } else {
            format!("policy-{name}").trim_end_matches('-').into()
        },
    )
}

pub fn write(dir: &Path) -> Result<()> {
    ensure!(
        fs::read_dir(dir).map_or(true, |mut entries| entries.next().is_none()),
        "{} is not empty",
        dir.display()
    );
    fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    let name = crate_name(dir)?;
    let manifest = include_str!("../../templates/policy/Cargo.toml.in").replace("{name}", &name);
    let own = [
        ("Cargo.toml", manifest.as_str()),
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
    for (path, text) in own
        .into_iter()
        .chain(SDK)
        .map(|(file, text)| (dir.join(file), text))
    {
        let written = path
            .parent()
            .map_or(Ok(()), fs::create_dir_all)
            .and_then(|()| fs::write(&path, text));
        written.with_context(|| format!("cannot write {}", path.display()))?;
    }
    let dir = dir.display();
    say(format!(
        "Wrote the policy {name}. Edit {dir}/src/lib.rs, then, in that folder:\n  cargo test\n  tenure policy build\n  tenure policy trial {name}.wasm --tenant default\n  tenure policy load {name}.wasm --tenant default"
    ));
    Ok(())
}
