//! What has been changed through the API, as a layer over the configuration file.
//!
//! The server never writes that file, which is the `file` of the methods here. The changes are
//! stored in one of their own: its first frame is JSON, and each further frame is one uploaded
//! policy. So the names of the fields below are part of its format.
//!
//! Which changes stand is decided in `control/effective.rs`.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufReader, ErrorKind, Read};
use std::path::Path;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tenure_engine::cache::DEFAULT_TENANT;
use toml::{Table, Value};

use super::file::{Finished, Kind, Reader, Writer};
use super::overlay::{Edit, Overlay, digest};
use super::related_keys;
use crate::config::Sources;
use crate::input::json;

const FILE_NAME: &str = "changes";
/// How many of a tenant's earlier policies are kept.
const ROLLBACK_DEPTH: usize = 4;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Changes {
    tenants: BTreeMap<String, TenantChanges>,
    arbiter: Overlay,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct TenantChanges {
    /// The digest of the file's entry for a tenant that was removed. That entry no longer counts,
    /// even if the tenant is added again.
    removed: Option<String>,
    /// Whether it exists without an entry in the file.
    added: bool,
    keys: Overlay,
    /// Oldest first.
    earlier_policies: Vec<EarlierPolicy>,
    /// The digest of the `listen` that needed no password when these changes were last in force,
    /// or of nothing. `None` after an edit, and from release 0.2.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    open: Option<String>,
}

/// Its label and its parameters.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct EarlierPolicy(String, #[serde(deserialize_with = "json::table")] Table);

fn tenant_entry<'f>(file: &'f Table, name: &str) -> Option<&'f Value> {
    file.get("tenants")?.get(name)
}

impl TenantChanges {
    /// The tenant's entry in the file, if that still counts.
    fn unless_removed<'f>(&self, in_file: Option<&'f Value>) -> Option<&'f Value> {
        match self.removed {
            Some(_) => None,
            None => in_file,
        }
    }

    fn exists_without_entry(&self, name: &str) -> bool {
        self.added || name == DEFAULT_TENANT
    }

    /// Drops what the file has overruled, and returns those keys. `None` if nothing is to be kept.
    fn yield_to(&mut self, name: &str, in_file: Option<&Value>) -> Option<Vec<String>> {
        match (in_file, &self.removed) {
            (None, _) => self.removed = None,
            // The entry has changed since the removal, which brings the tenant back as it is there.
            (Some(_), Some(removed)) if *removed != digest(in_file) => return None,
            (Some(_), Some(_)) => {}
            // From here on it is the file's tenant, and goes when its entry does.
            (Some(_), None) => self.added = false,
        }
        if in_file.is_none() && !self.exists_without_entry(name) {
            return None;
        }
        let overruled = self.keys.take_overruled(self.unless_removed(in_file));
        overruled.iter().for_each(|key| self.forget_with_group(key));
        Some(overruled)
    }

    fn forget_with_group(&mut self, key: &str) {
        for key in related_keys::group_of(key) {
            self.keys.forget(key);
        }
    }

    fn uses(&self, label: &str) -> bool {
        let mut earlier = self.earlier_policies.iter();
        earlier.any(|EarlierPolicy(policy, _)| policy == label)
            || self
                .keys
                .values()
                .any(|(_, value)| is_or_lists(value, label))
    }
}

