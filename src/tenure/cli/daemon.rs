//! What a service's process needs: going to the background, a pid file, another user, and enough
//! file descriptors.
//!
//! There is no `fork`. To go to the background, the process starts itself again with [`detach`],
//! and waits on the child's standard output until that calls [`report_ready`]. So the exit code
//! still tells whether the server came up.

use std::ffi::{CString, OsStr};
use std::fs::File;
use std::io::{Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};

use anyhow::{Context, Result};
use nix::sys::prctl;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::{self, Uid, User};

use crate::system::identity::{as_either_user, expect_to_become};

/// An environment variable that is set for the child, so that it does not detach in its turn.
/// It holds the name that the process is to go by.
const DETACHED: &str = "TENURE_DETACHED";
/// All that the child writes to its standard output.
const READY: &[u8] = b"ready";

pub fn is_detached() -> bool {
    std::env::var_os(DETACHED).is_some()
}

/// A process is named after the file that it was started from, which for the child is not the link
/// that the user has run. Scripts look for the link's name.
pub fn take_parents_name() {
    let name = std::env::var_os(DETACHED).and_then(|name| CString::new(name.into_vec()).ok());
    if let Some(name) = name {
        let _ = prctl::set_name(&name);
    }
}

/// Starts this command line again as a process of its own, and returns once that serves or has
/// failed.
pub fn detach() -> Result<ExitCode> {
    let mut arguments = std::env::args_os();
    let program_name = arguments.next().unwrap_or_default();
    let mut child = Command::new(std::env::current_exe()?)
        .arg0(program_name)
        .args(arguments)
        .env(DETACHED, OsStr::from_bytes(prctl::get_name()?.as_bytes()))
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot start the background process")?;
    // The pipe closes when the child reports that it is ready, or exits.
    let mut said = Vec::new();
    if let Some(mut output) = child.stdout.take() {
        output.read_to_end(&mut said)?;
    }
    if said == READY {
        return Ok(ExitCode::SUCCESS);
    }
    // The child has given its reason on the standard error that both share.
    child.wait()?;
    Ok(ExitCode::FAILURE)
}

/// Lets the waiting parent go. As in memcached, the log goes on only with `-v`.
pub fn report_ready(keep_log: bool) -> Result<()> {
    unistd::setsid()?;
    let mut stdout = std::io::stdout();
    stdout.write_all(READY)?;
    stdout.flush()?;
    let nowhere = File::options().write(true).open("/dev/null")?;
    if !keep_log {
        unistd::dup2_stderr(&nowhere)?;
    }
    // This closes the pipe that the parent reads.
    unistd::dup2_stdout(&nowhere)?;
    Ok(())
}

/// Does nothing unless systemd, or something like it, has asked to be told.
pub fn notify_systemd(state: &str) {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else {
        return;
    };
    let send = || {
        let address = match name.as_bytes().strip_prefix(b"@") {
            Some(without_file) => SocketAddr::from_abstract_name(without_file)?,
            None => SocketAddr::from_pathname(&name)?,
        };
        UnixDatagram::unbound()?.send_to_addr(format!("{state}\n").as_bytes(), &address)
    };
    if let Err(error) = send() {
        tracing::warn!(%error, "cannot reach NOTIFY_SOCKET");
    }
}

/// Opened while the process has all its rights, and written once it serves.
/// Until then the file may be another server's, and is left as it is.
pub struct PidFile {
    path: PathBuf,
    /// `None` after an upgrade, since it has the right number already.
    file: Option<File>,
    /// Whether this process created or wrote the file, and so is to remove it.
    is_ours: bool,
}

impl PidFile {
    /// As in memcached, a pid file that cannot be written does not stop the server.
    pub fn open(path: &Path) -> Option<Self> {
        let is_ours = as_either_user(|| path.metadata()).is_err();
        match as_either_user(|| File::options().append(true).create(true).open(path)) {
            Ok(file) => Some(Self {
                path: path.into(),
                file: Some(file),
                is_ours,
            }),
            Err(error) => {
                warn_of_pid_file(path, &error);
                None
            }
        }
    }

    pub fn inherit(path: &Path) -> Option<Self> {
        Some(Self {
            path: path.into(),
            file: None,
            is_ours: false,
        })
    }

    pub fn write(&mut self) {
        self.is_ours = true;
        if let Err(error) = self.replace_contents() {
            warn_of_pid_file(&self.path, &error);
        }
    }

    fn replace_contents(&mut self) -> std::io::Result<()> {
        let Some(file) = &mut self.file else {
            return Ok(());
        };
        file.set_len(0)?;
        writeln!(file, "{}", std::process::id())
    }
}

fn warn_of_pid_file(path: &Path, error: &std::io::Error) {
    tracing::warn!(path = %path.display(), %error, "cannot write the pid file");
}

impl Drop for PidFile {
    fn drop(&mut self) {
        if self.is_ours {
            let _ = std::fs::remove_file(&self.path);
        }
    }
}

/// The user of `-u`, whose files can be opened from now on. `None` unless the process is root's.
pub fn future_user(name: Option<&str>) -> Result<Option<User>> {
    let Some(name) = name.filter(|_| Uid::effective().is_root()) else {
        return Ok(None);
    };
    let user = User::from_name(name)?.with_context(|| format!("-u: there is no user {name:?}"))?;
    expect_to_become(user.uid, user.gid);
    Ok(Some(user))
}

pub fn become_user(user: &User) -> Result<()> {
    #[cfg(target_os = "linux")]
    unistd::setgroups(&[]).context("-u: cannot leave root's groups")?;
    // The group goes first, since only root may change it.
    let failed = || format!("-u: cannot become {}", user.name);
    unistd::setgid(user.gid).with_context(failed)?;
    unistd::setuid(user.uid).with_context(failed)
}

/// Raises a limit as far as is allowed, and returns the limit that then holds.
pub fn raise_limit(resource: Resource) -> Result<u64> {
    let (soft, hard) = getrlimit(resource)?;
    match setrlimit(resource, hard, hard) {
        Ok(()) => Ok(hard),
        Err(_) => Ok(soft),
    }
}
