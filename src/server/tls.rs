//! Certificates and keys, from PEM files.

use std::hash::{DefaultHasher, Hash, Hasher};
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
    let found: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(text::read(path)?.as_bytes()).collect();
    let found = found.with_context(|| format!("{} is not a PEM file", path.display()))?;
    ensure!(
        !found.is_empty(),
        "{} holds no PEM certificate",
        path.display()
    );
    Ok(found)
}

/// A digest of what a client must show. The server's own certificate is no part of it, so renewing that ends nothing.
#[derive(Clone, Copy, PartialEq)]
pub struct Trust(u64);

/// What the `[tls]` section's files held when they were read.
#[derive(Clone)]
pub struct Credentials {
    pub files: Tls,
    pub trust: Trust,
    pub for_clients: Arc<ServerConfig>,
    /// It asks for no client certificate: the admin listener has tokens, and browsers to serve.
    pub for_admin: Arc<ServerConfig>,
}

impl Credentials {
    pub fn read(files: &Tls) -> Result<Self> {
        let authorities = files
            .client_ca
            .as_deref()
            .map(certificates)
            .transpose()
            .context("tls.client_ca")?;
        let mut trust = DefaultHasher::new();
        (
            &authorities,
            files.require_client_certificate,
            files.only_tls13,
        )
            .hash(&mut trust);
        Ok(Self {
            files: files.clone(),
            trust: Trust(trust.finish()),
            for_clients: load(files, authorities)?,
            for_admin: load(files, None)?,
        })
    }
}

fn load(tls: &Tls, authorities: Option<Vec<CertificateDer<'static>>>) -> Result<Arc<ServerConfig>> {
    let chain = certificates(&tls.certificate).context("tls.certificate")?;
    // The parser's own message could quote the key.
    let key =
        PrivateKeyDer::from_pem_slice(text::read(&tls.key).context("tls.key")?.as_bytes()).ok();
    let key = key.with_context(|| {
        format!(
            "tls.key: {} holds no unencrypted PEM private key",
            tls.key.display()
        )
    })?;
    let versions = if tls.only_tls13 {
        &[&rustls::version::TLS13]
    } else {
        rustls::ALL_VERSIONS
    };
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let builder =
        ServerConfig::builder_with_provider(provider.clone()).with_protocol_versions(versions)?;
    let builder = match authorities {
        None => builder.with_no_client_auth(),
        Some(authorities) => {
            let mut roots = RootCertStore::empty();
            authorities
                .into_iter()
                .try_for_each(|root| roots.add(root))
                .context("tls.client_ca")?;
            let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider);
            let verifier = if tls.require_client_certificate {
                verifier
            } else {
                verifier.allow_unauthenticated()
            };
            builder.with_client_cert_verifier(verifier.build().context("tls.client_ca")?)
        }
    };
    Ok(Arc::new(
        builder
            .with_single_cert(chain, key)
            .context("tls.key does not go with tls.certificate")?,
    ))
}
