//! Settings from the environment. They override the file, and flags override them.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use toml::Value;

use super::memcached_flags::{Overrides, path_value};

const FILE_VARIABLE: &str = "TENURE_CONFIG";

#[derive(Clone, Copy)]
enum Form {
    Text,
    /// With commas between its parts.
    List,
    /// From the working folder.
    Path,
    /// A built-in's name, or a path.
    Policy,
}

/// A key's variable is `TENURE_` and the key in capitals, with `_` for its dot. Any other variable
/// is left alone: Kubernetes sets many that start so, for a Service named `tenure`.
const KEYS: [(&str, Form); 48] = [
    ("memory", Form::Text),
    ("listen", Form::List),
    ("policy", Form::Policy),
    ("compress", Form::Text),
    ("max_connections", Form::Text),
    ("backlog", Form::Text),
    ("idle_timeout", Form::Text),
    ("requests_per_turn", Form::Text),
    ("protocol", Form::Text),
    ("allow_flush", Form::Text),
    ("allow_listing", Form::Text),
    ("allow_watch", Form::Text),
    ("allow_shutdown", Form::Text),
    ("detail_delimiter", Form::Text),
    ("require_login", Form::Text),
    ("login_file", Form::Path),
    ("state_dir", Form::Path),
    ("threads", Form::Text),
    ("cleaners", Form::Text),
    ("max_value", Form::Text),
    ("evictions", Form::Text),
    ("buffer_memory", Form::Text),
    ("lock_memory", Form::Text),
    ("socket_mode", Form::Text),
    ("log.level", Form::Text),
    ("log.format", Form::Text),
    ("admin.listen", Form::Text),
    ("admin.token", Form::Text),
    ("admin.token_file", Form::Path),
    ("admin.tls", Form::Text),
    ("tls.certificate", Form::Path),
    ("tls.key", Form::Path),
    ("tls.client_ca", Form::Path),
    ("tls.client_certificate", Form::Text),
    ("tls.min_version", Form::Text),
    ("tls.ciphers", Form::List),
    ("flash.files", Form::List),
    ("flash.write_budget", Form::Text),
    ("flash.least_item", Form::Text),
    ("flash.idle_time", Form::Text),
    ("flash.io", Form::Text),
    ("flash.overwrite", Form::Text),
    ("arbiter.kind", Form::Text),
    ("arbiter.minimize", Form::Text),
    ("arbiter.tax_rate", Form::Text),
    ("arbiter.idle_time", Form::Text),
    ("arbiter.credit_size", Form::Text),
    ("arbiter.shadow_size", Form::Text),
];

#[derive(Default)]
pub struct Environment {
    pub file: Option<PathBuf>,
    pub overrides: Overrides,
    /// The names of those that gave the overrides.
    pub variables: Vec<String>,
}

impl Environment {
    pub fn read() -> Result<Self> {
        let mut environment = Self {
            file: text_of(FILE_VARIABLE)?.map(PathBuf::from),
            ..Self::default()
        };
        for (key, form) in KEYS {
            let name = format!("TENURE_{}", key.replace('.', "_").to_uppercase());
            if let Some(text) = text_of(&name)? {
                let value = form.value_of(&text).with_context(|| name.clone())?;
                environment.overrides.push((key, value));
                environment.variables.push(name);
            }
        }
        ensure!(
            !(environment.has("admin.token") && environment.has("admin.token_file")),
            "TENURE_ADMIN_TOKEN and TENURE_ADMIN_TOKEN_FILE are both set; unset one"
        );
        Ok(environment)
    }

    pub fn has(&self, key: &str) -> bool {
        self.overrides.iter().any(|(given, _)| *given == key)
    }
}

/// An empty variable counts as none, since templates often leave one so.
fn text_of(name: &str) -> Result<Option<String>> {
    let Some(value) = std::env::var_os(name) else {
        return Ok(None);
    };
    // The value is left out of the error, since it may be a secret.
    let text = value
        .to_str()
        .ok_or_else(|| anyhow!("{name} is not UTF-8"))?;
    Ok(Some(text.trim().to_string()).filter(|text| !text.is_empty()))
}

impl Form {
    fn value_of(self, text: &str) -> Result<Value> {
        match self {
            Self::Text => Ok(text.into()),
            Self::List => Ok(text.split(',').map(str::trim).collect::<Vec<_>>().into()),
            Self::Path => path_value(text),
            Self::Policy => policy_value(text),
        }
    }
}

/// A built-in's name as it is, and a file as a path.
pub fn policy_value(policy: &str) -> Result<Value> {
    if policy.contains(['/', '.']) {
        path_value(policy)
    } else {
        Ok(policy.into())
    }
}
