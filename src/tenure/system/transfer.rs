//! The two system calls that every request makes.
//!
//! They are made directly. The C library's functions let other threads cancel the caller, which
//! nobody here does, and that costs a plain `get` about 1%.

use std::io;
use std::os::fd::AsRawFd;
use std::ptr::null;

use libc::{c_long, c_void};
use socket2::Socket;
use tokio::io::ReadBuf;

/// Reads once. `buffer` is not cleared first, which would touch pages that may never be filled.
#[inline]
pub fn receive(socket: &Socket, buffer: &mut ReadBuf) -> io::Result<()> {
    // SAFETY: the system only writes to it, so no byte that was initialised ceases to be.
    let space = unsafe { buffer.unfilled_mut() };
    let start = space.as_mut_ptr().cast();
    // SAFETY: the system may write to all of `space`.
    let received = unsafe { transfer(libc::SYS_recvfrom, socket, start, space.len(), 0) }?;
    // SAFETY: it has written that many.
    unsafe { buffer.assume_init(received) };
    buffer.advance(received);
    Ok(())
}

/// Writes once, and returns how many bytes the socket has taken.
#[inline]
pub fn send(socket: &Socket, bytes: &[u8]) -> io::Result<usize> {
    let start = bytes.as_ptr().cast();
    let flags = libc::MSG_NOSIGNAL.into();
    // SAFETY: the system only reads `bytes`.
    unsafe { transfer(libc::SYS_sendto, socket, start, bytes.len(), flags) }
}

/// # Safety
///
/// `call` must be `recvfrom` or `sendto`, and the range must allow what that does with it.
#[inline]
unsafe fn transfer(
    call: c_long,
    socket: &Socket,
    start: *const c_void,
    bytes: usize,
    flags: c_long,
) -> io::Result<usize> {
    let descriptor = c_long::from(socket.as_raw_fd());
    let no_address = null::<c_void>();
    // SAFETY: both calls take these arguments, and end with an address and its length.
    let result = unsafe {
        libc::syscall(
            call, descriptor, start, bytes, flags, no_address, no_address,
        )
    };
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}
