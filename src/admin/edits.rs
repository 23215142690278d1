//! From the API's JSON to changes of the configuration.

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Map, Value};

use crate::config::PolicySource;
use crate::control::Draft;
use crate::input::json;
use crate::policy::{Params, builtin};
use crate::state::Edit;

/// A built-in's name, or `{"wasm": BASE64}`. Never a path: the server's files are not the caller's to read.
pub fn policy(value: &Value) -> Result<PolicySource> {
    if let Some(wasm) = value.get("wasm").and_then(Value::as_str) {
        return Ok(PolicySource::uploaded(
            BASE64_STANDARD
                .decode(wasm)
                .context("wasm is not base64")?
                .into(),
        ));
    }
    let name = value
        .as_str()
        .context("a policy is a built-in's name or {\"wasm\": BASE64}")?;
    PolicySource::built_in(name).with_context(|| {
        format!(
            "{name:?} is not a built-in policy ({})",
            builtin::names().collect::<Vec<_>>().join(", ")
        )
    })
}

pub fn params(params: &Map<String, Value>) -> Result<Params> {
    let param = |(name, value): (&String, &Value)| match value {
        Value::String(text) => Ok((name.clone(), text.clone())),
        Value::Number(_) | Value::Bool(_) => Ok((name.clone(), value.to_string())),
        _ => bail!("parameter {name} must be a string, a number or a boolean"),
    };
    params.iter().map(param).collect()
}

/// The keys are those of the configuration file, and `null` unsets one.
pub fn edit(body: Map<String, Value>, mut draft: Option<&mut Draft>) -> Result<Edit> {
    let mut edit = Edit::new();
    for (key, value) in body {
        ensure!(
            key.bytes()
                .all(|byte| byte.is_ascii_lowercase() || byte == b'_'),
            "{key:?}: keys are in lower case, with underscores"
        );
        let value =
            match (key.as_str(), &value, draft.as_deref_mut()) {
                (_, Value::Null, _) => None,
                ("policy", value, Some(draft)) => {
                    Some(draft.keep(&policy(value).context("policy")?).into())
                }
                ("autopilot", value, Some(draft)) => {
                    let listed = value
                        .as_array()
                        .map_or(std::slice::from_ref(value), Vec::as_slice)
                        .iter();
                    Some(
                        listed
                            .map(|one| Ok(draft.keep(&policy(one)?)))
                            .collect::<Result<Vec<_>>>()
                            .context("autopilot")?
                            .into(),
                    )
                }
                _ => Some(json::to_toml(&value).with_context(|| {
                    format!("{key}: this value has no place in a configuration")
                })?),
            };
        edit.insert(key, value);
    }
    Ok(edit)
}
