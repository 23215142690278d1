//! From the API's JSON to changes of the configuration.

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Map, Value};
use tenure_wasm::{Params, builtin};

use crate::config::PolicySource;
use crate::control::Draft;
use crate::input::json;
use crate::state::Edit;

/// A built-in's name, or `{"wasm": BASE64}`. Never a path: the server's files are not the caller's
/// to read.
pub fn policy(value: &Value) -> Result<PolicySource> {
    if let Some(base64) = value.get("wasm").and_then(Value::as_str) {
        let wasm = BASE64_STANDARD
            .decode(base64)
            .context("wasm is not base64")?;
        return Ok(PolicySource::uploaded(wasm.into()));
    }
    let name = value
        .as_str()
        .context("a policy is a built-in's name or {\"wasm\": BASE64}")?;
    PolicySource::built_in(name).with_context(|| {
        let names: Vec<_> = builtin::names().collect();
        format!("{name:?} is not a built-in policy ({})", names.join(", "))
    })
}

/// A policy's parameters, each as the text that the policy will parse.
pub fn params(given: &Map<String, Value>) -> Result<Params> {
    let param = |(name, value): (&String, &Value)| match value {
        Value::String(text) => Ok((name.clone(), text.clone())),
        Value::Number(_) | Value::Bool(_) => Ok((name.clone(), value.to_string())),
        _ => bail!("parameter {name} must be a string, a number or a boolean"),
    };
    given.iter().map(param).collect()
}

/// The keys are those of the configuration file, and `null` unsets one.
///
/// A tenant's settings may hold policies. `draft` keeps their code, and the edit has only the names
/// that it gives them. The arbiter's settings hold none, and need no draft.
pub fn edit(body: Map<String, Value>, mut draft: Option<&mut Draft>) -> Result<Edit> {
    let mut edit = Edit::new();
    for (key, value) in body {
        ensure!(
            key.bytes()
                .all(|byte| byte.is_ascii_lowercase() || byte == b'_'),
            "{key:?}: keys are in lower case, with underscores"
        );
        let setting = match value {
            Value::Null => None,
            value => Some(setting(&key, &value, draft.as_deref_mut())?),
        };
        edit.insert(key, setting);
    }
    Ok(edit)
}

fn setting(key: &str, value: &Value, draft: Option<&mut Draft>) -> Result<toml::Value> {
    match (key, draft) {
        ("policy", Some(draft)) => {
            let source = policy(value).context("policy")?;
            Ok(draft.keep(&source).into())
        }
        ("autopilot", Some(draft)) => {
            let names = keep_candidates(value, draft).context("autopilot")?;
            Ok(names.into())
        }
        _ => json::to_toml(value)
            .with_context(|| format!("{key}: this value has no place in a configuration")),
    }
}

/// `value` is one policy or a list of them.
fn keep_candidates(value: &Value, draft: &mut Draft) -> Result<Vec<String>> {
    let candidates = match value {
        Value::Array(list) => list.as_slice(),
        one => std::slice::from_ref(one),
    };
    let mut names = Vec::new();
    for candidate in candidates {
        names.push(draft.keep(&policy(candidate)?));
    }
    Ok(names)
}
