//! Counts failed TLS handshakes, and says in the log why clients' certificates are refused.

use std::io;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use rustls::{CertificateError, Error};
use tenure_engine::time::Now;

use super::peer::Peer;

/// Anyone can make a handshake fail, so there is a warning only this often.
const SECONDS_BETWEEN_WARNINGS: u32 = 10;
/// How the verifier, whose errors rustls does not export, names a certificate of version 1.
const OLD_VERSION: &str = "UnsupportedCertVersion";

/// Every worker writes these. They publish no other data.
#[derive(Default)]
pub struct HandshakeFailures {
    count: AtomicU64,
    warned_second: AtomicU32,
}

impl HandshakeFailures {
    pub fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }

    pub fn note(&self, peer: &Peer, error: &io::Error, now: Now) {
        self.count.fetch_add(1, Relaxed);
        let peer = &peer.address;
        // One that only hangs up, as a port check does, is no news.
        let Some(error) = error
            .get_ref()
            .and_then(|inner| inner.downcast_ref::<Error>())
        else {
            return;
        };
        let reason = explain(error);
        let is_about_certificate = matches!(
            error,
            Error::InvalidCertificate(_) | Error::NoCertificatesPresented
        );
        if is_about_certificate && self.may_warn(now.second()) {
            tracing::warn!(peer, reason, "a TLS handshake has failed");
        } else {
            tracing::debug!(peer, reason, "a TLS handshake has failed");
        }
    }

    fn may_warn(&self, second: u32) -> bool {
        let renew = |warned| (second >= warned + SECONDS_BETWEEN_WARNINGS).then_some(second);
        self.warned_second
            .fetch_update(Relaxed, Relaxed, renew)
            .is_ok()
    }
}

fn explain(error: &Error) -> String {
    match error {
        Error::InvalidCertificate(CertificateError::Other(cause))
            if cause.to_string().contains(OLD_VERSION) =>
        {
            "the client's certificate is of X.509 version 1, which cannot be checked safely; issue \
             it again as version 3, by giving `openssl x509 -req` an -extfile with \
             extendedKeyUsage=clientAuth"
                .into()
        }
        other => other.to_string(),
    }
}
