//! What a connection remembers from one batch of requests to the next.

use std::collections::BTreeMap;
use std::time::Duration;

use tenure_engine::cache::Scope;
use tenure_engine::cache::audience::Subscription;
use tenure_engine::time::Now;

use super::terms::Terms;

pub struct ConnectionState {
    /// The tenants that it can reach. `None` while it has to log in.
    pub scope: Option<Scope>,
    pub terms: Terms,
    /// On an open listener, a text login can be told from a write only as the first command.
    pub first_command: bool,
    /// What is left of a value that was refused without being read.
    pub bytes_to_skip: usize,
    /// The bytes of an unfinished line that are known to hold no newline. A long line that comes
    /// in many pieces is thus searched only once.
    pub scanned_bytes: usize,
    /// Where the next key of a paused multi-key read starts, in its list of keys. Otherwise 0.
    pub resume_at: usize,
    /// Of a paused command that walks all items.
    pub listing: Option<Listing>,
    /// Once it has this, the connection takes no more commands.
    pub watch: Option<Box<Watch>>,
    /// While its tenant is over its rate limits.
    pub turn: Option<Turn>,
    /// Whether the client has asked for the connection to end.
    pub has_quit: bool,
}

pub struct Turn {
    pub begins: Now,
    /// Of the tenant's limits.
    pub used: Duration,
}

pub struct Watch {
    pub subscription: Subscription,
    /// How many events it has had, or lost.
    pub events: u64,
}

impl ConnectionState {
    pub fn new(scope: Option<Scope>, terms: Terms) -> Self {
        Self {
            scope,
            terms,
            first_command: true,
            bytes_to_skip: 0,
            scanned_bytes: 0,
            resume_at: 0,
            listing: None,
            watch: None,
            turn: None,
            has_quit: false,
        }
    }
}

/// How far a walk over all items has got, and what it has found.
#[derive(Default)]
pub struct Listing {
    /// Of the index.
    pub next_slice: usize,
    /// Of all tenants.
    pub items_seen: usize,
    pub longest_idle_seconds: u64,
    /// Of those that the connection can reach: all, and those large enough for flash.
    pub items_reached: u64,
    pub items_fit_for_flash: u64,
    /// Counted only for a listing that can have a limit.
    pub keys_listed: u32,
    /// The number of items of each size, rounded up.
    pub sizes: BTreeMap<u64, u64>,
}
