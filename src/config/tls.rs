//! The `[tls]` section. It only names the files; the server reads them.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};

use super::sources::Sources;
use crate::input::section::{Section, choice};

#[derive(Clone, Debug, PartialEq)]
pub struct Tls {
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// What clients' certificates are checked against.
    pub client_ca: Option<PathBuf>,
    /// Has a meaning only with `client_ca`.
    pub require_client_certificate: bool,
    pub only_tls13: bool,
}

impl Tls {
    /// `None` if the section names no file.
    pub(super) fn parse(mut tls: Section, sources: &Sources) -> Result<Option<Self>> {
        let path = |value| sources.path(value);
        let certificate = tls.take("certificate", path)?;
        let key = tls.take("key", path)?;
        let client_ca = tls.take("client_ca", path)?;
        let require_client_certificate = tls.take(
            "client_certificate",
            choice(&[("required", true), ("optional", false)]),
        )?;
        let only_tls13 = tls.take("min_version", choice(&[("1.2", false), ("1.3", true)]))?;
        tls.finish()?;

        ensure!(
            require_client_certificate.is_none() || client_ca.is_some(),
            "tls.client_certificate: there is no tls.client_ca to check it against"
        );
        match (certificate, key) {
            (Some(certificate), Some(key)) => Ok(Some(Self {
                certificate,
                key,
                client_ca,
                require_client_certificate: require_client_certificate.unwrap_or(true),
                only_tls13: only_tls13.unwrap_or(false),
            })),
            (None, None) if client_ca.is_none() => Ok(None),
            _ => bail!("tls: both tls.certificate and tls.key are needed"),
        }
    }
}
