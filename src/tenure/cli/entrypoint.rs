//! The binary as a container's entry point.
//!
//! It goes by the rule of the official memcached image, and is linked under the same name, which
//! some manifests spell out: arguments that start with a flag are memcached's, and any others are
//! a command to run.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::Command;

pub const NAME: &str = "docker-entrypoint.sh";

/// Replaces this process, so that the server is still process 1. Returns only if that fails.
pub fn run() -> anyhow::Error {
    let mut arguments = std::env::args_os().skip(1).peekable();
    let is_command = |first: &OsString| !first.as_encoded_bytes().starts_with(b"-");
    let program = arguments.next_if(is_command).unwrap_or("memcached".into());
    let error = Command::new(&program).args(arguments).exec();
    anyhow::Error::new(error).context(format!(
        "cannot run {}; this image has little besides `memcached`, `tenure`, `sh` and `nc`",
        program.display()
    ))
}
