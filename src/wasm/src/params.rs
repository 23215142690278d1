//! The parameters that a tenant gives its policy.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};

use super::wit;

const MAX_PARAMETER_BYTES: usize = 4096;

/// Values by name. They are text, which the policy parses.
pub type Params = BTreeMap<String, String>;

/// Refuses names that the policy does not describe, and values that are too long. Whether a value
/// makes sense is for the policy to say.
pub fn validate(params: &Params, description: &wit::Description) -> Result<()> {
    let known = &description.parameters;
    for (name, value) in params {
        ensure!(
            value.len() <= MAX_PARAMETER_BYTES,
            "parameter {name} is longer than {MAX_PARAMETER_BYTES} bytes"
        );
        if !known.iter().any(|parameter| parameter.name == *name) {
            let takes = list_names(known);
            bail!(
                "unknown parameter {name:?}; {} takes {takes}",
                description.name
            );
        }
    }
    Ok(())
}

fn list_names(parameters: &[wit::Parameter]) -> String {
    if parameters.is_empty() {
        return "none".into();
    }
    let names: Vec<&str> = parameters
        .iter()
        .map(|parameter| parameter.name.as_str())
        .collect();
    names.join(", ")
}
