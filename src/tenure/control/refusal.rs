//! The reasons for refusing a request that have an HTTP status of their own.

use std::fmt;

/// Errors that the API tells apart from a bad request.
#[derive(Debug)]
pub enum Refused {
    NoSuchTenant(String),
    TenantExists(String),
    /// A limit has been reached.
    Busy(String),
    /// The operating system has refused something, such as a thread, or the server is stopping.
    Unavailable(String),
    TokenRevoked,
}

impl fmt::Display for Refused {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoSuchTenant(name) => write!(formatter, "there is no tenant {name:?}"),
            Self::TenantExists(name) => write!(formatter, "there is a tenant {name:?} already"),
            Self::Busy(reason) | Self::Unavailable(reason) => formatter.write_str(reason),
            Self::TokenRevoked => formatter.write_str("the token is no longer valid"),
        }
    }
}

impl std::error::Error for Refused {}
