//! Wording about a tenant that several commands share.

use tenure_engine::cache::DEFAULT_TENANT;
use tenure_wasm::Params;

use crate::admin::model::TenantStatus;

/// What [`Routes::describe`] says of a tenant that no client can reach.
pub const UNREACHABLE: &str = "nothing";

/// The ways by which a client's request comes to a tenant.
pub struct Routes<'a> {
    pub tenant: &'a str,
    pub prefixes: &'a [String],
    /// The addresses of its own listeners.
    pub listen: &'a [String],
    pub has_login: bool,
}

impl<'a> Routes<'a> {
    pub fn of(tenant: &'a TenantStatus) -> Self {
        Self {
            tenant: &tenant.name,
            prefixes: if tenant.prefixes.is_empty() {
                tenant.prefix.as_slice()
            } else {
                &tenant.prefixes
            },
            listen: &tenant.listen,
            has_login: tenant.login,
        }
    }

    /// Text to follow the words "reached by".
    pub fn describe(&self) -> String {
        let mut ways = Vec::new();
        for prefix in self.prefixes {
            ways.push(format!("{}*", prefix.escape_debug()));
        }
        if self.tenant == DEFAULT_TENANT {
            ways.push("other keys".into());
        }
        ways.extend_from_slice(self.listen);
        if self.has_login {
            ways.push("login".into());
        }
        if ways.is_empty() {
            UNREACHABLE.into()
        } else {
            ways.join(", ")
        }
    }
}

/// A policy's name, followed by each parameter as `KEY=VALUE`.
pub fn policy_text(name: &str, params: &Params) -> String {
    let mut words = vec![name.to_string()];
    for (key, value) in params {
        words.push(format!("{key}={}", value.escape_debug()));
    }
    words.join(" ")
}

pub fn limited_by_max(tenant: &str) -> String {
    format!("{tenant} is held back by its max. Raise that: more memory alone would not help it.")
}
