//! The sockets that accept clients. They can be added and removed while serving.

use std::collections::HashMap;
use std::fs;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use arc_swap::ArcSwap;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, UnixListener};
use tokio::runtime::Handle;
use tokio::task::AbortHandle;

use super::Shared;
use super::connection::{self, TOO_MANY};
use super::link::Link;
use super::peers::Peer;
use crate::cache::Scope;
use crate::config::{Address, Config};

const BACKLOG: i32 = 4096;
/// One full record. What rustls holds back is outside the buffers' budget, and by default it holds four.
const TLS_UNSENT_BYTES: usize = 16 << 10;
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);

/// An address. Several tenants may each ask for port 0, so then also the tenant.
type Name = (Address, Option<String>);

#[derive(Clone)]
struct Role {
    tenant: Option<String>,
    plain: bool,
}

pub struct Bound {
    socket: Socket,
    address: Address,
    label: Arc<str>,
    role: ArcSwap<Role>,
}

impl Drop for Bound {
    fn drop(&mut self) {
        if let Address::Unix(path) = &self.address {
            let _ = fs::remove_file(path);
        }
    }
}

/// The sockets that a configuration needs, bound but not yet in use.
pub struct Wanted(Vec<(Name, Arc<Bound>, Role)>);

impl Wanted {
    pub fn describe(&self) -> Vec<(String, Option<String>)> {
        self.0.iter().map(|(_, bound, role)| (bound.address.to_string(), role.tenant.clone())).collect()
    }
}

pub struct Listeners {
    runtime: Handle,
    shared: Option<Arc<Shared>>,
    /// Empty until the server is ready. Until then clients wait in the backlog.
    workers: Arc<[Handle]>,
    sockets: HashMap<Name, (Arc<Bound>, Option<AbortHandle>)>,
}

impl Listeners {
    pub fn new() -> Self {
        Self { runtime: Handle::current(), shared: None, workers: Arc::new([]), sockets: HashMap::new() }
    }

    pub fn bind(&self, config: &Config) -> Result<Wanted> {
        let own =
            config.tenants.iter().flat_map(|(name, tenant)| tenant.listen.iter().map(move |e| (e, Some(name.clone()))));
        let mut wanted = Vec::new();
        for (endpoint, tenant) in config.listen.iter().map(|endpoint| (endpoint, None)).chain(own) {
            let name = (endpoint.address.clone(), tenant.clone().filter(|_| endpoint.address.port() == Some(0)));
            let role = Role { tenant, plain: endpoint.plain };
            let key = role.tenant.as_ref().map_or("listen".into(), |tenant| format!("tenants.{tenant}.listen"));
            let bound = match self.sockets.get(&name) {
                Some((bound, _)) => bound.clone(),
                None => bind(&endpoint.address, config.fixed.socket_mode, role.clone())
                    .with_context(|| format!("{key}: cannot listen on {}", endpoint.address))?,
            };
            wanted.push((name, bound, role));
        }
        Ok(Wanted(wanted))
    }

    /// Closes every other socket. Its connections go on for as long as their access does.
    pub fn adopt(&mut self, wanted: Wanted, shared: &Arc<Shared>) {
        let mut old = std::mem::take(&mut self.sockets);
        for (name, bound, role) in wanted.0 {
            bound.role.store(Arc::new(role));
            let task = old.remove(&name).and_then(|(_, task)| task);
            self.sockets.insert(name, (bound, task));
        }
        old.into_values().for_each(stop);
        self.shared = Some(shared.clone());
        self.start_accepting();
    }

    pub fn open(&mut self, workers: Vec<Handle>) {
        self.workers = workers.into();
        self.start_accepting();
    }

    pub fn close(&mut self) {
        self.workers = Arc::new([]);
        self.sockets.drain().map(|(_, socket)| socket).for_each(stop);
    }

    fn start_accepting(&mut self) {
        let Some(shared) = self.shared.as_ref().filter(|_| !self.workers.is_empty()) else { return };
        for (bound, task) in self.sockets.values_mut().filter(|(_, task)| task.is_none()) {
            tracing::info!(address = %bound.address, tenant = bound.role.load().tenant, "listening");
            *task =
                Some(self.runtime.spawn(accept(shared.clone(), bound.clone(), self.workers.clone())).abort_handle());
        }
    }
}

fn stop((bound, task): (Arc<Bound>, Option<AbortHandle>)) {
    // This frees the port at once, although the task that shares the socket ends a little later.
    let _ = bound.socket.shutdown(std::net::Shutdown::Both);
    task.inspect(AbortHandle::abort);
}

