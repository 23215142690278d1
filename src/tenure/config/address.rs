//! The addresses that the server listens on.

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use toml::Value;

use crate::input::section::choice;

/// memcached's.
pub const DEFAULT_PORT: u16 = 11211;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint {
    pub address: Address,
    pub security: Security,
    /// `None` leaves it to the server's `protocol`.
    pub protocol: Option<Option<Protocol>>,
}

/// What a listener asks of its clients, if the server has a certificate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Security {
    /// What the `[tls]` section says.
    #[default]
    Usual,
    Plain,
    /// TLS, and no client certificate.
    Basic,
    /// TLS, and a client certificate.
    Mutual,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Protocol {
    Text,
    Binary,
}

impl Protocol {
    /// `None` is either. The names are memcached's.
    pub fn parse(value: Value) -> Result<Option<Self>> {
        choice(&[
            ("auto", None),
            ("negotiating", None),
            ("ascii", Some(Self::Text)),
            ("text", Some(Self::Text)),
            ("binary", Some(Self::Binary)),
        ])(value)
    }
}

impl Endpoint {
    pub fn tcp(address: SocketAddr) -> Self {
        Self::new(Address::Tcp(address))
    }

    pub fn new(address: Address) -> Self {
        let security = match address {
            Address::Tcp(_) => Security::Usual,
            Address::Unix(_) => Security::Plain,
        };
        Self {
            address,
            security,
            protocol: None,
        }
    }

    /// Applies the `options` that [`split_options`] has found.
    pub fn with_options(mut self, options: &str) -> Result<Self> {
        for option in options.split(':') {
            match option {
                "notls" => self.security = Security::Plain,
                "btls" => self.security = Security::Basic,
                "mtls" => self.security = Security::Mutual,
                _ => {}
            }
            if let Some(name) = option.strip_prefix("proto[") {
                let name = name.trim_end_matches(']');
                ensure!(
                    name != "proxy",
                    "there is no built-in proxy; remove {option}"
                );
                self.protocol = Some(Protocol::parse(name.into())?);
            }
        }
        Ok(self)
    }
}

/// Cuts off the options that memcached allows before an address, each with its colon:
/// `notls:proto[ascii]:tag[tools]:HOST:PORT`. A tag is only for its proxy, and means nothing here.
pub fn split_options(text: &str) -> (&str, &str) {
    let is_option = |word: &str| {
        let is_tag = word.starts_with("tag[") || (word.starts_with("tag_") && word.ends_with('_'));
        matches!(word, "notls" | "btls" | "mtls") || word.starts_with("proto[") || is_tag
    };
    let mut address = text;
    while let Some((word, rest)) = address.split_once(':')
        && is_option(word)
    {
        address = rest;
    }
    text.split_at(text.len() - address.len())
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
