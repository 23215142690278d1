//! What becomes of a change through the API that cannot be carried out any more.

use std::fmt;

use anyhow::Error;

pub struct Setback {
    pub tenant: String,
    /// The tenant's key, or the first of its group.
    pub key: String,
    pub outcome: Outcome,
    /// Starts with the dotted key.
    pub reason: Error,
}

/// But for the first, the change is kept, and counts again once the cause has gone.
#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    /// The change is forgotten, and what the file says counts.
    Lapsed,
    /// A password or token matches nothing.
    Locked,
    /// The tenant has no token.
    NoToken,
    /// It has no listener, and does not move to the shared one.
    NoListener,
    /// It gets LRU, or its autopilot does without a candidate.
    NoPolicy,
    /// The shared listener needs a login, and nobody has one.
    NoLogins,
}

impl Outcome {
    fn message(self) -> &'static str {
        match self {
            Self::Lapsed => "a change through the API lapses",
            Self::Locked => "cannot read a secret, so none is valid",
            Self::NoToken => "going on without a tenant's token",
            Self::NoListener => "going on without a tenant's listener",
            Self::NoPolicy => "going on without a tenant's policy",
            Self::NoLogins => "the API's changes leave the shared listener closed to all",
        }
    }
}

impl Setback {
    pub fn new(tenant: &str, key: &str, outcome: Outcome, reason: Error) -> Self {
        Self {
            tenant: tenant.into(),
            key: key.into(),
            outcome,
            reason,
        }
    }

    pub fn log(&self) {
        let Self { tenant, key, .. } = self;
        let reason = format!("{:#}", self.reason);
        tracing::warn!(tenant, key, reason, "{}", self.outcome.message());
    }
}

impl fmt::Display for Setback {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: {:#}", self.outcome.message(), self.reason)
    }
}
