//! What the server keeps on disk. `docs/state.md` has the formats.

mod changes;
mod file;
mod items;
pub mod kindred;
mod parking;
pub mod snapshot;
mod transfer;

use std::fs::{self, File, OpenOptions, TryLockError};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

pub use changes::{Changes, Edit};
pub use parking::{Parking, Rules};
pub use transfer::Transfer;

/// A state folder that this process has to itself.
pub struct StateDir {
    path: PathBuf,
    _lock: File,
}

impl StateDir {
    pub fn open(path: &Path) -> Result<Self> {
        let open = || {
            fs::DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(path)?;
            let lock = OpenOptions::new()
                .create(true)
                .append(true)
                .mode(0o600)
                .open(path.join("lock"))?;
            match lock.try_lock() {
                Err(TryLockError::WouldBlock) => bail!("another server is using it"),
                other => other?,
            }
            Ok(Self {
                path: path.into(),
                _lock: lock,
            })
        };
        open().with_context(|| format!("state_dir {}", path.display()))
    }

    /// Clears away what a crash can leave: half-written files, and dumps whose keys nobody is watching any more.
    pub fn tidy(&self) -> Result<()> {
        for entry in fs::read_dir(&self.path)? {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().into_owned();
            let is_dump = name
                .strip_prefix(parking::FILE_PREFIX)
                .is_some_and(|slot| slot.parse::<u16>().is_ok());
            if is_dump || name.starts_with(file::TEMPORARY_PREFIX) {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(())
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}
