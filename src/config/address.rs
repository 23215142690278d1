//! Where to listen.

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use toml::Value;

use super::Sources;
use crate::input::section::{list, string};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint {
    pub address: Address,
    /// Without TLS even if the server has a certificate: a Unix socket, or an address written `notls:HOST:PORT`.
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

    /// Port 0 asks the system for a free port, and so clashes with nothing.
    pub fn clashes_with(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Tcp(a), Self::Tcp(b)) => {
                let overlap = a.ip() == b.ip()
                    || a.is_ipv4() == b.is_ipv4()
                        && (a.ip().is_unspecified() || b.ip().is_unspecified());
                a.port() == b.port() && a.port() != 0 && overlap
            }
            _ => self == other,
        }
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

/// `HOST:PORT`, or a port alone for loopback. A name may stand for several addresses, but never for none.
pub fn resolve(text: &str) -> Result<Vec<SocketAddr>> {
    let text = text.trim();
    let full = if text.parse::<u16>().is_ok() {
        format!("127.0.0.1:{text}")
    } else {
        text.into()
    };
    let found = full.to_socket_addrs().with_context(|| {
        format!("{text:?} is not an address such as 127.0.0.1:11211 or [::1]:11211")
    });
    let mut addresses: Vec<SocketAddr> = found?.collect();
    addresses.sort();
    addresses.dedup();
    ensure!(!addresses.is_empty(), "{text:?} has no address");
    Ok(addresses)
}

pub fn endpoints(value: Value, sources: &mut Sources) -> Result<Vec<Endpoint>> {
    let mut endpoints = Vec::new();
    for text in list(value, string)? {
        let text = text.trim();
        if let Some(path) = text
            .strip_prefix("unix:")
            .or(text.starts_with(['/', '.']).then_some(text))
        {
            endpoints.push(Endpoint {
                address: Address::Unix(sources.path(path.into())?),
                plain: true,
            });
        } else {
            let (text, plain) = text
                .strip_prefix("notls:")
                .map_or((text, false), |rest| (rest, true));
            endpoints.extend(sources.resolve(text)?.into_iter().map(|address| Endpoint {
                address: Address::Tcp(address),
                plain,
            }));
        }
    }
    Ok(endpoints)
}