fn bind(address: &Address, socket_mode: u32, role: Role) -> Result<Arc<Bound>> {
    let (socket, address) = match address {
        Address::Tcp(address) => {
            let socket = Socket::new(Domain::for_address(*address), Type::STREAM, None)?;
            socket.set_reuse_address(true)?;
            if address.is_ipv6() {
                socket.set_only_v6(true)?;
            }
            socket.bind(&(*address).into())?;
            let actual = socket.local_addr()?.as_socket().unwrap_or(*address);
            (socket, Address::Tcp(actual))
        }
        Address::Unix(path) => {
            if fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket()) {
                if std::os::unix::net::UnixStream::connect(path).is_ok() {
                    bail!("another server is listening there");
                }
                fs::remove_file(path)?;
            }
            let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
            socket.bind(&SockAddr::unix(path)?)?;
            // Nobody can connect before `listen`, so the mode is in force for the first.
            fs::set_permissions(path, fs::Permissions::from_mode(socket_mode))?;
            (socket, address.clone())
        }
    };
    socket.listen(BACKLOG)?;
    socket.set_nonblocking(true)?;
    let label = if address.port().is_some() { format!("tcp:{address}") } else { address.to_string() };
    Ok(Arc::new(Bound { socket, address, label: label.into(), role: ArcSwap::from_pointee(role) }))
}

enum Acceptor {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl Acceptor {
    fn new(bound: &Bound) -> io::Result<Self> {
        let socket = bound.socket.try_clone()?;
        match bound.address {
            Address::Tcp(_) => TcpListener::from_std(socket.into()).map(Self::Tcp),
            Address::Unix(_) => UnixListener::from_std(socket.into()).map(Self::Unix),
        }
    }

    /// The socket is taken off this runtime, so that a worker's can have it.
    async fn accept(&self) -> io::Result<(Socket, Option<SocketAddr>)> {
        match self {
            Self::Tcp(listener) => {
                listener.accept().await.and_then(|(stream, from)| Ok((stream.into_std()?.into(), Some(from))))
            }
            Self::Unix(listener) => {
                listener.accept().await.and_then(|(stream, _)| Ok((stream.into_std()?.into(), None)))
            }
        }
    }
}

async fn accept(shared: Arc<Shared>, bound: Arc<Bound>, workers: Arc<[Handle]>) {
    let mut failing = false;
    let acceptor = loop {
        match Acceptor::new(&bound) {
            Ok(acceptor) => break acceptor,
            Err(error) => back_off(&bound, &error, &mut failing).await,
        }
    };
    loop {
        match acceptor.accept().await {
            Ok((socket, from)) => {
                failing = false;
                // An error here belongs to that one connection.
                let _ = hand_over(&shared, &bound, &workers, socket, from);
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => back_off(&bound, &error, &mut failing).await,
        }
    }
}

/// Most likely the process is out of file descriptors. Clients wait in the backlog until some are free.
async fn back_off(bound: &Bound, error: &io::Error, failing: &mut bool) {
    if !std::mem::replace(failing, true) && error.kind() != io::ErrorKind::InvalidInput {
        tracing::warn!(address = %bound.address, %error, "cannot accept a connection");
    }
    tokio::time::sleep(ACCEPT_BACKOFF).await;
}

fn hand_over(
    shared: &Arc<Shared>,
    bound: &Bound,
    workers: &[Handle],
    mut socket: Socket,
    from: Option<SocketAddr>,
) -> io::Result<()> {
    static NEXT_WORKER: AtomicUsize = AtomicUsize::new(0);
    let (live, role) = (shared.live(), bound.role.load());
    let scope = role.tenant.as_ref().and_then(|tenant| live.scopes.get(tenant).copied()).unwrap_or(Scope::Shared);
    let peer = shared.peers.admit(live.config.max_connections, scope, |id| Peer {
        id,
        address: from.map_or("unix".into(), |from| format!("tcp:{from}")),
        ip: from.map(|from| from.ip()),
        listener: bound.label.clone(),
        opened: shared.now(),
        active_second: AtomicU32::new(0),
        held_bytes: AtomicUsize::new(0),
        progressed: AtomicU64::new(0),
        dying_bytes: AtomicUsize::new(0),
        backlog: AtomicU8::new(0),
        task: OnceLock::new(),
    });
    let Some(peer) = peer else { return socket.write_all(TOO_MANY) };
    let link = Link { shared: shared.clone(), peer: peer.clone(), tenant: role.tenant.clone() };
    let tls = live.tls.clone().filter(|_| !role.plain);
    let worker = &workers[NEXT_WORKER.fetch_add(1, Relaxed) % workers.len()];
    let task = if from.is_some() {
        socket.set_tcp_nodelay(true)?;
        socket.set_keepalive(true)?;
        worker.spawn(async move { converse(tokio::net::TcpStream::from_std(socket.into())?, link, tls).await })
    } else {
        worker.spawn(async move { connection::serve(tokio::net::UnixStream::from_std(socket.into())?, link).await })
    };
    let _ = peer.task.set(task.abort_handle());
    Ok(())
}

async fn converse<S: AsyncRead + AsyncWrite + Unpin>(
    stream: S,
    link: Link,
    tls: Option<Arc<rustls::ServerConfig>>,
) -> io::Result<()> {
    let Some(tls) = tls else { return connection::serve(stream, link).await };
    let limit_buffer = |session: &mut rustls::ServerConnection| session.set_buffer_limit(Some(TLS_UNSENT_BYTES));
    // Boxed, so that plain connections do not carry the size of a TLS session.
    Box::pin(async {
        connection::serve(tokio_rustls::TlsAcceptor::from(tls).accept_with(stream, limit_buffer).await?, link).await
    })
    .await
}
