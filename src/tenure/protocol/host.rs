//! What the protocols need from the server.

use std::task::Poll;
use std::time::Duration;

use tenure_engine::cache::{Scope, Tenant};

/// Of `stats`. Each is a name and its value.
pub type Rows = Vec<(String, String)>;

/// Makes [`Rows`] from `"name": value` pairs.
macro_rules! rows {
    ($($name:literal: $value:expr),* $(,)?) => {
        vec![$(($name.to_string(), $value.to_string())),*]
    };
}
pub(crate) use rows;

pub fn yes_or_no(flag: bool) -> &'static str {
    if flag { "yes" } else { "no" }
}

/// The server, as one connection sees it. The defaults are those of having no server.
pub trait Host {
    /// Whether anyone can log in on this connection's listener.
    fn has_logins(&self) -> bool {
        false
    }

    /// Whether this user can.
    fn has_user(&self, _user: &[u8]) -> bool {
        false
    }

    fn login(&mut self, _user: &[u8], _password: &[u8]) -> Login {
        Login::Refused
    }

    fn allows(&self, power: Power) -> bool {
        power != Power::Shutdown
    }

    /// How far the system's clock has been set forward since the start. Back is negative.
    fn clock_correction_seconds(&self) -> i64 {
        0
    }

    /// What ends a key's prefix in `stats detail`.
    fn detail_delimiter(&self) -> u8 {
        b':'
    }

    /// The rows of a report that only the server knows, as far as this scope may see them.
    fn report(&self, _report: Report, _scope: Scope) -> Rows {
        Rows::new()
    }

    /// Sets how much the whole server logs.
    fn set_verbosity(&self, _level: u32) {}

    fn logs_requests(&self) -> bool {
        false
    }

    fn log_request(&self, _request: &str) {}

    /// Resizes the whole cache. An error is shown to the client.
    fn set_memory(&self, _bytes: u64) -> Result<(), String> {
        Err("there is no server".into())
    }

    /// Ask again until it is ready. An error is shown to the client.
    fn refresh_certificates(&mut self) -> Poll<Result<(), String>> {
        Poll::Ready(Err("there is no server".into()))
    }

    /// Call for each flush that the connection has asked for.
    fn note_flush(&self, _principal: &Tenant, _delay_seconds: u32) {}

    fn shut_down(&self) {}
}

/// For benchmarks and tests of the protocols alone.
pub struct NoServer;

impl Host for NoServer {}

/// The server's answer to a user and password.
pub enum Login {
    Granted(Scope),
    Refused,
    /// There have been too many failures, or the tenant is being changed. Ask again after this.
    Wait(Duration),
    /// The tenant has all the connections that it may.
    Full,
}

/// What the configuration can deny to clients.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Power {
    Flush,
    Listing,
    Watch,
    Shutdown,
}

/// A group of `stats`.
#[derive(Clone, Copy)]
pub enum Report {
    General,
    Settings,
    Connections,
    Cleaner,
}
