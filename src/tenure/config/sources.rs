//! Looks up what a configuration points to: paths, policy files, host names and secrets.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Error, Result, bail, ensure};
use tenure_wasm::{MAX_FILE_BYTES, Program, builtin};
use toml::Value;

use super::address::{self, Address, Endpoint};
use super::secret::{Secret, SecretPlace, sha256};
use crate::input::section::{Section, list, string};
use crate::input::text;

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

    /// One that gives the same code again.
    pub fn of(program: &Program) -> Self {
        let built_in =
            Self::built_in(&program.name).filter(|source| *source.bytes == *program.module.bytes);
        built_in.unwrap_or_else(|| Self::uploaded(Arc::from(&*program.module.bytes)))
    }

    pub fn is_uploaded(&self) -> bool {
        self.label.starts_with(UPLOADED)
    }
}

/// All that a configuration knows of the world outside it. Each file is read and each name looked
/// up only once, so the same keys give the same configuration for as long as this is kept.
///
/// The whole configuration is parsed again for each change through the API. A change to one tenant
/// must not pick up what has happened to another's files in the meantime.
#[derive(Clone, Default)]
pub struct Sources {
    /// Relative paths start here.
    base: PathBuf,
    /// By the name or path that the configuration gives.
    policies: HashMap<String, Found<PolicySource>>,
    addresses: HashMap<String, Found<Vec<SocketAddr>>>,
    /// By dotted key, and not by place: two tenants may have named one file at different times.
    secrets: HashMap<String, (SecretPlace, Secret)>,
}

/// What a look-up has given, or why it has failed.
type Found<T> = Result<T, String>;

fn remember<T>(result: Result<T>) -> Found<T> {
    result.map_err(|error| format!("{error:#}"))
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
        if !self.policies.contains_key(&label) {
            let source = match PolicySource::built_in(&label) {
                Some(built_in) => Ok(built_in),
                None => remember(self.read_policy(&label)),
            };
            self.policies.insert(label.clone(), source);
        }
        self.policies[&label].clone().map_err(Error::msg)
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
        self.policies.insert(label.clone(), Ok(source));
        label
    }

    pub fn uploads(&self) -> impl Iterator<Item = &PolicySource> {
        let found = self.policies.values().flatten();
        found.filter(|source| source.is_uploaded())
    }

    /// Forgets each upload whose label is not `used`.
    pub fn keep_uploads(&mut self, used: impl Fn(&str) -> bool) {
        self.policies
            .retain(|label, _| !label.starts_with(UPLOADED) || used(label));
    }

    pub fn resolve(&mut self, text: &str) -> Result<Vec<SocketAddr>> {
        let found =
            (self.addresses.entry(text.into())).or_insert_with(|| remember(address::resolve(text)));
        found.clone().map_err(Error::msg)
    }

    /// Has whatever this value of a tenant's key points to read anew.
    pub fn forget(&mut self, tenant: &str, key: &str, value: Option<&Value>) {
        self.secrets.remove(&format!("tenants.{tenant}.{key}"));
        if let ("listen", Some(value)) = (key, value) {
            for text in list(value.clone(), string).unwrap_or_default() {
                self.addresses.remove(address::split_options(text.trim()).1);
            }
        }
    }

    /// Parses a `listen` key: one address or a list. An address counts once, under whatever names.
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
        let mut seen = HashSet::new();
        endpoints.retain(|endpoint| seen.insert(endpoint.clone()));
        Ok(endpoints)
    }

    /// Takes a secret that is given under one of three keys: in place, in a file, or in an
    /// environment variable.
    pub fn secret(
        &mut self,
        section: &mut Section,
        [inline, file, variable]: [&'static str; 3],
    ) -> Result<Option<Secret>> {
        let [file_key, variable_key] = [file, variable].map(|key| section.path_of(key));
        let given = [
            section.take(inline, |value| Secret::checked(&string(value)?))?,
            section.take(file, |value| self.read_secret(file_key, value))?,
            section.take(variable, |value| self.read_secret(variable_key, value))?,
        ];
        let mut given: Vec<Secret> = given.into_iter().flatten().collect();
        ensure!(
            given.len() <= 1,
            "{}: give only one of {inline}, {file} and {variable}",
            section.path_of(inline)
        );
        Ok(given.pop())
    }

    /// Puts a secret that nobody knows in the place of one that cannot be read. The configuration
    /// then parses, but lets nobody in by it. `key` ends in `_file` or `_env`.
    pub fn lock(&mut self, tenant: &str, key: &str, value: Value) -> Result<()> {
        let locked = (self.secret_place(key, value)?, Secret::random());
        self.secrets
            .insert(format!("tenants.{tenant}.{key}"), locked);
        Ok(())
    }

    fn read_secret(&mut self, dotted_key: String, value: Value) -> Result<Secret> {
        let place = self.secret_place(&dotted_key, value)?;
        if let Some((known_place, secret)) = self.secrets.get(&dotted_key)
            && *known_place == place
        {
            return Ok(secret.clone());
        }
        let secret = place.read()?;
        self.secrets.insert(dotted_key, (place, secret.clone()));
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
