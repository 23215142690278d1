//! Keeps the process's memory from being swapped out.

use std::io;

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};

use tenure_store::{Mapping, PAGE_BYTES};

/// Call while the process still has all its rights. Without them, this does what it can.
pub fn raise_limit() {
    if setrlimit(Resource::RLIMIT_MEMLOCK, RLIM_INFINITY, RLIM_INFINITY).is_err()
        && let Ok((_, hard)) = getrlimit(Resource::RLIMIT_MEMLOCK)
    {
        let _ = setrlimit(Resource::RLIMIT_MEMLOCK, hard, hard);
    }
}

/// Locks each page once it is touched, since the server reserves far more than it uses.
///
/// The system holds all that is reserved against the limit on locked memory, and would refuse any
/// mapping beyond it. So this fails, and locks nothing, unless no limit applies to the process.
#[cfg(target_os = "linux")]
pub fn lock_all() -> io::Result<()> {
    let flags = libc::MCL_CURRENT | libc::MCL_FUTURE | libc::MCL_ONFAULT;
    // SAFETY: locking changes no memory's contents.
    if unsafe { libc::mlockall(flags) } != 0 {
        return Err(io::Error::last_os_error());
    }
    let (limit, _) = getrlimit(Resource::RLIMIT_MEMLOCK)?;
    if limit != RLIM_INFINITY
        && let Err(error) = Mapping::inaccessible(limit as usize + PAGE_BYTES)
    {
        // SAFETY: nor does unlocking.
        unsafe { libc::munlockall() };
        return Err(error);
    }
    Ok(())
}

#[cfg(not(target_os = "linux"))]
pub fn lock_all() -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
