//! The `[tls]` section. It only names the files; the server reads them.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use rustls::CipherSuite;

use super::address::Security;
use super::sources::Sources;
use crate::input::section::{Section, choice, list};

/// The cipher suites of TLS 1.2 that there are, by OpenSSL's names.
#[rustfmt::skip]
pub const CIPHERS: [(&str, CipherSuite); 6] = [
    ("ECDHE-ECDSA-AES128-GCM-SHA256", CipherSuite::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256),
    ("ECDHE-ECDSA-AES256-GCM-SHA384", CipherSuite::TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384),
    ("ECDHE-ECDSA-CHACHA20-POLY1305", CipherSuite::TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256),
    ("ECDHE-RSA-AES128-GCM-SHA256", CipherSuite::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256),
    ("ECDHE-RSA-AES256-GCM-SHA384", CipherSuite::TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384),
    ("ECDHE-RSA-CHACHA20-POLY1305", CipherSuite::TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256),
];

#[derive(Clone, Debug, PartialEq)]
pub struct Tls {
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// What clients' certificates are checked against.
    pub client_ca: Option<PathBuf>,
    /// Is `Never` without `client_ca`.
    pub client_certificate: ClientCertificate,
    pub only_tls13: bool,
    /// Of TLS 1.2. `None` allows all.
    pub ciphers: Option<Vec<CipherSuite>>,
}

/// Whether a client is asked for a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Hash)]
pub enum ClientCertificate {
    Never,
    Optional,
    Required,
}

impl Tls {
    /// `None` if the section names no file.
    pub(super) fn parse(mut tls: Section, sources: &Sources) -> Result<Option<Self>> {
        let path = |value| sources.path(value);
        let certificate = tls.take("certificate", path)?;
        let key = tls.take("key", path)?;
        let client_ca = tls.take("client_ca", path)?;
        let needs = [
            ("required", ClientCertificate::Required),
            ("optional", ClientCertificate::Optional),
            ("never", ClientCertificate::Never),
        ];
        let client_certificate = tls.take("client_certificate", choice(&needs))?;
        let only_tls13 = tls.take("min_version", choice(&[("1.2", false), ("1.3", true)]))?;
        let ciphers = tls.take("ciphers", |value| list(value, choice(&CIPHERS)))?;
        tls.finish()?;

        let client_certificate = client_certificate.unwrap_or(match client_ca {
            Some(_) => ClientCertificate::Required,
            None => ClientCertificate::Never,
        });
        ensure!(
            client_certificate == ClientCertificate::Never || client_ca.is_some(),
            "tls.client_certificate: there is no tls.client_ca to check it against"
        );
        match (certificate, key) {
            (Some(certificate), Some(key)) => Ok(Some(Self {
                certificate,
                key,
                client_ca,
                client_certificate,
                only_tls13: only_tls13.unwrap_or(false),
                ciphers,
            })),
            (None, None) if client_ca.is_none() => Ok(None),
            _ => bail!("tls: both tls.certificate and tls.key are needed"),
        }
    }
}

impl Security {
    /// What the `[tls]` section lacks for a listener of this kind, if anything.
    pub fn lack_in(self, tls: Option<&Tls>) -> Option<&'static str> {
        match (self, tls) {
            (Self::Basic | Self::Mutual, None) => {
                Some("btls: and mtls: need a certificate, from [tls] or -Z")
            }
            (Self::Mutual, Some(tls)) if tls.client_ca.is_none() => {
                Some("mtls: needs tls.client_ca or -o ssl_ca_cert, to check clients against")
            }
            _ => None,
        }
    }
}
