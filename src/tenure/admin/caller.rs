//! Who is asking, and which tenants they may see.

use std::net::SocketAddr;

use super::failure::{Answer, Failure};
use crate::control::Permit;

/// The operator, or the holder of one tenant's token.
///
/// A handler that takes this lets both in. If it is about a named tenant, it must call
/// [`check`](Self::check) before anything else.
#[derive(Clone)]
pub struct Caller {
    pub permit: Permit,
    pub from: SocketAddr,
}

/// A handler that takes this lets only the operator in.
pub struct Operator(pub Caller);

/// A handler that takes this also lets in other users of the machine, where the API is
/// [private](crate::config::Config::keeps_admin_private). It must change nothing.
pub struct Viewer {
    pub caller: Caller,
    pub may_see_keys: bool,
}

impl Caller {
    /// The one tenant that it may see, or `None` for the operator, who sees all.
    pub fn tenant(&self) -> Option<&str> {
        self.permit.tenant()
    }

    /// For the log and the metrics.
    pub fn kind(&self) -> &'static str {
        if self.tenant().is_some() {
            "tenant"
        } else {
            "operator"
        }
    }

    /// The one that it has `named`, or else its own. `None` stands for all, which only the operator can come to.
    pub fn tenant_in_question(&self, named: Option<String>) -> Answer<Option<String>> {
        let name = named.or(self.tenant().map(String::from));
        if let Some(name) = &name {
            self.check(name)?;
        }
        Ok(name)
    }

    /// Refuses another tenant's token, without saying whether `tenant` exists.
    pub fn check(&self, tenant: &str) -> Answer<()> {
        if self.tenant().is_some_and(|own| own != tenant) {
            return Err(Failure::forbidden("this token is for another tenant"));
        }
        Ok(())
    }
}
