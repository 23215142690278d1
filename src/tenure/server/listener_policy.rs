//! The terms on which a listener lets connections in. When they change, those connections end.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use super::tls::Trust;
use crate::config::Protocol;

/// A number for a listener or a connection that no other has. Later ones are higher.
pub fn new_socket_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, SeqCst)
}

#[derive(Default)]
pub struct ListenerPolicy {
    /// Its listener's.
    pub id: u64,
    /// The listener's address, as `stats conns` shows it.
    pub label: Arc<str>,
    /// `None` for the shared listener.
    pub tenant: Option<String>,
    /// `None` without TLS.
    pub trust: Option<Trust>,
    /// `None` leaves it to each client.
    pub protocol: Option<Protocol>,
    /// A change sets it before it waits for the batches under way, and each batch loads it once it
    /// has begun. With `SeqCst` on both sides, a batch sees it set or is waited for.
    pub(super) is_closed: AtomicBool,
}

impl ListenerPolicy {
    /// The number at the end of the label.
    pub fn port(&self) -> Option<u16> {
        self.label.rsplit(':').next()?.parse().ok()
    }

    pub fn has_terms_of(&self, other: &Self) -> bool {
        self.tenant == other.tenant && self.trust == other.trust && self.protocol == other.protocol
    }

    #[inline]
    pub fn is_open(&self) -> bool {
        !self.is_closed.load(SeqCst)
    }

    pub fn close(&self) {
        self.is_closed.store(true, SeqCst);
    }
}
