//! Accepts one socket's connections, and hands them to the workers in turn.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use socket2::Socket;
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use tokio::runtime::Handle;
use tokio_rustls::TlsAcceptor;

use super::connection::{self, TOO_MANY};
use super::door::Door;
use super::link::{Link, Welcome};
use super::peer::Peer;
use super::shared::{Live, Shared};
use super::socket::Bound;
use crate::cache::Scope;
use crate::config::Address;

/// One full TLS record. What rustls holds back is outside the buffers' budget, and by default it
/// holds four.
const TLS_UNSENT_BYTES: usize = 16 << 10;
/// The pause after a failure to accept, which would most likely fail again at once.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);

enum Acceptor {
    Tcp(TcpListener),
    Unix(UnixListener),
}

/// A new connection. It belongs to no runtime, so that a worker's can have it.
struct Accepted {
    socket: Socket,
    /// `None` on a Unix socket.
    from: Option<SocketAddr>,
}

impl Acceptor {
    fn new(bound: &Bound) -> io::Result<Self> {
        let socket = bound.socket.try_clone()?;
        match bound.address {
            Address::Tcp(_) => TcpListener::from_std(socket.into()).map(Self::Tcp),
            Address::Unix(_) => UnixListener::from_std(socket.into()).map(Self::Unix),
        }
    }

    async fn accept(&self) -> io::Result<Accepted> {
        match self {
            Self::Tcp(listener) => {
                let (stream, from) = listener.accept().await?;
                Ok(Accepted {
                    socket: stream.into_std()?.into(),
                    from: Some(from),
                })
            }
            Self::Unix(listener) => {
                let (stream, _) = listener.accept().await?;
                Ok(Accepted {
                    socket: stream.into_std()?.into(),
                    from: None,
                })
            }
        }
    }
}

/// Waits out failures to accept, and logs only the first of a run. Most likely the process is out
/// of file descriptors, and clients wait in the kernel's backlog until some are free.
#[derive(Default)]
struct Backoff {
    is_failing: bool,
}

impl Backoff {
    async fn wait(&mut self, bound: &Bound, error: &io::Error) {
        // This is how accepting fails between the socket's shutdown and the end of its task.
        let is_shut_down = error.kind() == io::ErrorKind::InvalidInput;
        if !self.is_failing && !is_shut_down {
            tracing::warn!(address = %bound.address, %error, "cannot accept a connection");
        }
        self.is_failing = true;
        tokio::time::sleep(ACCEPT_BACKOFF).await;
    }

    fn reset(&mut self) {
        self.is_failing = false;
    }
}

/// Runs until its task is aborted. `workers` must not be empty.
pub async fn accept_forever(shared: Arc<Shared>, bound: Arc<Bound>, workers: Arc<[Handle]>) {
    let mut backoff = Backoff::default();
    let acceptor = loop {
        match Acceptor::new(&bound) {
            Ok(acceptor) => break acceptor,
            Err(error) => backoff.wait(&bound, &error).await,
        }
    };
    loop {
        match acceptor.accept().await {
            Ok(accepted) => {
                backoff.reset();
                // An error here belongs to that one connection.
                let _ = hand_over(&shared, &bound, &workers, accepted);
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => backoff.wait(&bound, &error).await,
        }
    }
}

fn hand_over(
    shared: &Arc<Shared>,
    bound: &Bound,
    workers: &[Handle],
    accepted: Accepted,
) -> io::Result<()> {
    let Accepted { mut socket, from } = accepted;
    let Some(role) = bound.role() else {
        return Ok(());
    };
    let live = shared.live();
    let Some(peer) = admit(shared, &live, &role.door, from) else {
        return socket.write_all(TOO_MANY);
    };
    let mut link = Link::new(shared.clone(), peer.clone());
    // Here and not on the worker, or the next connection could displace this one as a stranger.
    let welcome = link.welcome(&live);

    let worker = next_worker(workers);
    let is_tcp = from.is_some();
    let task = if is_tcp {
        socket.set_tcp_nodelay(true)?;
        socket.set_keepalive(true)?;
        let tls = role.tls.clone();
        worker.spawn(async move {
            let stream = TcpStream::from_std(socket.into())?;
            serve_tcp(stream, link, welcome, tls).await
        })
    } else {
        worker.spawn(async move {
            let stream = UnixStream::from_std(socket.into())?;
            connection::serve(stream, link, welcome).await
        })
    };
    peer.attach_task(task.abort_handle());
    Ok(())
}

/// `None` if the server has all the connections that it may.
fn admit(
    shared: &Shared,
    live: &Live,
    door: &Arc<Door>,
    from: Option<SocketAddr>,
) -> Option<Arc<Peer>> {
    let own_scope = door.tenant.as_ref().and_then(|tenant| live.scope(tenant));
    let scope = own_scope.unwrap_or(Scope::Shared);
    let make = |id| Peer::new(id, from, door.clone(), shared.now());
    shared.peers.admit(live.config.max_connections, scope, make)
}

fn next_worker(workers: &[Handle]) -> &Handle {
    /// One count for all listeners.
    static TURN: AtomicUsize = AtomicUsize::new(0);
    &workers[TURN.fetch_add(1, Relaxed) % workers.len()]
}

async fn serve_tcp(
    stream: TcpStream,
    link: Link,
    welcome: Welcome,
    tls: Option<Arc<rustls::ServerConfig>>,
) -> io::Result<()> {
    let Some(tls) = tls else {
        return connection::serve(stream, link, welcome).await;
    };
    let limit_buffer =
        |session: &mut rustls::ServerConnection| session.set_buffer_limit(Some(TLS_UNSENT_BYTES));
    // Boxed, so that plain connections do not carry the size of a TLS session.
    Box::pin(async {
        let acceptor = TlsAcceptor::from(tls);
        let shared = &link.shared;
        let note = |error: &io::Error| {
            shared
                .handshake_failures
                .note(&link.peer, error, shared.now())
        };
        let stream = acceptor
            .accept_with(stream, limit_buffer)
            .await
            .inspect_err(note)?;
        connection::serve(stream, link, welcome).await
    })
    .await
}
