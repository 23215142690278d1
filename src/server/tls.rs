//! Certificates and keys, from PEM files.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rustls::crypto::CryptoProvider;
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{RootCertStore, ServerConfig};
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer};

use crate::config::Tls;
use crate::input::text;

pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let pem = text::read(path)?;
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    let found = found.with_context(|| format!("{} is not a PEM file", path.display()))?;
    ensure!(
        !found.is_empty(),
        "{} holds no PEM certificate",
        path.display()
    );
    Ok(found)
}

/// A digest of what a client must show. The server's own certificate is no part of it, so renewing
/// that ends no connection.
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
        let authorities = match &files.client_ca {
            Some(path) => Some(certificates(path).context("tls.client_ca")?),
            None => None,
        };
        let mut trust = DefaultHasher::new();
        authorities.hash(&mut trust);
        files.require_client_certificate.hash(&mut trust);
        files.only_tls13.hash(&mut trust);
        Ok(Self {
            files: files.clone(),
            trust: Trust(trust.finish()),
            for_clients: server_config(files, authorities)?,
            for_admin: server_config(files, None)?,
        })
    }
}

/// With `authorities`, clients are asked for a certificate that one of them has signed.
fn server_config(
    tls: &Tls,
    authorities: Option<Vec<CertificateDer<'static>>>,
) -> Result<Arc<ServerConfig>> {
    let chain = certificates(&tls.certificate).context("tls.certificate")?;
    let key = private_key(&tls.key)?;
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
            let verifier = client_verifier(tls, authorities, provider).context("tls.client_ca")?;
            builder.with_client_cert_verifier(verifier)
        }
    };
    let config = builder
        .with_single_cert(chain, key)
        .context("tls.key does not go with tls.certificate")?;
    Ok(Arc::new(config))
}

fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    let pem = text::read(path).context("tls.key")?;
    // The parser's own message could quote the key.
    let key = PrivateKeyDer::from_pem_slice(pem.as_bytes()).ok();
    key.with_context(|| {
        format!(
            "tls.key: {} holds no unencrypted PEM private key",
            path.display()
        )
    })
}

fn client_verifier(
    tls: &Tls,
    authorities: Vec<CertificateDer<'static>>,
    provider: Arc<CryptoProvider>,
) -> Result<Arc<dyn ClientCertVerifier>> {
    let mut roots = RootCertStore::empty();
    for authority in authorities {
        roots.add(authority)?;
    }
    let mut builder = WebPkiClientVerifier::builder_with_provider(roots.into(), provider);
    if !tls.require_client_certificate {
        builder = builder.allow_unauthenticated();
    }
    Ok(builder.build()?)
}
