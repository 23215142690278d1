//! Reading from a socket into memory that has not been cleared.

use std::io;

use socket2::Socket;
use tokio::io::ReadBuf;

/// Reads once. Clearing `buffer` first would touch pages that the client may never fill.
#[inline]
pub fn receive(socket: &Socket, buffer: &mut ReadBuf) -> io::Result<()> {
    // SAFETY: `recv` only writes bytes, so it leaves none uninitialised that were not before.
    let received = socket.recv(unsafe { buffer.unfilled_mut() })?;
    // SAFETY: `recv` has written that many.
    unsafe { buffer.assume_init(received) };
    buffer.advance(received);
    Ok(())
}
