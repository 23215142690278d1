//! Accepts one socket's connections, and hands them to the workers in turn.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use socket2::Socket;
use tenure_engine::cache::Scope;
use tokio::net::{TcpListener, UnixListener};

use super::connection::{Arrival, TOO_MANY};
use super::handed::{HandedConnection, HandedLogin};
use super::link::{Link, Welcome};
use super::listener_policy::ListenerPolicy;
use super::peer::Peer;
use super::shared::{Live, Shared};
use super::socket::Bound;
use super::worker::Mailbox;
use crate::config::Address;

/// The pause after a failure to accept, which would most likely fail again at once.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);

enum Acceptor {
    Tcp(TcpListener),
    Unix(UnixListener),
}

/// A new connection. It belongs to no runtime, so that a worker can have it.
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
pub async fn accept_forever(shared: Arc<Shared>, bound: Arc<Bound>, workers: Arc<[Arc<Mailbox>]>) {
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
    workers: &[Arc<Mailbox>],
    accepted: Accepted,
) -> io::Result<()> {
    let Accepted { mut socket, from } = accepted;
    let Some(role) = bound.role() else {
        return Ok(());
    };
    let live = shared.live();
    let Some(peer) = admit(shared, &live, &role.listener_policy, from) else {
        return socket.write_all(TOO_MANY);
    };
    let mut link = Link::new(shared.clone(), peer);
    // Here and not on the worker, or the next connection could displace this one as a stranger.
    let welcome = link.welcome(&live);

    let mut tls = None;
    if from.is_some() {
        socket.set_tcp_nodelay(true)?;
        socket.set_keepalive(true)?;
        tls = role.tls.clone();
    }
    next_worker(workers).hand_over(Arrival {
        socket,
        tls,
        link,
        welcome,
        resumed: None,
    });
    Ok(())
}

/// Goes on with a connection that the last binary has accepted on `bound`. `None` if it would no longer be let in.
pub fn resume(
    shared: &Arc<Shared>,
    bound: &Bound,
    workers: &[Arc<Mailbox>],
    handed: HandedConnection,
) -> Option<()> {
    let socket: Socket = handed.socket.open();
    let from = socket.peer_addr().ok()?.as_socket();
    let role = bound.role()?;
    if role.listener_policy.tenant != handed.listeners_tenant
        || (role.tls.is_some() && from.is_some())
    {
        return None;
    }
    let live = shared.live();
    let mut link = Link::new(
        shared.clone(),
        admit(shared, &live, &role.listener_policy, from)?,
    );
    let mut welcome = Welcome::MustLogIn;
    if let Some(login) = handed.login {
        HandedLogin::of(&login.tenant, &live).filter(|present| *present == login)?;
        welcome =
            Welcome::As(link.enter(&live, &login.tenant, &live.config.tenants[&login.tenant])?);
    }
    next_worker(workers).hand_over(Arrival {
        socket,
        tls: None,
        link,
        welcome,
        resumed: Some((
            handed.conversation,
            BASE64_STANDARD.decode(handed.input).ok()?,
        )),
    });
    Some(())
}

/// `None` if the server has all the connections that it may.
fn admit(
    shared: &Shared,
    live: &Live,
    listener_policy: &Arc<ListenerPolicy>,
    from: Option<SocketAddr>,
) -> Option<Arc<Peer>> {
    let own_scope = listener_policy
        .tenant
        .as_ref()
        .and_then(|tenant| live.scope(tenant));
    let scope = own_scope.unwrap_or(Scope::Shared);
    let make = |id| Peer::new(id, from, listener_policy.clone(), shared.now());
    shared.peers.admit(live.config.max_connections, scope, make)
}

fn next_worker(workers: &[Arc<Mailbox>]) -> &Mailbox {
    /// One count for all listeners.
    static TURN: AtomicUsize = AtomicUsize::new(0);
    &workers[TURN.fetch_add(1, Relaxed) % workers.len()]
}
