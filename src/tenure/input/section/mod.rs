//! Reads a TOML table key by key, so that every error names its key and no key is ignored.
//!
//! [`read_file`] gives a table, and a [`Section`] wraps it. The caller takes each key that it
//! knows, with one of the parsers in `values`, and [`Section::finish`] refuses any that is left.
//! An error starts with its dotted key, as in `tenants.shop.max: ...`, by which [`blame`] finds the
//! line. `keys` says which spellings of a key count as the same.

mod file;
mod keys;
mod values;

use anyhow::{Context, Result, anyhow, bail};
use toml::{Table, Value};

pub use file::{blame, read_file};
pub use keys::normalise;
pub use values::{
    choice, count, duration, flag, fraction, list, number, size, string, table, table_or_empty,
};

pub struct Section {
    /// The dotted path of this table, with a dot at the end. Empty at the top level.
    path: String,
    /// The keys that have not been taken yet.
    table: Table,
    /// Every key that was asked for, in that order, to list when an unknown one is left.
    known: Vec<&'static str>,
}

impl Section {
    pub fn new(path: &str, table: Table) -> Result<Self> {
        let path = if path.is_empty() {
            String::new()
        } else {
            format!("{path}.")
        };
        let table = normalise(table).map_err(|error| anyhow!("{path}{error}"))?;
        Ok(Self {
            path,
            table,
            known: Vec::new(),
        })
    }

    pub fn path_of(&self, key: &str) -> String {
        format!("{}{key}", self.path)
    }

    /// Removes a key and parses its value. `None` if the key is absent.
    pub fn take<T>(
        &mut self,
        key: &'static str,
        parse: impl FnOnce(Value) -> Result<T>,
    ) -> Result<Option<T>> {
        self.known.push(key);
        let Some(value) = self.table.remove(key) else {
            return Ok(None);
        };
        let parsed = parse(value).with_context(|| self.path_of(key))?;
        Ok(Some(parsed))
    }

    /// Lists a key as known that another reader has removed.
    pub fn mention(&mut self, key: &'static str) {
        self.known.push(key);
    }

    /// Takes a key that must be there.
    pub fn require<T>(
        &mut self,
        key: &'static str,
        parse: impl FnOnce(Value) -> Result<T>,
    ) -> Result<T> {
        if let Some(parsed) = self.take(key, parse)? {
            return Ok(parsed);
        }
        // One of the other keys may be a misspelling of it.
        let others: Vec<&str> = self.table.keys().map(String::as_str).collect();
        let found = if others.is_empty() {
            String::new()
        } else {
            format!(" (found: {})", others.join(", "))
        };
        bail!("{} is missing{found}", self.path_of(key))
    }

    /// Takes an inner table, which is empty if the key is absent.
    pub fn section(&mut self, key: &'static str) -> Result<Self> {
        let inner = self.take(key, table)?.unwrap_or_default();
        Self::new(&self.path_of(key), inner)
    }

    /// The keys that have not been taken, for another reader.
    pub fn rest(self) -> Table {
        self.table
    }

    /// Fails if a key has not been taken.
    pub fn finish(self) -> Result<()> {
        if let Some(key) = self.table.keys().next() {
            bail!(
                "{}: unknown key; the keys here are {}",
                self.path_of(key),
                self.known.join(", ")
            );
        }
        Ok(())
    }
}
