//! Changed keys that lie over one table of the configuration file: a tenant's, or the arbiter's.
//!
//! The later change wins, key by key. Each change remembers what the file said when it was made.
//! Once the file says something else, the file has *overruled* it.
//!
//! Throughout, `in_file` is that table as the file has it, if it does.

use std::collections::BTreeMap;

use aws_lc_rs::digest::SHA256;
use serde::{Deserialize, Serialize};
use toml::{Table, Value};

use crate::input::json;

/// How much of a SHA-256 a digest keeps. This is part of the file's format.
const DIGEST_BYTES: usize = 8;

/// New values by key. `None` unsets one.
pub type Edit = BTreeMap<String, Option<Value>>;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Overlay(BTreeMap<String, Change>);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Change {
    /// `None` unsets the key.
    #[serde(default, deserialize_with = "json::optional_value")]
    value: Option<Value>,
    /// The digest of the file's value when the change was made.
    over: String,
}

/// Tells whether a value has changed, without storing it: it may be a password.
pub fn digest(value: Option<&Value>) -> String {
    let mut json = serde_json::to_value(value).unwrap_or_default();
    json.sort_all_objects();
    let hash = aws_lc_rs::digest::digest(&SHA256, json.to_string().as_bytes());
    hash.as_ref()[..DIGEST_BYTES]
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}

fn digest_of_key(in_file: Option<&Value>, key: &str) -> String {
    digest(in_file.and_then(|table| table.get(key)))
}

impl Overlay {
    pub fn record(&mut self, edit: Edit, in_file: Option<&Value>) {
        for (key, value) in edit {
            let over = digest_of_key(in_file, &key);
            self.0.insert(key, Change { value, over });
        }
    }

    /// The table with these changes made.
    pub fn applied_to(&self, in_file: Option<&Value>) -> Table {
        let mut table = in_file
            .and_then(Value::as_table)
            .cloned()
            .unwrap_or_default();
        for (key, change) in &self.0 {
            match &change.value {
                Some(value) => table.insert(key.clone(), value.clone()),
                None => table.remove(key),
            };
        }
        table
    }

    /// Removes the changes that the file has overruled, and returns their keys.
    pub fn take_overruled(&mut self, in_file: Option<&Value>) -> Vec<String> {
        self.0
            .extract_if(.., |key, change| change.over != digest_of_key(in_file, key))
            .map(|(key, _)| key)
            .collect()
    }

    /// Drops any change to this key, so that the file's value counts again.
    pub fn forget(&mut self, key: &str) {
        self.0.remove(key);
    }

    /// Whether it sets or unsets the key.
    pub fn has(&self, key: &str) -> bool {
        self.0.contains_key(key)
    }

    /// The keys that it sets, with their values.
    pub fn values(&self) -> impl Iterator<Item = (&str, &Value)> {
        let changes = self.0.iter();
        changes.filter_map(|(key, change)| Some((&**key, change.value.as_ref()?)))
    }
}
