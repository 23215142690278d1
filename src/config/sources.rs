//! What a configuration points to: policy files, secrets and other paths.

use std::collections::HashMap;
use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use subtle::ConstantTimeEq;
use toml::Value;

use super::TenantConfig;
use crate::input::section::{Section, string};
use crate::input::text;
use crate::policy::{Compiler, MAX_FILE_BYTES, Module, Params, Program, builtin};

/// How the API's changes name a policy that was uploaded.
const UPLOADED: &str = "uploaded:";

/// A password or token. Only its digest is kept, so it cannot reach a log.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret([u8; 32]);

fn sha256(bytes: &[u8]) -> [u8; 32] {
    let mut digest = [0; 32];
    digest.copy_from_slice(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, bytes).as_ref());
    digest
}

impl Secret {
    pub fn new(text: &[u8]) -> Self {
        Self(sha256(text))
    }

    /// Takes the same time wherever they differ.
    pub fn matches(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }

    pub fn digest(&self) -> [u8; 32] {
        self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("<secret>")
    }
}

#[derive(Clone)]
pub struct PolicySource {
    /// A built-in name, a path, or the name of an upload.
    pub label: String,
    pub bytes: Arc<[u8]>,
    pub built_in: bool,
}

impl PolicySource {
    pub fn built_in(name: &str) -> Option<Self> {
        builtin::find(name).map(|(name, bytes)| Self {
            label: name.into(),
            bytes: bytes.into(),
            built_in: true,
        })
    }

    pub fn uploaded(bytes: Arc<[u8]>) -> Self {
        let label = sha256(&bytes)[..16]
            .iter()
            .fold(UPLOADED.into(), |label: String, byte| {
                format!("{label}{byte:02x}")
            });
        Self {
            label,
            bytes,
            built_in: false,
        }
    }
}

/// Reads each file and looks up each name once, so that a change to one tenant does not pick up what has happened to another's files.
#[derive(Clone, Default)]
pub struct Sources {
    /// Relative paths start here.
    base: PathBuf,
    policies: HashMap<String, PolicySource>,
    secrets: HashMap<SecretPlace, Secret>,
    addresses: HashMap<String, Vec<SocketAddr>>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum SecretPlace {
    File(PathBuf),
    Variable(String),
}

fn checked_secret(text: &str) -> Result<Secret> {
    ensure!(
        !text.is_empty() && text.len() <= 512,
        "a secret must have 1 to 512 bytes"
    );
    Ok(Secret::new(text.as_bytes()))
}

impl SecretPlace {
    fn read(&self) -> Result<Secret> {
        match self {
            Self::File(path) => checked_secret(text::read(path)?.trim()),
            Self::Variable(name) => {
                let text = std::env::var(name).ok();
                checked_secret(
                    &text.with_context(|| format!("the environment variable {name} is not set"))?,
                )
            }
        }
    }
}

impl Sources {
    pub fn relative_to(base: &Path) -> Self {
        Self {
            base: base.into(),
            ..Self::default()
        }
    }

    pub fn path(&self, value: Value) -> Result<PathBuf> {
        let text = string(value)?;
        ensure!(!text.trim().is_empty(), "the path is empty");
        Ok(std::path::absolute(self.base.join(text.trim()))?)
    }

    pub fn policy(&mut self, value: Value) -> Result<PolicySource> {
        let label = string(value)?;
        if let Some(known) = self.policies.get(&label) {
            return Ok(known.clone());
        }
        let source = if let Some(built_in) = PolicySource::built_in(&label) {
            built_in
        } else {
            let (path, names) = (
                self.path(label.as_str().into())?,
                builtin::names().collect::<Vec<_>>().join(", "),
            );
            if !label.contains(['/', '.']) && !path.is_file() {
                bail!("{label:?} is neither a .wasm file nor a built-in policy ({names})");
            }
            PolicySource {
                label: label.clone(),
                bytes: text::read_bounded(&path, MAX_FILE_BYTES)?.into(),
                built_in: false,
            }
        };
        Ok(self.policies.entry(label).or_insert(source).clone())
    }

    /// Keeps a policy's code, and returns the name by which a configuration can refer to it.
    pub fn upload(&mut self, bytes: Arc<[u8]>) -> String {
        let source = PolicySource::uploaded(bytes);
        self.policies
            .entry(source.label.clone())
            .or_insert(source)
            .label
            .clone()
    }

