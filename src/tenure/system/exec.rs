//! What a process needs to put another program in its place, and to leave it open files.

use std::ffi::{CStr, OsStr};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

/// The path by which this program was started. Unlike `current_exe`, it still has its links.
pub fn launch_path() -> io::Result<PathBuf> {
    // SAFETY: this only reads what the system has passed at the start.
    let address = unsafe { libc::getauxval(libc::AT_EXECFN) };
    if address == 0 {
        return std::env::current_exe();
    }
    // SAFETY: that entry is a C string on the first stack, which lasts as long as the process.
    let path = unsafe { CStr::from_ptr(address as *const libc::c_char) };
    std::path::absolute(OsStr::from_bytes(path.to_bytes()))
}

/// It has no name, and lasts while it is open.
pub fn file_in_memory() -> io::Result<File> {
    Ok(memfd_create("tenure", MFdFlags::MFD_CLOEXEC)?.into())
}

/// An open file or socket that is written as its number. To write it leaves it to the next program, and to read it
/// takes it from the last.
pub struct Descriptor(OwnedFd);

impl Descriptor {
    pub fn of(file: impl Into<OwnedFd>) -> Self {
        Self(file.into())
    }

    pub fn copy<T: From<OwnedFd>>(&self) -> io::Result<T> {
        self.0.try_clone().map(T::from)
    }

    pub fn open<T: From<OwnedFd>>(self) -> T {
        self.0.into()
    }

    pub fn bequeath(&self) -> io::Result<RawFd> {
        fcntl(self.0.as_fd(), FcntlArg::F_SETFD(FdFlag::empty()))?;
        Ok(self.0.as_raw_fd())
    }

    /// Call while the process has one thread.
    pub fn inherit(number: RawFd) -> io::Result<Self> {
        // SAFETY: this only asks about the number.
        let flags = unsafe { libc::fcntl(number, libc::F_GETFD) };
        if number <= libc::STDERR_FILENO || flags != 0 {
            return Err(io::Error::other(format!(
                "descriptor {number} was not inherited"
            )));
        }
        // SAFETY: it is open, and has no owner. All that this program opens has the flag `CLOEXEC`, and so has this
        // from the next line on.
        let file = unsafe { OwnedFd::from_raw_fd(number) };
        fcntl(file.as_fd(), FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC))?;
        Ok(Self(file))
    }
}

impl Serialize for Descriptor {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.bequeath()
            .map_err(ser::Error::custom)?
            .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Descriptor {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::inherit(RawFd::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}
