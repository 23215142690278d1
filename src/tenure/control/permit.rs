//! Who has asked the admin API for something, and with which token.
//!
//! Work that takes a while keeps its permit, and ends once that token is no longer valid.

use crate::config::{Config, Secret};
use crate::server::Live;

#[derive(Clone)]
pub struct Permit {
    /// `None` for the operator.
    tenant: Option<String>,
    /// `None` if the server asked for none.
    token: Option<Secret>,
    /// Whether nothing is known of the caller, who may be any user of the machine.
    is_anonymous: bool,
}

impl Permit {
    /// For a server without tokens, where every caller is the operator.
    pub const OPEN: Self = Self {
        tenant: None,
        token: None,
        is_anonymous: true,
    };

    /// For root and the server's own user, who are the operator even where others are not.
    pub const OWNER: Self = Self {
        tenant: None,
        token: None,
        is_anonymous: false,
    };

    /// `None` if the token is nobody's.
    pub fn for_token(token: &Secret, config: &Config) -> Option<Self> {
        let is_given =
            |secret: &Option<Secret>| secret.as_ref().is_some_and(|secret| secret.matches(token));
        let tenant = config
            .tenants
            .iter()
            .find(|(_, tenant)| is_given(&tenant.token))
            .map(|(name, _)| name.clone());
        if tenant.is_none() && !is_given(&config.admin_token) {
            return None;
        }
        Some(Self {
            tenant,
            token: Some(token.clone()),
            is_anonymous: false,
        })
    }

    /// `None` for the operator.
    pub fn tenant(&self) -> Option<&str> {
        self.tenant.as_deref()
    }

    /// Whether it would still be given.
    pub fn holds(&self, live: &Live) -> bool {
        let config = &live.config;
        match &self.tenant {
            None if self.is_anonymous && live.is_admin_private => false,
            None => config.admin_token.is_none() || config.admin_token == self.token,
            Some(name) => config
                .tenants
                .get(name)
                .is_some_and(|tenant| tenant.token == self.token),
        }
    }
}
