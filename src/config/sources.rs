//! Looks up what a configuration points to: paths, policy files, host names and secrets.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use toml::Value;

use super::address::{self, Address, Endpoint};
use super::secret::{Secret, SecretPlace, sha256};
use crate::input::section::{Section, list, string};
use crate::input::text;
use crate::policy::{MAX_FILE_BYTES, builtin};

/// A policy that was uploaded through the API has no path. Its label is this, followed by so many
/// bytes of its digest in hexadecimal.
const UPLOADED: &str = "uploaded:";
const LABEL_DIGEST_BYTES: usize = 16;

/// An eviction policy's WebAssembly, not yet compiled.
#[derive(Clone)]
pub struct PolicySource {
    /// A built-in name, a path, or the name of an upload.
    pub label: String,
    pub bytes: Arc<[u8]>,
    pub built_in: bool,
}

impl PolicySource {
    pub fn built_in(name: &str) -> Option<Self> {
        let (name, bytes) = builtin::find(name)?;
        Some(Self {
            label: name.into(),
            bytes: bytes.into(),
            built_in: true,
        })
    }

    pub fn uploaded(bytes: Arc<[u8]>) -> Self {
        let mut label = UPLOADED.to_string();
        for byte in &sha256(&bytes)[..LABEL_DIGEST_BYTES] {
            label += &format!("{byte:02x}");
        }
        Self {
            label,
            bytes,
            built_in: false,
        }
    }

    pub(super) fn is_uploaded(&self) -> bool {
        self.label.starts_with(UPLOADED)
    }
}

/// Reads each file and looks up each name only once.
///
/// The whole configuration is parsed again for each change through the API. A change to one tenant
/// must not pick up what has happened to another's files in the meantime.
#[derive(Clone, Default)]
pub struct Sources {
    /// Relative paths start here.
    base: PathBuf,
    /// By the name or path that the configuration gives.
    policies: HashMap<String, PolicySource>,
    secrets: HashMap<SecretPlace, Secret>,
    addresses: HashMap<String, Vec<SocketAddr>>,
}

impl Sources {
    pub fn relative_to(base: &Path) -> Self {
        Self {
            base: base.into(),
            ..Self::default()
        }
    }

    /// Parses a path, and makes it absolute.
    pub fn path(&self, value: Value) -> Result<PathBuf> {
        let text = string(value)?;
        ensure!(!text.trim().is_empty(), "the path is empty");
        Ok(std::path::absolute(self.base.join(text.trim()))?)
    }

    /// Finds an upload, a built-in policy or a file.
    pub fn policy(&mut self, value: Value) -> Result<PolicySource> {
        let label = string(value)?;
        if let Some(known) = self.policies.get(&label) {
            return Ok(known.clone());
        }
        let source = match PolicySource::built_in(&label) {
            Some(built_in) => built_in,
            None => self.read_policy(&label)?,
        };
        self.policies.insert(label, source.clone());
        Ok(source)
    }

    fn read_policy(&self, label: &str) -> Result<PolicySource> {
        let path = self.path(label.into())?;
        let looks_like_a_path = label.contains(['/', '.']);
        if !looks_like_a_path && !path.is_file() {
            let names = builtin::names().collect::<Vec<_>>().join(", ");
            bail!("{label:?} is neither a .wasm file nor a built-in policy ({names})");
        }
        Ok(PolicySource {
            label: label.into(),
            bytes: text::read_bounded(&path, MAX_FILE_BYTES)?.into(),
            built_in: false,
        })
    }

    /// Keeps a policy's code, and returns the name by which a configuration can refer to it.
    pub fn upload(&mut self, bytes: Arc<[u8]>) -> String {
        let source = PolicySource::uploaded(bytes);
        let label = source.label.clone();
        self.policies.entry(label.clone()).or_insert(source);
        label
    }

    pub fn uploads(&self) -> impl Iterator<Item = &PolicySource> {
        self.policies.values().filter(|source| source.is_uploaded())
    }

    /// Forgets each upload whose label is not `used`.
    pub fn keep_uploads(&mut self, used: impl Fn(&str) -> bool) {
        self.policies
            .retain(|label, _| !label.starts_with(UPLOADED) || used(label));
    }

    pub fn resolve(&mut self, text: &str) -> Result<Vec<SocketAddr>> {
        if let Some(known) = self.addresses.get(text) {
            return Ok(known.clone());
        }
        let addresses = address::resolve(text)?;
        self.addresses.insert(text.into(), addresses.clone());
        Ok(addresses)
    }

    /// Parses a `listen` key: one address or a list.
    pub(super) fn endpoints(&mut self, value: Value) -> Result<Vec<Endpoint>> {
        let mut endpoints = Vec::new();
        for text in list(value, string)? {
            let text = text.trim();
            if let Some(path) = address::unix_path(text) {
                endpoints.push(Endpoint::new(Address::Unix(self.path(path.into())?)));
                continue;
            }
            let (options, host_and_port) = address::split_options(text);
            for address in self.resolve(host_and_port)? {
                endpoints.push(Endpoint::tcp(address).with_options(options)?);
            }
        }
        Ok(endpoints)
    }

    /// Takes a secret that is given under one of three keys: in place, in a file, or in an
    /// environment variable.
    pub fn secret(
        &mut self,
        section: &mut Section,
        [inline, file, variable]: [&'static str; 3],
    ) -> Result<Option<Secret>> {
        let given = [
            section.take(inline, |value| Secret::checked(&string(value)?))?,
            section.take(file, |value| self.read_secret(file, value))?,
            section.take(variable, |value| self.read_secret(variable, value))?,
        ];
        let mut given: Vec<Secret> = given.into_iter().flatten().collect();
        ensure!(
            given.len() <= 1,
            "{}: give only one of {inline}, {file} and {variable}",
            section.path_of(inline)
        );
        Ok(given.pop())
    }

    /// Reads the secret of a `_file` or `_env` key. If that fails, returns why, and puts a secret
    /// that nobody knows in its place: the configuration then parses, but lets nobody in by it.
    pub fn read_or_lock(&mut self, key: &str, value: &Value) -> Result<()> {
        if let Err(error) = self.read_secret(key, value.clone()) {
            let place = self.secret_place(key, value.clone())?;
            self.secrets.insert(place, Secret::random());
            return Err(error);
        }
        Ok(())
    }

    fn read_secret(&mut self, key: &str, value: Value) -> Result<Secret> {
        let place = self.secret_place(key, value)?;
        if let Some(known) = self.secrets.get(&place) {
            return Ok(known.clone());
        }
        let secret = place.read()?;
        self.secrets.insert(place, secret.clone());
        Ok(secret)
    }

    /// `key` ends in `_file` or `_env`.
    fn secret_place(&self, key: &str, value: Value) -> Result<SecretPlace> {
        if key.ends_with("_file") {
            self.path(value).map(SecretPlace::File)
        } else {
            string(value).map(SecretPlace::Variable)
        }
    }
}
