//! The addresses that the server listens on.

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

/// memcached's.
pub const DEFAULT_PORT: u16 = 11211;
/// Before an address, this keeps TLS off it.
pub const NO_TLS: &str = "notls:";

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint {
    pub address: Address,
    /// Without TLS even if the server has a certificate: a Unix socket, or an address written
    /// `notls:HOST:PORT`.
    pub plain: bool,
}

impl Endpoint {
    pub fn tcp(address: SocketAddr) -> Self {
        Self {
            address: Address::Tcp(address),
            plain: false,
        }
    }
}

impl Address {
    pub fn port(&self) -> Option<u16> {
        match self {
            Self::Tcp(address) => Some(address.port()),
            Self::Unix(_) => None,
        }
    }

    /// Whether the two could not both be bound.
    pub fn clashes_with(&self, other: &Self) -> bool {
        let (Self::Tcp(a), Self::Tcp(b)) = (self, other) else {
            return self == other;
        };
        // Port 0 asks the system for a free port, and so clashes with nothing.
        if a.port() != b.port() || a.port() == 0 {
            return false;
        }
        // `0.0.0.0` and `[::]` each stand for every address of their family.
        let has_wildcard = a.ip().is_unspecified() || b.ip().is_unspecified();
        a.ip() == b.ip() || (has_wildcard && a.is_ipv4() == b.is_ipv4())
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(formatter),
            Self::Unix(path) => write!(formatter, "unix:{}", path.display()),
        }
    }
}

/// Looks up `HOST:PORT`, or a port alone for loopback. A name may stand for several addresses, but
/// never for none.
pub fn resolve(text: &str) -> Result<Vec<SocketAddr>> {
    let text = text.trim();
    let host_and_port = if text.parse::<u16>().is_ok() {
        format!("127.0.0.1:{text}")
    } else {
        text.into()
    };
    let found = host_and_port.to_socket_addrs().with_context(|| {
        format!("{text:?} is not an address such as 127.0.0.1:11211 or [::1]:11211")
    })?;
    let mut addresses: Vec<SocketAddr> = found.collect();
    addresses.sort();
    addresses.dedup();
    ensure!(!addresses.is_empty(), "{text:?} has no address");
    Ok(addresses)
}

/// The path of a Unix socket, if `text` is `unix:PATH` or starts as a path does.
pub fn unix_path(text: &str) -> Option<&str> {
    if text.starts_with(['/', '.']) {
        return Some(text);
    }
    text.strip_prefix("unix:")
}
