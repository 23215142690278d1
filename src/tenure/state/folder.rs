//! The state folder itself: creating it, keeping other servers out, and clearing up after a crash.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::{dump, file};

// For the owner alone, since the files hold keys, values and passwords.
const FOLDER_MODE: u32 = 0o700;
const LOCK_MODE: u32 = 0o600;

/// A state folder that this process has to itself.
pub struct StateDir {
    path: PathBuf,
    /// Locked for as long as it is open.
    _lock: File,
}

impl StateDir {
    pub fn open(path: &Path) -> Result<Self> {
        let lock =
            create_and_lock(path).with_context(|| format!("state_dir {}", path.display()))?;
        Ok(Self {
            path: path.into(),
            _lock: lock,
        })
    }

    /// Clears away what a crash can leave: half-written files, and dumps. Only the process that
    /// wrote a dump knew which of its items were still good.
    pub fn tidy(&self) -> Result<()> {
        for entry in fs::read_dir(&self.path)? {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().into_owned();
            if dump::is_file_name(&name) || name.starts_with(file::TEMPORARY_PREFIX) {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(())
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

fn create_and_lock(folder: &Path) -> Result<File> {
    fs::DirBuilder::new()
        .recursive(true)
        .mode(FOLDER_MODE)
        .create(folder)?;
    let lock = OpenOptions::new()
        .create(true)
        .append(true)
        .mode(LOCK_MODE)
        .open(folder.join("lock"))?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => bail!("another server is using it"),
        Err(error) => Err(error.into()),
    }
}
