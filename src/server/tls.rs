//! Certificates and keys, from PEM files.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer};

use crate::config::Tls;
use crate::input::text;

pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text::read(path)?.as_bytes()).collect();
    let found = found.with_context(|| format!("{} is not a PEM file", path.display()))?;
    ensure!(!found.is_empty(), "{} holds no PEM certificate", path.display());
    Ok(found)
}

/// The admin listener asks for no client certificate: it has tokens, and browsers to serve.
pub fn load(tls: &Tls, check_clients: bool) -> Result<Arc<ServerConfig>> {
    let chain = certificates(&tls.certificate).context("tls.certificate")?;
    // The parser's own message could quote the key.
    let key = PrivateKeyDer::from_pem_slice(text::read(&tls.key).context("tls.key")?.as_bytes()).ok();
    let key = key.with_context(|| format!("tls.key: {} holds no unencrypted PEM private key", tls.key.display()))?;
    let versions = if tls.only_tls13 { &[&rustls::version::TLS13] } else { rustls::ALL_VERSIONS };
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let builder = ServerConfig::builder_with_provider(provider.clone()).with_protocol_versions(versions)?;
    let builder = match tls.client_ca.as_ref().filter(|_| check_clients) {
        None => builder.with_no_client_auth(),
        Some(path) => {
            let mut roots = RootCertStore::empty();
            let added = certificates(path).and_then(|all| Ok(all.into_iter().try_for_each(|root| roots.add(root))?));
            added.context("tls.client_ca")?;
            let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider);
            let verifier = if tls.require_client_certificate { verifier } else { verifier.allow_unauthenticated() };
            builder.with_client_cert_verifier(verifier.build().context("tls.client_ca")?)
        }
    };
    Ok(Arc::new(builder.with_single_cert(chain, key).context("tls.key does not go with tls.certificate")?))
}
