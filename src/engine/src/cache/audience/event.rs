//! What a watcher can hear of.

use std::net::SocketAddr;

use smallvec::SmallVec;

use crate::time::Now;

pub struct Event {
    pub happening: Happening,
    /// Empty for a connection's coming and going.
    pub key: SmallVec<[u8; 64]>,
    pub connection: u64,
    pub at: Now,
}

/// Sizes are those of values.
#[derive(Clone, Copy)]
pub enum Happening {
    /// As in memcached, a change looks its key up too.
    LookedUp {
        found: Lookup,
        size: u32,
        is_read: bool,
    },
    Stored {
        command: &'static str,
        status: StoreStatus,
        /// 0 for no expiry.
        ttl_seconds: u32,
        size: u32,
    },
    /// `removed_size` is `None` if it left an item there, or found none.
    Deleted {
        command: &'static str,
        removed_size: Option<u32>,
    },
    Evicted {
        was_read: bool,
        ttl_seconds: Option<u32>,
        idle_seconds: u32,
        size: u32,
    },
    /// The address is `None` on a Unix socket.
    Connected(Option<SocketAddr>),
    Disconnected(Option<SocketAddr>, Departure),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lookup {
    Found,
    NotFound,
    Expired,
    Flushed,
}

#[derive(Clone, Copy)]
pub enum StoreStatus {
    Stored,
    NotStored,
    Exists,
    NotFound,
    TooLarge,
    NoMemory,
}

/// Why a connection has ended.
#[derive(Clone, Copy)]
pub enum Departure {
    Normal,
    Error,
    IdleTimeout,
}

/// A kind of event that a watcher can ask for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Topic {
    Fetchers,
    Mutations,
    Deletions,
    Evictions,
    Connections,
}

impl Happening {
    /// `None` if it is only for `stats detail`.
    pub fn topic(self) -> Option<Topic> {
        match self {
            Self::LookedUp { .. } => Some(Topic::Fetchers),
            Self::Stored { .. } => Some(Topic::Mutations),
            Self::Deleted { removed_size, .. } => removed_size.map(|_| Topic::Deletions),
            Self::Evicted { .. } => Some(Topic::Evictions),
            Self::Connected(_) | Self::Disconnected(..) => Some(Topic::Connections),
        }
    }
}
