//! What a service's process needs: going to the background, a pid file, another user, and enough descriptors.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::{self, Uid, User};

/// Set for the process that stays behind.
const DETACHED: &str = "TENURE_DETACHED";
const READY: &[u8] = b"ready";

pub fn is_detached() -> bool {
    std::env::var_os(DETACHED).is_some()
}

/// Starts this command line again as a process of its own, and returns once that serves or has failed.
pub fn detach() -> Result<ExitCode> {
    let mut arguments = std::env::args_os();
    let mut command = Command::new(std::env::current_exe()?);
    command
        .arg0(arguments.next().unwrap_or_default())
        .args(arguments)
        .env(DETACHED, "1");
    let mut child = command
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot start the background process")?;
    let mut said = Vec::new();
    child
        .stdout
        .take()
        .map(|mut output| output.read_to_end(&mut said))
        .transpose()?;
    if said == READY {
        return Ok(ExitCode::SUCCESS);
    }
    child.wait()?;
    Ok(ExitCode::FAILURE)
}

/// Lets the waiting parent go. As in memcached, the log goes on only with `-v`.
pub fn report_ready(keep_log: bool) -> Result<()> {
    unistd::setsid()?;
    std::io::stdout()
        .write_all(READY)
        .and_then(|()| std::io::stdout().flush())?;
    let nowhere = File::options().write(true).open("/dev/null")?;
    if !keep_log {
        unistd::dup2_stderr(&nowhere)?;
    }
    Ok(unistd::dup2_stdout(&nowhere)?)
}

/// Opened while the process has all its rights, and written once it serves.
/// Until then the file may be another server's, and is left as it is.
pub struct PidFile {
    path: PathBuf,
    file: File,
    is_ours: bool,
}

impl PidFile {
    /// As in memcached, a pid file that cannot be written does not stop the server.
    pub fn open(path: &Path) -> Option<Self> {
        let is_ours = !path.exists();
        let opened = File::options().append(true).create(true).open(path);
        let file = opened
            .inspect_err(|error| warn_of_pid_file(path, error))
            .ok()?;
        Some(Self {
            path: path.into(),
            file,
            is_ours,
        })
    }

    pub fn write(&mut self) {
        self.is_ours = true;
        let written = self
            .file
            .set_len(0)
            .and_then(|()| writeln!(self.file, "{}", std::process::id()));
        written.unwrap_or_else(|error| warn_of_pid_file(&self.path, &error));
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

/// Does nothing unless the process is root's.
pub fn become_user(name: &str) -> Result<()> {
    if !Uid::effective().is_root() {
        return Ok(());
    }
    let user = User::from_name(name)?.with_context(|| format!("-u: there is no user {name:?}"))?;
    #[cfg(target_os = "linux")]
    unistd::setgroups(&[]).context("-u: cannot leave root's groups")?;
    unistd::setgid(user.gid)
        .and_then(|()| unistd::setuid(user.uid))
        .with_context(|| format!("-u: cannot become {name}"))
}

/// Returns the number of files that may be open.
pub fn raise_file_limit() -> Result<u64> {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard))
}
