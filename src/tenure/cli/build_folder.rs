//! The folder in the user's cache in which all policy crates are built. They thus share what takes
//! long to compile: the standard library, and the SDK's dependencies.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

pub struct BuildFolder {
    pub path: PathBuf,
    /// Locked, so that no other build replaces a module before this one has been read.
    _lock: File,
}

impl BuildFolder {
    /// Waits for any other build there. `None` if the user has chosen a folder, or has no cache that
    /// can be written to.
    pub fn take() -> Option<Self> {
        let setting = |name| std::env::var_os(name).filter(|value| !value.is_empty());
        if setting("CARGO_TARGET_DIR").is_some() {
            return None;
        }
        let cache = match setting("XDG_CACHE_HOME") {
            Some(folder) => PathBuf::from(folder),
            None => Path::new(&setting("HOME")?).join(".cache"),
        };
        let path = std::path::absolute(cache.join("tenure/policy-builds")).ok()?;
        fs::create_dir_all(&path).ok()?;
        let lock = File::create(path.join("lock")).ok()?;
        lock.lock().ok()?;
        Some(Self { path, _lock: lock })
    }

    /// Calls `clean` unless the last build was of this same crate.
    ///
    /// Cargo knows a local crate by its name and the dates of its files, and not by its folder. It
    /// would take another crate of the same name for up to date.
    pub fn prepare_for(&self, dir: &Path, clean: impl FnOnce() -> Result<()>) -> Result<()> {
        let note = self.path.join("last-crate");
        let dir = dir.canonicalize()?;
        let name = dir.as_os_str().as_encoded_bytes();
        if fs::read(&note).is_ok_and(|last| last == name) {
            return Ok(());
        }
        clean()?;
        fs::write(&note, name).with_context(|| format!("cannot write {}", note.display()))
    }
}