    pub fn uploads(&self) -> impl Iterator<Item = &PolicySource> {
        self.policies
            .values()
            .filter(|source| source.label.starts_with(UPLOADED))
    }

    pub fn keep_uploads(&mut self, used: impl Fn(&str) -> bool) {
        self.policies
            .retain(|label, _| !label.starts_with(UPLOADED) || used(label));
    }

    pub fn resolve(&mut self, address: &str) -> Result<Vec<SocketAddr>> {
        if !self.addresses.contains_key(address) {
            self.addresses
                .insert(address.into(), super::resolve(address)?);
        }
        Ok(self.addresses[address].clone())
    }

    fn place(&self, key: &str, value: Value) -> Result<SecretPlace> {
        if key.ends_with("_file") {
            self.path(value).map(SecretPlace::File)
        } else {
            string(value).map(SecretPlace::Variable)
        }
    }

    fn secret_at(&mut self, key: &str, value: Value) -> Result<Secret> {
        let place = self.place(key, value)?;
        if !self.secrets.contains_key(&place) {
            self.secrets.insert(place.clone(), place.read()?);
        }
        Ok(self.secrets[&place].clone())
    }

    /// If the secret of a `_file` or `_env` key cannot be read, puts one in its place that nobody knows, and says why.
    pub fn read_or_lock(&mut self, key: &str, value: &Value) -> Result<()> {
        let read = self.secret_at(key, value.clone());
        if read.is_err() {
            self.secrets
                .insert(self.place(key, value.clone())?, Secret(rand::random()));
        }
        read.map(drop)
    }

    /// A secret that is given in place, in a file, or in an environment variable, under these three keys.
    pub fn secret(
        &mut self,
        section: &mut Section,
        [inline, file, variable]: [&'static str; 3],
    ) -> Result<Option<Secret>> {
        let given = [
            section.take(inline, |value| checked_secret(&string(value)?))?,
            section.take(file, |value| self.secret_at(file, value))?,
            section.take(variable, |value| self.secret_at(variable, value))?,
        ];
        let mut given = given.into_iter().flatten();
        let first = given.next();
        ensure!(
            given.next().is_none(),
            "{}: give only one of {inline}, {file} and {variable}",
            section.path_of(inline)
        );
        Ok(first)
    }
}

/// Turns sources into programs, once for each file and set of parameters.
pub struct Programs {
    compiler: Compiler,
    checks: bool,
    made: Vec<Arc<Program>>,
}

impl Programs {
    pub fn new(compiler: Compiler) -> Self {
        Self {
            compiler,
            checks: true,
            made: Vec::new(),
        }
    }

    /// For policies that have passed the check before. It is timed, so it could go either way.
    pub fn unchecked(compiler: Compiler) -> Self {
        Self {
            checks: false,
            ..Self::new(compiler)
        }
    }

    /// Offers a program that is running already, so that an unchanged policy is neither checked nor started again.
    pub fn reuse(&mut self, program: &Arc<Program>) {
        if !self.made.iter().any(|made| made.same_as(program)) {
            self.made.push(program.clone());
        }
    }

    pub fn for_tenant(&mut self, name: &str, tenant: &TenantConfig) -> Result<Arc<Program>> {
        self.get(&tenant.policy, &tenant.params)
            .with_context(|| format!("tenants.{name}.policy"))
    }

    pub fn candidates(&mut self, name: &str, tenant: &TenantConfig) -> Result<Vec<Arc<Program>>> {
        let candidates: Result<_> = tenant
            .autopilot
            .iter()
            .map(|source| self.get(source, &Params::new()))
            .collect();
        candidates.with_context(|| format!("tenants.{name}.autopilot"))
    }

    pub fn get(&mut self, source: &PolicySource, params: &Params) -> Result<Arc<Program>> {
        if let Some(made) = self
            .made
            .iter()
            .find(|made| made.params == *params && *made.module.bytes == *source.bytes)
        {
            return Ok(made.clone());
        }
        let make = || {
            let program = Program::new(
                Module::compile(&source.bytes, self.compiler)?,
                params.clone(),
            )?;
            if self.checks && !source.built_in {
                crate::policy::check(&program)?;
            }
            anyhow::Ok(program)
        };
        let program = if source.label.starts_with(UPLOADED) {
            make()?
        } else {
            make().with_context(|| source.label.clone())?
        };
        self.made.push(program.clone());
        Ok(program)
    }
}
