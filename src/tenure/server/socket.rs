//! One listening socket, TCP or Unix. It stays bound while changes give it one role after another.

use std::fs;
use std::net::{Shutdown, SocketAddr};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, bail};
use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use socket2::{Domain, SockAddr, Socket, Type};

use super::listener_policy::{ListenerPolicy, new_socket_id};
use crate::config::{Address, Fixed};

/// What a socket does with the connections that it accepts.
pub struct Role {
    pub listener_policy: Arc<ListenerPolicy>,
    /// It is no part of the listener policy, so that a new certificate closes no connection.
    pub tls: Option<Arc<rustls::ServerConfig>>,
}

pub struct Bound {
    /// First, so that the file goes while the socket still keeps other servers from its path.
    file: Mutex<Option<SocketFile>>,
    pub socket: Socket,
    pub id: u64,
    /// With the real port, where port 0 was asked for.
    pub address: Address,
    /// The address as `stats conns` shows it.
    pub label: Arc<str>,
    /// `None` until it has been adopted. The control plane writes it, and the accepting task reads.
    role: ArcSwapOption<Role>,
}

/// A Unix socket's path, which is removed when this is dropped.
struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

impl Bound {
    /// It may share its port with the sockets in `going`, as when `0.0.0.0` takes over from
    /// `127.0.0.1`. They must stay open until the change is certain.
    pub fn bind(address: &Address, fixed: &Fixed, going: &[&Self]) -> Result<Self> {
        let share_port = |is_shared: bool| {
            let mut sockets = going.iter().map(|old| &old.socket);
            sockets.try_for_each(|socket| socket.set_reuse_port(is_shared))
        };
        share_port(true)?;
        let bound = Self::listen(address, fixed, !going.is_empty());
        share_port(false)?;
        bound
    }

    /// Over a socket that the last binary has bound. A Unix socket's file is left alone until it is
    /// [claimed](Self::claim_file), in case that binary has to go on.
    pub fn inherit(socket: Socket, configured: &Address) -> Result<Self> {
        let address = socket
            .local_addr()?
            .as_socket()
            .map_or(configured.clone(), Address::Tcp);
        Ok(Self::new(socket, address, None))
    }

    pub fn claim_file(&self) {
        if let Address::Unix(path) = &self.address {
            self.file
                .lock()
                .get_or_insert_with(|| SocketFile(path.clone()));
        }
    }

    /// Leaves a Unix socket's file to the next binary.
    pub fn disown_file(&self) {
        std::mem::forget(self.file.lock().take());
    }

    fn listen(address: &Address, fixed: &Fixed, shares_port: bool) -> Result<Self> {
        let bound = match address {
            Address::Tcp(address) => Self::bind_tcp(*address, shares_port)?,
            Address::Unix(path) => {
                let bound = Self::bind_unix(path)?;
                // Nobody can connect before `listen`, so the mode is in force for the first.
                fs::set_permissions(path, fs::Permissions::from_mode(fixed.socket_mode))?;
                bound
            }
        };
        bound.socket.listen(fixed.backlog)?;
        if shares_port {
            bound.socket.set_reuse_port(false)?;
        }
        bound.socket.set_nonblocking(true)?;
        Ok(bound)
    }

    fn bind_tcp(address: SocketAddr, shares_port: bool) -> Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.set_reuse_port(shares_port)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.bind(&address.into())?;
        let actual = socket.local_addr()?.as_socket().unwrap_or(address);
        Ok(Self::new(socket, Address::Tcp(actual), None))
    }

    fn bind_unix(path: &Path) -> Result<Self> {
        remove_stale_socket_file(path)?;
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.bind(&SockAddr::unix(path)?)?;
        let file = SocketFile(path.into());
        Ok(Self::new(socket, Address::Unix(path.into()), Some(file)))
    }

    fn new(socket: Socket, address: Address, file: Option<SocketFile>) -> Self {
        let label = if address.port().is_some() {
            format!("tcp:{address}")
        } else {
            address.to_string()
        };
        Self {
            file: Mutex::new(file),
            socket,
            id: new_socket_id(),
            address,
            label: label.into(),
            role: ArcSwapOption::empty(),
        }
    }

    pub fn role(&self) -> Option<Arc<Role>> {
        self.role.load_full()
    }

    /// If the terms are as before, the old listener policy stays, and so do the connections that it
    /// let in.
    pub fn take_role(&self, mut role: Role) {
        if let Some(before) = self.role() {
            if before.listener_policy.has_terms_of(&role.listener_policy) {
                role.listener_policy = before.listener_policy.clone();
            } else {
                before.listener_policy.close();
            }
        }
        self.role.store(Some(Arc::new(role)));
    }

    /// Revokes its connections, and gives up its address.
    pub fn close(&self) {
        if let Some(role) = self.role() {
            role.listener_policy.close();
        }
        drop(self.file.lock().take());
        // This frees the port at once, though the task that shares the socket ends a little later.
        // A Unix socket is spared: it would seem ready for good and accept nothing, so that task
        // would spin and never end.
        if matches!(self.address, Address::Tcp(_)) {
            let _ = self.socket.shutdown(Shutdown::Both);
        }
    }
}

/// A server that was killed leaves its file behind.
fn remove_stale_socket_file(path: &Path) -> Result<()> {
    if fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket()) {
        if UnixStream::connect(path).is_ok() {
            bail!("another server is listening there");
        }
        fs::remove_file(path)?;
    }
    Ok(())
}
