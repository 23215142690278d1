//! What has been changed through the API, as a layer over the configuration file.
//!
//! The later change wins, key by key: each edit remembers what the file said at the time, and lapses once the file says
//! something else. Keys that belong together lapse together. The first frame is JSON; each further frame is one uploaded policy.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufReader, ErrorKind, Read};
use std::path::Path;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use toml::{Table, Value};

use super::file::{Finished, Kind, Reader, Writer};
use super::kindred;
use crate::config::Sources;
use crate::input::json;

const FILE_NAME: &str = "changes";
const ROLLBACK_DEPTH: usize = 4;

/// New values by key. `None` unsets one.
pub type Edit = BTreeMap<String, Option<Value>>;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Changes {
    tenants: BTreeMap<String, TenantChanges>,
    arbiter: BTreeMap<String, Change>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct TenantChanges {
    /// The digest of the file's entry for a tenant that was removed. That entry no longer counts.
    removed: Option<String>,
    /// Whether it exists without an entry in the file.
    added: bool,
    keys: BTreeMap<String, Change>,
    /// Oldest first.
    earlier_policies: Vec<EarlierPolicy>,
}

/// Its label and its parameters.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct EarlierPolicy(String, #[serde(deserialize_with = "json::table")] Table);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Change {
    #[serde(default, deserialize_with = "json::optional_value")]
    value: Option<Value>,
    /// The digest of the file's value.
    over: String,
}

/// Not the value itself, which may be a password.
fn digest(value: Option<&Value>) -> String {
    let mut json = serde_json::to_value(value).unwrap_or_default();
    json.sort_all_objects();
    aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, json.to_string().as_bytes()).as_ref()[..8]
        .iter()
        .map(|b| format!("{b:02x}"))
        .collect()
}

fn entry<'f>(file: &'f Table, name: &str) -> Option<&'f Value> {
    file.get("tenants")?.get(name)
}

fn record(keys: &mut BTreeMap<String, Change>, edit: Edit, in_file: Option<&Value>) {
    for (key, value) in edit {
        let over = digest(in_file.and_then(|table| table.get(&key)));
        keys.insert(key, Change { value, over });
    }
}

fn overlay(keys: &BTreeMap<String, Change>, under: Option<Value>) -> Value {
    let mut table = under
        .as_ref()
        .and_then(Value::as_table)
        .cloned()
        .unwrap_or_default();
    for (key, change) in keys {
        match &change.value {
            Some(value) => table.insert(key.clone(), value.clone()),
            None => table.remove(key),
        };
    }
    table.into()
}

/// Removes the changes whose key the file has changed since, and returns those keys.
fn take_overruled(keys: &mut BTreeMap<String, Change>, in_file: Option<&Value>) -> Vec<String> {
    let is_overruled = |key: &String, change: &mut Change| {
        change.over != digest(in_file.and_then(|table| table.get(key)))
    };
    keys.extract_if(.., is_overruled)
        .map(|(key, _)| key)
        .collect()
}

impl TenantChanges {
    fn yield_to(&mut self, in_file: Option<&Value>) {
        for key in take_overruled(&mut self.keys, in_file) {
            self.drop_with_group(&key);
        }
        // Each change was sound when it was made, so in a conflict the file has spoken last.
        let merged = overlay(&self.keys, in_file.cloned());
        for key in merged
            .as_table()
            .map(kindred::conflicts)
            .unwrap_or_default()
        {
            self.drop_with_group(key);
        }
    }

    fn drop_with_group(&mut self, key: &str) {
        let group = kindred::GROUPS
            .into_iter()
            .find(|group| group.contains(&key))
            .unwrap_or_default();
        self.keys
            .retain(|other, _| other != key && !group.contains(&other.as_str()));
    }
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The file with these changes made.
    pub fn over(&self, file: &Table) -> Table {
        let mut table = file.clone();
        let arbiter = overlay(&self.arbiter, table.remove("arbiter"));
        table.insert("arbiter".into(), arbiter);
        let Some(tenants) = table
            .entry("tenants")
            .or_insert(Table::new().into())
            .as_table_mut()
        else {
            return table;
        };
        for (name, changes) in &self.tenants {
            let under = tenants.remove(name).filter(|_| changes.removed.is_none());
            if under.is_some() || changes.added || name == crate::cache::DEFAULT_TENANT {
                tenants.insert(name.clone(), overlay(&changes.keys, under));
            }
        }
        table
    }

    /// Drops the changes to the arbiter that the file has since overruled.
    pub fn yield_arbiter_to(&mut self, file: &Table) {
        take_overruled(&mut self.arbiter, file.get("arbiter"));
    }

