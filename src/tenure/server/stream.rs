//! A client's socket, with or without TLS.
//!
//! Reads and writes never block. One that cannot go on is `Pending`, and keeps no waker: the worker
//! gives a connection another try at every event of its socket.

use std::io::{self, IoSlice, Write};
use std::net::Shutdown;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use socket2::Socket;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::system::{receive, send};

/// One full TLS record. What rustls holds back is outside the buffers' budget, and by default it
/// holds four.
const TLS_UNSENT_BYTES: usize = 16 << 10;

/// A TCP or Unix socket that is set not to block.
pub struct Wire {
    socket: Socket,
    /// The last read got less than it had room for.
    is_drained: bool,
}

pub enum Stream {
    Plain(Wire),
    /// Boxed, so that plain connections do not carry the size of a TLS session.
    Tls(Box<TlsStream<Wire>>),
}

impl Stream {
    /// With `tls`, this waits for the handshake.
    pub async fn open(socket: Socket, tls: Option<Arc<rustls::ServerConfig>>) -> io::Result<Self> {
        let wire = Wire {
            socket,
            is_drained: false,
        };
        let Some(tls) = tls else {
            return Ok(Self::Plain(wire));
        };
        let limit_buffer = |session: &mut rustls::ServerConnection| {
            session.set_buffer_limit(Some(TLS_UNSENT_BYTES));
        };
        let handshake = Box::pin(TlsAcceptor::from(tls).accept_with(wire, limit_buffer));
        Ok(Self::Tls(Box::new(handshake.await?)))
    }

    /// `None` with TLS, whose session cannot be passed on.
    pub fn into_plain_socket(self) -> Option<Socket> {
        match self {
            Self::Plain(wire) => Some(wire.socket),
            Self::Tls(_) => None,
        }
    }

    /// Whether the last read took all that had arrived, so that another would be in vain.
    #[inline]
    pub fn is_drained(&self) -> bool {
        match self {
            Self::Plain(wire) => wire.is_drained,
            Self::Tls(tls) => {
                let (wire, session) = tls.get_ref();
                wire.is_drained && session.wants_read()
            }
        }
    }
}

#[inline]
fn pending_if_blocked<T>(result: io::Result<T>) -> Poll<io::Result<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Poll::Pending,
        result => Poll::Ready(result),
    }
}

impl AsyncRead for Wire {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        self.is_drained = true;
        ready!(pending_if_blocked(receive(&self.socket, buffer)))?;
        self.is_drained = buffer.remaining() > 0;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Wire {
    #[inline]
    fn poll_write(self: Pin<&mut Self>, _: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        pending_if_blocked(send(&self.socket, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        _: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        // The system refuses more slices than this. The caller sends the rest later.
        let slices = &slices[..slices.len().min(libc::UIO_MAXIOV as usize)];
        pending_if_blocked(self.socket.write_vectored(slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    #[inline]
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(self.socket.shutdown(Shutdown::Write))
    }
}

/// Calls a method of whichever kind of stream it is.
macro_rules! forward {
    ($stream:ident.$method:ident($($argument:ident),*)) => {
        match $stream.get_mut() {
            Stream::Plain(wire) => Pin::new(wire).$method($($argument),*),
            Stream::Tls(tls) => Pin::new(tls).$method($($argument),*),
        }
    };
}

impl AsyncRead for Stream {
    #[inline]
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        forward!(self.poll_read(context, buffer))
    }
}

impl AsyncWrite for Stream {
    #[inline]
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        forward!(self.poll_write(context, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        forward!(self.poll_write_vectored(context, slices))
    }

    #[inline]
    fn poll_flush(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        forward!(self.poll_flush(context))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        forward!(self.poll_shutdown(context))
    }
}
