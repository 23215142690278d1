//! Certificates and keys, from PEM files.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use rustls::crypto::CryptoProvider;
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{RootCertStore, ServerConfig};
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer};

use crate::config::{ClientCertificate, Security, Tls};
use crate::input::text;

/// No key is nearly as long as this.
const MAX_KEY_FILE_BYTES: usize = 1 << 20;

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

/// How one listener speaks TLS.
#[derive(Clone)]
pub struct Handshake {
    pub config: Arc<ServerConfig>,
    pub trust: Trust,
}

/// What the `[tls]` section's files held when they were read.
#[derive(Clone)]
pub struct Credentials {
    pub files: Tls,
    pub read_at: Instant,
    usual: Handshake,
    basic: Handshake,
    /// `None` without `client_ca`.
    mutual: Option<Handshake>,
}

impl Credentials {
    pub fn read(files: &Tls) -> Result<Self> {
        let parts = Parts::read(files)?;
        let mutual = match files.client_ca {
            Some(_) => Some(parts.handshake(ClientCertificate::Required)?),
            None => None,
        };
        Ok(Self {
            files: files.clone(),
            read_at: Instant::now(),
            usual: parts.handshake(files.client_certificate)?,
            basic: parts.handshake(ClientCertificate::Never)?,
            mutual,
        })
    }

    /// It asks for no client certificate: the admin listener has tokens, and browsers to serve.
    pub fn for_admin(&self) -> Arc<ServerConfig> {
        self.basic.config.clone()
    }
}

/// `None` for a listener without TLS. The configuration has made sure that nothing is lacking.
pub fn handshake_for(security: Security, credentials: Option<&Credentials>) -> Option<&Handshake> {
    let files = credentials.map(|credentials| &credentials.files);
    assert_eq!(security.lack_in(files), None);
    match security {
        Security::Plain => None,
        Security::Usual => Some(&credentials?.usual),
        Security::Basic => Some(&credentials?.basic),
        Security::Mutual => credentials?.mutual.as_ref(),
    }
}

/// What every kind of handshake is made from.
struct Parts {
    provider: Arc<CryptoProvider>,
    identity: Arc<SingleCertAndKey>,
    authorities: Vec<CertificateDer<'static>>,
    only_tls13: bool,
}

impl Parts {
    fn read(files: &Tls) -> Result<Self> {
        let authorities = match &files.client_ca {
            Some(path) => certificates(path).context("tls.client_ca")?,
            None => Vec::new(),
        };
        let mut provider = rustls::crypto::aws_lc_rs::default_provider();
        if let Some(allowed) = &files.ciphers {
            let suites = &mut provider.cipher_suites;
            suites.retain(|suite| suite.tls13().is_some() || allowed.contains(&suite.suite()));
        }
        Ok(Self {
            identity: Arc::new(identity(files, &provider)?.into()),
            provider: Arc::new(provider),
            authorities,
            only_tls13: files.only_tls13,
        })
    }

    fn handshake(&self, need: ClientCertificate) -> Result<Handshake> {
        let versions = if self.only_tls13 {
            &[&rustls::version::TLS13]
        } else {
            rustls::ALL_VERSIONS
        };
        let config = ServerConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(versions)?
            .with_client_cert_verifier(self.client_verifier(need).context("tls.client_ca")?)
            .with_cert_resolver(self.identity.clone());

        let mut trust = DefaultHasher::new();
        (need, self.only_tls13).hash(&mut trust);
        if need != ClientCertificate::Never {
            self.authorities.hash(&mut trust);
        }
        Ok(Handshake {
            config: Arc::new(config),
            trust: Trust(trust.finish()),
        })
    }

    fn client_verifier(&self, need: ClientCertificate) -> Result<Arc<dyn ClientCertVerifier>> {
        if need == ClientCertificate::Never {
            return Ok(WebPkiClientVerifier::no_client_auth());
        }
        let mut roots = RootCertStore::empty();
        for authority in &self.authorities {
            roots.add(authority.clone())?;
        }
        let mut builder =
            WebPkiClientVerifier::builder_with_provider(roots.into(), self.provider.clone());
        if need == ClientCertificate::Optional {
            builder = builder.allow_unauthenticated();
        }
        Ok(builder.build()?)
    }
}

/// The server only passes its certificate on, and it is for clients to judge. So one of X.509
/// version 1, which rustls cannot parse, will do. The public key is looked for in its bytes.
fn identity(files: &Tls, provider: &CryptoProvider) -> Result<CertifiedKey> {
    let chain = certificates(&files.certificate).context("tls.certificate")?;
    let key = private_key(&files.key).context("tls.key")?;
    let key = provider.key_provider.load_private_key(key).context(
        "tls.key: it must be RSA of 2,048 to 8,192 bits, ECDSA on P-256, P-384 or P-521, or Ed25519",
    )?;
    let is_in_certificate = |public: &[u8]| memchr::memmem::find(&chain[0], public).is_some();
    ensure!(
        key.public_key()
            .is_none_or(|public| is_in_certificate(&public)),
        "tls.key does not go with tls.certificate"
    );
    Ok(CertifiedKey::new(chain, key))
}

/// From PEM or DER. No error has the parser's own message, which could quote the key.
fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    if let Ok(key) = PrivateKeyDer::try_from(text::read_bounded(path, MAX_KEY_FILE_BYTES)?) {
        return Ok(key);
    }
    let key = PrivateKeyDer::from_pem_slice(text::read(path)?.as_bytes()).ok();
    key.with_context(|| format!("{} holds no unencrypted PEM private key", path.display()))
}