    /// Drops the changes to tenants that the file has since overruled.
    pub fn yield_tenants_to(&mut self, file: &Table) {
        self.tenants.retain(|name, changes| {
            let in_file = entry(file, name);
            if in_file.is_some()
                && changes
                    .removed
                    .as_ref()
                    .is_some_and(|removed| *removed != digest(in_file))
            {
                return false;
            }
            changes.removed = changes.removed.take().filter(|_| in_file.is_some());
            changes.yield_to(in_file.filter(|_| changes.removed.is_none()));
            in_file.is_some() || changes.added || name == crate::cache::DEFAULT_TENANT
        });
    }

    pub fn edit_arbiter(&mut self, file: &Table, edit: Edit) {
        record(&mut self.arbiter, edit, file.get("arbiter"));
    }

    pub fn add_tenant(&mut self, name: &str) {
        let changes = self.tenants.entry(name.into()).or_default();
        *changes = TenantChanges {
            added: true,
            removed: changes.removed.take(),
            ..TenantChanges::default()
        };
    }

    pub fn edit_tenant(&mut self, file: &Table, name: &str, edit: Edit) {
        let changes = self.tenants.entry(name.into()).or_default();
        record(
            &mut changes.keys,
            edit,
            entry(file, name).filter(|_| changes.removed.is_none()),
        );
    }

    pub fn remove_tenant(&mut self, file: &Table, name: &str) {
        let removed_before = self
            .tenants
            .remove(name)
            .and_then(|changes| changes.removed);
        let removed = entry(file, name)
            .map(|in_file| digest(Some(in_file)))
            .or(removed_before);
        if removed.is_some() {
            self.tenants.insert(
                name.into(),
                TenantChanges {
                    removed,
                    ..TenantChanges::default()
                },
            );
        }
    }

    pub fn push_earlier_policy(&mut self, name: &str, policy: String, params: Table) {
        let earlier = &mut self
            .tenants
            .entry(name.into())
            .or_default()
            .earlier_policies;
        earlier.push(EarlierPolicy(policy, params));
        earlier.drain(..earlier.len().saturating_sub(ROLLBACK_DEPTH));
    }

    pub fn pop_earlier_policy(&mut self, name: &str) -> Option<(String, Table)> {
        let EarlierPolicy(policy, params) = self.tenants.get_mut(name)?.earlier_policies.pop()?;
        Some((policy, params))
    }

    pub fn can_roll_back(&self, name: &str) -> bool {
        self.tenants
            .get(name)
            .is_some_and(|changes| !changes.earlier_policies.is_empty())
    }

    /// What the API has set a tenant's key to.
    pub fn value(&self, name: &str, key: &str) -> Option<&Value> {
        self.tenants.get(name)?.keys.get(key)?.value.as_ref()
    }

    pub fn tenants(&self) -> impl Iterator<Item = &str> {
        self.tenants.keys().map(String::as_str)
    }

    /// Whether any change names this policy.
    pub fn uses(&self, label: &str) -> bool {
        let names = |value: &Value| {
            value.as_str() == Some(label)
                || value
                    .as_array()
                    .is_some_and(|list| list.contains(&label.into()))
        };
        self.tenants.values().any(|changes| {
            changes
                .earlier_policies
                .iter()
                .any(|EarlierPolicy(policy, _)| policy == label)
                || changes
                    .keys
                    .values()
                    .any(|change| change.value.as_ref().is_some_and(names))
        })
    }

    /// Writes the file, but does not put it in place.
    pub fn stage(&self, folder: &Path, sources: &Sources) -> Result<Finished> {
        let stage = || {
            let mut writer = Writer::create(folder.join(FILE_NAME), Kind::Changes)?;
            let json = serde_json::to_vec(self)?;
            serde_json::from_slice::<Self>(&json).context("it could not be read back")?;
            writer.frame(&json)?;
            sources
                .uploads()
                .try_for_each(|upload| writer.frame(&upload.bytes))?;
            writer.finish()
        };
        stage().with_context(|| format!("cannot write {}", folder.join(FILE_NAME).display()))
    }

    /// Also gives `sources` the uploaded policies.
    pub fn load(folder: &Path, sources: &mut Sources) -> Result<Self> {
        let path = folder.join(FILE_NAME);
        let loaded = match File::open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Self::default()),
            opened => opened
                .map_err(Into::into)
                .and_then(|file| Self::read(BufReader::new(file), sources)),
        };
        loaded.with_context(|| {
            format!(
                "cannot read {}; remove it to start without the changes made through the API",
                path.display()
            )
        })
    }

    pub fn read(source: impl Read, sources: &mut Sources) -> Result<Self> {
        let mut reader = Reader::open(source, Kind::Changes)?;
        let changes = serde_json::from_slice(reader.frame()?.unwrap_or_default())?;
        while let Some(policy) = reader.frame()? {
            sources.upload(policy.into());
        }
        Ok(changes)
    }
}
