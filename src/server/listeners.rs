//! The sockets that accept clients. They can be added and removed while serving.

use std::collections::HashMap;
use std::fs;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, UnixListener};
use tokio::runtime::Handle;
use tokio::task::AbortHandle;

use super::Shared;
use super::connection::{self, TOO_MANY};
use super::door::Door;
use super::link::{Link, Welcome};
use super::peers::Peer;
use super::tls::Credentials;
use crate::cache::Scope;
use crate::config::{Address, Config, Endpoint};

const BACKLOG: i32 = 4096;
/// One full record. What rustls holds back is outside the buffers' budget, and by default it holds four.
const TLS_UNSENT_BYTES: usize = 16 << 10;
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);

/// An address. Several tenants may each ask for port 0, so then also the tenant.
type Name = (Address, Option<String>);

struct Role {
    door: Arc<Door>,
    tls: Option<Arc<rustls::ServerConfig>>,
}

pub struct Bound {
    /// First, so that the file goes while the socket still keeps other servers from its path.
    file: Mutex<Option<SocketFile>>,
    socket: Socket,
    address: Address,
    label: Arc<str>,
    /// `None` until it has been adopted.
    role: ArcSwapOption<Role>,
}

/// A Unix socket's path, which is removed when this is dropped.
struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// The sockets that a configuration needs, bound but not yet in use.
pub struct Wanted(Vec<(Name, Arc<Bound>, Role)>);

