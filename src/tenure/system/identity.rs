//! Opens files as root or as the user that the server is about to become, whichever may.
//!
//! The server opens its files before `-u` takes effect, since some are root's alone. But under
//! Debian's unit for memcached, root has no right to open another user's.

use std::io::{self, ErrorKind};
use std::sync::OnceLock;

use nix::unistd::{Gid, Uid, setfsgid, setfsuid};

static FUTURE_USER: OnceLock<(Uid, Gid)> = OnceLock::new();

pub fn expect_to_become(user: Uid, group: Gid) {
    let _ = FUTURE_USER.set((user, group));
}

/// Calls `open` again as that user, if root is refused.
pub fn as_either_user<T>(open: impl Fn() -> io::Result<T>) -> io::Result<T> {
    let opened = open();
    let is_refused = matches!(&opened, Err(error) if error.kind() == ErrorKind::PermissionDenied);
    let Some(&(user, group)) = FUTURE_USER.get().filter(|_| is_refused) else {
        return opened;
    };
    // These hold for this thread alone, and only for files.
    let own_group = setfsgid(group);
    let own_user = setfsuid(user);
    let opened = open();
    setfsuid(own_user);
    setfsgid(own_group);
    opened
}
