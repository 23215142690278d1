//! Listeners and connections as one binary hands them to the next, in an upgrade.
//!
//! The names of the fields are part of that format, which `control/upgrade` gives a version.

use serde::{Deserialize, Serialize};

use super::shared::Live;
use crate::config::Secret;
use crate::protocol::SavedConversation;
use crate::system::exec::Descriptor;

#[derive(Serialize, Deserialize)]
pub struct HandedListener {
    pub socket: Descriptor,
    /// As it is configured.
    pub address: String,
    /// Only for port 0.
    pub tenant: Option<String>,
}

/// One that has no reply left to send.
#[derive(Serialize, Deserialize)]
pub struct HandedConnection {
    pub socket: Descriptor,
    /// The label of its listener, and whose that is.
    pub listener: String,
    pub listeners_tenant: Option<String>,
    /// `None` if it has yet to log in.
    pub login: Option<HandedLogin>,
    pub conversation: SavedConversation,
    /// Received and not yet answered, in base64.
    pub input: String,
}

/// The terms on which a connection reaches a tenant. It goes on only if they are still the same.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct HandedLogin {
    pub tenant: String,
    needs_login: bool,
    password_digest: Option<[u8; 32]>,
}

impl HandedLogin {
    /// `None` if there is no such tenant.
    pub fn of(tenant: &str, live: &Live) -> Option<Self> {
        let config = live.config.tenants.get(tenant)?;
        Some(Self {
            tenant: tenant.into(),
            needs_login: config.needs_login,
            password_digest: config.password.as_ref().map(Secret::digest),
        })
    }
}