impl Wanted {
    pub fn describe(&self) -> Vec<(String, Option<String>)> {
        self.0
            .iter()
            .map(|(_, bound, role)| (bound.address.to_string(), role.door.tenant.clone()))
            .collect()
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
    pub fn new(runtime: Handle) -> Self {
        Self {
            runtime,
            shared: None,
            workers: Arc::new([]),
            sockets: HashMap::new(),
        }
    }

    /// `may_do_without` is asked about a tenant's address that cannot be bound.
    pub fn bind(
        &self,
        config: &Config,
        tls: Option<&Credentials>,
        may_do_without: impl Fn(&str, &Endpoint) -> bool,
    ) -> Result<Wanted> {
        let own = config
            .tenants
            .iter()
            .flat_map(|(name, tenant)| tenant.listen.iter().map(move |e| (e, Some(name.clone()))));
        let mut wanted = Vec::new();
        for (endpoint, tenant) in config
            .listen
            .iter()
            .map(|endpoint| (endpoint, None))
            .chain(own)
        {
            let name = (
                endpoint.address.clone(),
                tenant
                    .clone()
                    .filter(|_| endpoint.address.port() == Some(0)),
            );
            let key = tenant
                .as_ref()
                .map_or("listen".into(), |tenant| format!("tenants.{tenant}.listen"));
            let bound = match self.sockets.get(&name) {
                Some((bound, _)) => Ok(bound.clone()),
                None => bind(&endpoint.address, config.fixed.socket_mode)
                    .with_context(|| format!("{key}: cannot listen on {}", endpoint.address)),
            };
            let bound = match bound {
                Err(error)
                    if tenant
                        .as_ref()
                        .is_some_and(|tenant| may_do_without(tenant, endpoint)) =>
                {
                    tracing::warn!(
                        tenant,
                        reason = format!("{error:#}"),
                        "going on without a tenant's listener"
                    );
                    continue;
                }
                other => other?,
            };
            let tls = tls.filter(|_| !endpoint.plain);
            let door = Arc::new(Door::new(
                bound.label.clone(),
                tenant,
                tls.map(|tls| tls.trust),
            ));
            wanted.push((
                name,
                bound,
                Role {
                    door,
                    tls: tls.map(|tls| tls.for_clients.clone()),
                },
            ));
        }
        Ok(Wanted(wanted))
    }

    /// Closes every other socket, and each door whose terms have changed.
    pub fn adopt(&mut self, wanted: Wanted, shared: &Arc<Shared>) {
        let mut old = std::mem::take(&mut self.sockets);
        for (name, bound, mut role) in wanted.0 {
            match bound.role.load_full() {
                Some(before) if before.door.has_terms_of(&role.door) => {
                    role.door = before.door.clone()
                }
                Some(before) => before.door.close(),
                None => {}
            }
            bound.role.store(Some(Arc::new(role)));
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
        self.sockets
            .drain()
            .map(|(_, socket)| socket)
            .for_each(stop);
    }

    fn start_accepting(&mut self) {
        let Some(shared) = self.shared.as_ref().filter(|_| !self.workers.is_empty()) else {
            return;
        };
        for (bound, task) in self.sockets.values_mut().filter(|(_, task)| task.is_none()) {
            let tenant = bound
                .role
                .load_full()
                .and_then(|role| role.door.tenant.clone());
            tracing::info!(address = %bound.address, tenant, "listening");
            *task = Some(
                self.runtime
                    .spawn(accept(shared.clone(), bound.clone(), self.workers.clone()))
                    .abort_handle(),
            );
        }
    }
}

fn stop((bound, task): (Arc<Bound>, Option<AbortHandle>)) {
    bound.role.load_full().inspect(|role| role.door.close());
    drop(bound.file.lock().take());
    // This frees the port at once, although the task that shares the socket ends a little later.
    let _ = bound.socket.shutdown(std::net::Shutdown::Both);
    task.inspect(AbortHandle::abort);
}

fn bind(address: &Address, socket_mode: u32) -> Result<Arc<Bound>> {
    let mut file = None;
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
            file = Some(SocketFile(path.clone()));
            // Nobody can connect before `listen`, so the mode is in force for the first.
            fs::set_permissions(path, fs::Permissions::from_mode(socket_mode))?;
            (socket, address.clone())
        }
    };
    socket.listen(BACKLOG)?;
    socket.set_nonblocking(true)?;
    let label = if address.port().is_some() {
        format!("tcp:{address}")
    } else {
        address.to_string()
    };
    Ok(Arc::new(Bound {
        file: Mutex::new(file),
        socket,
        address,
        label: label.into(),
        role: ArcSwapOption::empty(),
    }))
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
            Self::Tcp(listener) => listener
                .accept()
                .await
                .and_then(|(stream, from)| Ok((stream.into_std()?.into(), Some(from)))),
            Self::Unix(listener) => listener
                .accept()
                .await
                .and_then(|(stream, _)| Ok((stream.into_std()?.into(), None))),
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
    let Some(role) = bound.role.load_full() else {
        return Ok(());
    };
    let live = shared.live();
    let scope = role
        .door
        .tenant
        .as_ref()
        .and_then(|tenant| live.scope(tenant))
        .unwrap_or(Scope::Shared);
    let peer = shared
        .peers
        .admit(live.config.max_connections, scope, |id| Peer {
            id,
            address: from.map_or("unix".into(), |from| format!("tcp:{from}")),
            ip: from.map(|from| from.ip()),
            door: role.door.clone(),
            opened: shared.now(),
            active_second: AtomicU32::new(0),
            held_bytes: AtomicUsize::new(0),
            progressed: AtomicU64::new(0),
            dying_bytes: AtomicUsize::new(0),
            backlog: AtomicU8::new(0),
            task: OnceLock::new(),
        });
    let Some(peer) = peer else {
        return socket.write_all(TOO_MANY);
    };
    let mut link = Link {
        shared: shared.clone(),
        peer: peer.clone(),
        admission: None,
    };
    // Here, so that the next connection cannot take this one for a stranger.
    let welcome = link.welcome(&live);
    let tls = role.tls.clone();
    let worker = &workers[NEXT_WORKER.fetch_add(1, Relaxed) % workers.len()];
    let task = if from.is_some() {
        socket.set_tcp_nodelay(true)?;
        socket.set_keepalive(true)?;
        worker.spawn(async move {
            converse(
                tokio::net::TcpStream::from_std(socket.into())?,
                link,
                welcome,
                tls,
            )
            .await
        })
    } else {
        worker.spawn(async move {
            connection::serve(
                tokio::net::UnixStream::from_std(socket.into())?,
                link,
                welcome,
            )
            .await
        })
    };
    let _ = peer.task.set(task.abort_handle());
    Ok(())
}

async fn converse<S: AsyncRead + AsyncWrite + Unpin>(
    stream: S,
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
        connection::serve(
            tokio_rustls::TlsAcceptor::from(tls)
                .accept_with(stream, limit_buffer)
                .await?,
            link,
            welcome,
        )
        .await
    })
    .await
}