fn is_or_lists(value: &Value, label: &str) -> bool {
    match value {
        Value::String(text) => text == label,
        Value::Array(list) => list.iter().any(|entry| entry.as_str() == Some(label)),
        _ => false,
    }
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The file with these changes made.
    pub fn applied_to(&self, file: &Table) -> Table {
        let mut table = file.clone();
        let arbiter = self.arbiter.applied_to(table.remove("arbiter").as_ref());
        table.insert("arbiter".into(), arbiter.into());

        let tenants = table.entry("tenants").or_insert(Table::new().into());
        let Some(tenants) = tenants.as_table_mut() else {
            // Reporting that is left to whoever reads the result.
            return table;
        };
        for (name, changes) in &self.tenants {
            let entry = tenants.remove(name);
            let in_file = changes.unless_removed(entry.as_ref());
            if in_file.is_some() || changes.exists_without_entry(name) {
                tenants.insert(name.clone(), changes.keys.applied_to(in_file).into());
            }
        }
        table
    }

    /// Drops the changes to the arbiter that the file has since overruled, and returns their dotted
    /// keys.
    pub fn yield_arbiter_to(&mut self, file: &Table) -> Vec<String> {
        let keys = self.arbiter.take_overruled(file.get("arbiter"));
        keys.iter().map(|key| format!("arbiter.{key}")).collect()
    }

    /// Likewise for the changes to tenants.
    pub fn yield_tenants_to(&mut self, file: &Table) -> Vec<String> {
        let mut overruled = Vec::new();
        self.tenants.retain(|name, changes| {
            let Some(keys) = changes.yield_to(name, tenant_entry(file, name)) else {
                overruled.push(format!("tenants.{name}"));
                return false;
            };
            overruled.extend(keys.iter().map(|key| format!("tenants.{name}.{key}")));
            true
        });
        overruled
    }

    /// Drops any change to a tenant's key, and to the others of its group.
    pub fn forget(&mut self, name: &str, key: &str) {
        if let Some(changes) = self.tenants.get_mut(name) {
            changes.forget_with_group(key);
        }
    }

    pub fn edit_arbiter(&mut self, file: &Table, edit: Edit) {
        self.arbiter.record(edit, file.get("arbiter"));
    }

    /// It starts afresh, even if one of that name was removed before.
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
        let in_file = changes.unless_removed(tenant_entry(file, name));
        changes.keys.record(edit, in_file);
        changes.open = None;
    }

    /// A tenant of the file stays removed until its entry there changes.
    pub fn remove_tenant(&mut self, file: &Table, name: &str) {
        let before = self.tenants.remove(name);
        let removed = match tenant_entry(file, name) {
            Some(entry) => Some(digest(Some(entry))),
            None => before.and_then(|changes| changes.removed),
        };
        if removed.is_some() {
            let changes = TenantChanges {
                removed,
                ..TenantChanges::default()
            };
            self.tenants.insert(name.into(), changes);
        }
    }

    /// Remembers a policy that is being replaced, for a rollback.
    pub fn push_earlier_policy(&mut self, name: &str, policy: String, params: Table) {
        let changes = self.tenants.entry(name.into()).or_default();
        let earlier = &mut changes.earlier_policies;
        earlier.push(EarlierPolicy(policy, params));
        let excess = earlier.len().saturating_sub(ROLLBACK_DEPTH);
        earlier.drain(..excess);
    }

    /// The label and parameters of the policy that was replaced last.
    pub fn pop_earlier_policy(&mut self, name: &str) -> Option<(String, Table)> {
        let EarlierPolicy(policy, params) = self.tenants.get_mut(name)?.earlier_policies.pop()?;
        Some((policy, params))
    }

    /// Likewise, but leaves it there.
    pub fn earlier_policy(&self, name: &str) -> Option<(&str, &Table)> {
        let EarlierPolicy(policy, params) = self.tenants.get(name)?.earlier_policies.last()?;
        Some((policy, params))
    }

    /// Whether the API has set or unset a tenant's key.
    pub fn has(&self, name: &str, key: &str) -> bool {
        (self.tenants.get(name)).is_some_and(|changes| changes.keys.has(key))
    }

    /// The keys of a tenant that the API has set, with their values.
    pub fn values(&self, name: &str) -> impl Iterator<Item = (&str, &Value)> {
        let changes = self.tenants.get(name).into_iter();
        changes.flat_map(|changes| changes.keys.values())
    }

    /// Whether only the API has added it.
    pub fn has_added(&self, name: &str) -> bool {
        self.tenants.get(name).is_some_and(|changes| changes.added)
    }

    /// Notes which `listen` of a tenant needs no password, if any does.
    pub fn note_open(&mut self, name: &str, listen: Option<&Value>) {
        if let Some(changes) = self.tenants.get_mut(name) {
            changes.open = Some(digest(listen));
        }
    }

    /// Whether this `listen` is known not to have been open when that was last noted.
    pub fn was_not_open(&self, name: &str, listen: &Value) -> bool {
        let noted = self
            .tenants
            .get(name)
            .and_then(|changes| changes.open.as_ref());
        noted.is_some_and(|noted| *noted != digest(Some(listen)))
    }

    /// The names of those that have been added, changed or removed.
    pub fn tenants(&self) -> impl Iterator<Item = &str> {
        self.tenants.keys().map(String::as_str)
    }

    /// Whether any change names this policy.
    pub fn uses(&self, label: &str) -> bool {
        self.tenants.values().any(|changes| changes.uses(label))
    }

    /// Writes the changes and the uploaded policies, but does not put the new file in place.
    pub fn stage(&self, folder: &Path, sources: &Sources) -> Result<Finished> {
        let path = folder.join(FILE_NAME);
        Writer::create(path.clone(), Kind::Changes)
            .and_then(|writer| self.write(writer, sources))
            .with_context(|| format!("cannot write {}", path.display()))
    }

    /// For [`read`](Self::read).
    pub fn write_onto(&self, file: File, sources: &Sources) -> Result<()> {
        self.write(Writer::onto(file, Kind::Changes)?, sources)?
            .commit()
    }

    fn write(&self, mut writer: Writer, sources: &Sources) -> Result<Finished> {
        let json = serde_json::to_vec(self)?;
        // Changes that cannot be read would keep the server from starting.
        serde_json::from_slice::<Self>(&json).context("it could not be read back")?;
        writer.frame(&json)?;
        for upload in sources.uploads() {
            writer.frame(&upload.bytes)?;
        }
        writer.finish()
    }

    /// Reads the folder's changes, if it has any. Also gives `sources` the uploaded policies.
    pub fn load(folder: &Path, sources: &mut Sources) -> Result<Self> {
        let path = folder.join(FILE_NAME);
        let loaded = match File::open(&path) {
            Ok(file) => Self::read(BufReader::new(file), sources),
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Self::default()),
            Err(error) => Err(error.into()),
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
        let json = reader.frame()?.unwrap_or_default();
        let changes = serde_json::from_slice(json)?;
        while let Some(policy) = reader.frame()? {
            sources.upload(policy.into());
        }
        Ok(changes)
    }
}
