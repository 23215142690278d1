//! The terms on which a listener lets connections in. When they change, those connections end.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::tls::Trust;

pub struct Door {
    /// The listener's address, as `stats conns` shows it.
    pub label: Arc<str>,
    /// `None` for the shared listener.
    pub tenant: Option<String>,
    /// `None` without TLS.
    pub trust: Option<Trust>,
    /// A change clears it before it waits for the batches under way, and each batch loads it once
    /// it has begun. With `SeqCst` on both sides, a batch sees it cleared or is waited for.
    open: AtomicBool,
}

impl Door {
    pub fn new(label: Arc<str>, tenant: Option<String>, trust: Option<Trust>) -> Self {
        Self {
            label,
            tenant,
            trust,
            open: AtomicBool::new(true),
        }
    }

    /// The number at the end of the label.
    pub fn port(&self) -> Option<u16> {
        self.label.rsplit(':').next()?.parse().ok()
    }

    pub fn has_terms_of(&self, other: &Self) -> bool {
        self.tenant == other.tenant && self.trust == other.trust
    }

    #[inline]
    pub fn is_open(&self) -> bool {
        self.open.load(SeqCst)
    }

    pub fn close(&self) {
        self.open.store(false, SeqCst);
    }
}
