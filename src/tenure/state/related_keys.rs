//! The settings of a tenant that span a *group* of keys.
//!
//! A password can be given as `password`, `password_file` or `password_env`, so setting one through
//! the API must unset any other that the file has.

use super::overlay::Edit;
use crate::config::{PASSWORD_KEYS, TOKEN_KEYS};

const POLICY_KEYS: [&str; 2] = ["policy", "params"];

/// Each of these is one setting. It is changed as a whole, and lapses as a whole.
const GROUPS: [&[&str]; 3] = [&PASSWORD_KEYS, &TOKEN_KEYS, &POLICY_KEYS];

/// The keys of this key's group, or the key alone.
pub fn group_of(key: &str) -> Vec<&str> {
    match GROUPS.iter().find(|group| group.contains(&key)) {
        Some(group) => group.to_vec(),
        None => vec![key],
    }
}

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
