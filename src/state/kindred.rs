//! A tenant's keys that belong together, so that the file and the API cannot each have a part.

use toml::Table;

use super::Edit;
use crate::config::{PASSWORD_KEYS, TOKEN_KEYS};
use crate::input::section;

const POLICY_KEYS: [&str; 2] = ["policy", "params"];

/// Each of these is one setting. It is changed as a whole, and overruled as a whole.
pub const GROUPS: [&[&str]; 3] = [&PASSWORD_KEYS, &TOKEN_KEYS, &POLICY_KEYS];

/// Makes an edit cover each group that it touches. `policy` is the label of the one that the tenant has.
pub fn complete(edit: &mut Edit, policy: Option<&str>) {
    if edit.get("params").is_some_and(Option::is_some) {
        // Parameters mean something only to the policy for which they were given.
        edit.entry("policy".into())
            .or_insert(policy.map(Into::into));
    }
    if edit.contains_key("policy") {
        edit.entry("params".into()).or_default();
    }
    for forms in [PASSWORD_KEYS, TOKEN_KEYS] {
        if forms.iter().any(|form| edit.contains_key(*form)) {
            for form in forms {
                edit.entry(form.into()).or_default();
            }
        }
    }
}

/// The keys of a tenant that cannot all hold at once.
pub fn conflicts(tenant: &Table) -> Vec<&'static str> {
    let mut keys = Vec::new();
    let has = |key: &&str| {
        tenant
            .get(*key)
            .is_some_and(|value| value.as_array().is_none_or(|list| !list.is_empty()))
    };
    let private_ways: Vec<&str> = PASSWORD_KEYS
        .into_iter()
        .chain(["listen"])
        .filter(has)
        .collect();
    if has(&"prefix") && !private_ways.is_empty() {
        keys.push("prefix");
        keys.extend(private_ways);
    }
    let size = |key: &str| section::size(tenant.get(key)?.clone()).ok();
    if size("max")
        .zip(size("reserved"))
        .is_some_and(|(max, reserved)| max < reserved)
    {
        keys.extend(["max", "reserved"]);
    }
    keys
}
