//! The keys in a tenant's configuration that depend on each other.
//!
//! Changes made through the API are laid over the configuration file key by key. That alone would
//! go wrong in two ways:
//!
//! - Some settings span a *group* of keys. A password can be given as `password`, `password_file`
//!   or `password_env`, so setting one through the API must unset any other that the file has.
//! - Some keys *conflict*. A `max` set through the API cannot stand if the file later asks for a
//!   larger `reserved`.

use toml::{Table, Value};

use super::overlay::Edit;
use crate::config::{PASSWORD_KEYS, TOKEN_KEYS};
use crate::input::section;

const POLICY_KEYS: [&str; 2] = ["policy", "params"];

/// Each of these is one setting. It is changed as a whole, and overruled as a whole.
pub const GROUPS: [&[&str]; 3] = [&PASSWORD_KEYS, &TOKEN_KEYS, &POLICY_KEYS];

/// Makes an edit cover the whole of each group that it touches. `policy` is the label of the
/// tenant's present policy.
pub fn complete(edit: &mut Edit, policy: Option<&str>) {
    // Parameters mean something only to the policy for which they were given. So new ones fix the
    // policy, and a new policy does not inherit the old ones.
    if let Some(Some(_)) = edit.get("params") {
        edit.entry("policy".into())
            .or_insert(policy.map(Into::into));
    }
    if edit.contains_key("policy") {
        unset_unless_given(edit, "params");
    }
    for forms in [PASSWORD_KEYS, TOKEN_KEYS] {
        if forms.iter().any(|form| edit.contains_key(*form)) {
            for form in forms {
                unset_unless_given(edit, form);
            }
        }
    }
}

fn unset_unless_given(edit: &mut Edit, key: &str) {
    edit.entry(key.into()).or_insert(None);
}

/// The keys of a tenant that cannot all hold at once.
pub fn conflicts(tenant: &Table) -> Vec<&'static str> {
    let mut keys = Vec::new();

    // A tenant is reached either by its prefix, or by a login or listener of its own.
    let private_ways: Vec<&str> = PASSWORD_KEYS
        .into_iter()
        .chain(["listen"])
        .filter(|key| is_set(tenant, key))
        .collect();
    if is_set(tenant, "prefix") && !private_ways.is_empty() {
        keys.push("prefix");
        keys.extend(private_ways);
    }

    if let Some(max) = size(tenant, "max")
        && let Some(reserved) = size(tenant, "reserved")
        && max < reserved
    {
        keys.extend(["max", "reserved"]);
    }
    keys
}

fn is_set(tenant: &Table, key: &str) -> bool {
    match tenant.get(key) {
        None => false,
        Some(Value::Array(list)) => !list.is_empty(),
        Some(_) => true,
    }
}

fn size(tenant: &Table, key: &str) -> Option<u64> {
    section::size(tenant.get(key)?.clone()).ok()
}
