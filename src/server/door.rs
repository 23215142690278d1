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
