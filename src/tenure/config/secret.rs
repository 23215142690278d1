//! Passwords and tokens, and the places where they may be kept.

use std::fmt;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use aws_lc_rs::digest::{SHA256, digest};
use subtle::ConstantTimeEq;

use crate::input::text;

/// The three ways to give a secret: in place, in a file, or in an environment variable.
pub const PASSWORD_KEYS: [&str; 3] = ["password", "password_file", "password_env"];
pub const TOKEN_KEYS: [&str; 3] = ["token", "token_file", "token_env"];

const MAX_SECRET_BYTES: usize = 512;

/// A password or token. Only its digest is kept, so it cannot reach a log.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret([u8; 32]);

impl Secret {
    pub fn new(text: &[u8]) -> Self {
        Self(sha256(text))
    }

    /// For one that the operator gave, as opposed to one that a client presents.
    pub(super) fn checked(text: &str) -> Result<Self> {
        ensure!(
            (1..=MAX_SECRET_BYTES).contains(&text.len()),
            "a secret must have 1 to {MAX_SECRET_BYTES} bytes"
        );
        Ok(Self::new(text.as_bytes()))
    }

    /// One that nobody knows, and so nobody can present.
    pub(super) fn random() -> Self {
        Self(rand::random())
    }

    /// Takes the same time wherever they differ, so that timing gives nothing away.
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

/// Where a secret is kept, if not in the configuration itself.
#[derive(Clone, PartialEq)]
pub enum SecretPlace {
    File(PathBuf),
    Variable(String),
}

impl SecretPlace {
    pub fn read(&self) -> Result<Secret> {
        match self {
            Self::File(path) => Secret::checked(text::read(path)?.trim()),
            Self::Variable(name) => match std::env::var(name) {
                Ok(text) => Secret::checked(&text),
                // The error itself is left out, since it may quote the value.
                Err(_) => bail!("the environment variable {name} is not set"),
            },
        }
    }
}

pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    let mut hash = [0; 32];
    hash.copy_from_slice(digest(&SHA256, bytes).as_ref());
    hash
}
