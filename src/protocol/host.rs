//! What the protocols need from the server.

use std::time::Duration;

use crate::cache::Scope;

/// The server, as one connection sees it.
pub trait Host {
    /// Whether anyone can log in on this connection's listener.
    fn has_logins(&self) -> bool;
    /// Whether this user can.
    fn has_user(&self, user: &[u8]) -> bool;
    fn login(&mut self, user: &[u8], password: &[u8]) -> Login;
    fn allows_flush(&self) -> bool;
    /// How far the system's clock has been set forward since the start. Back is negative.
    fn clock_correction_seconds(&self) -> i64;
    fn facts(&self, scope: Scope) -> ServerFacts;
    /// The open connections that have this scope.
    fn connections(&self, scope: Scope) -> Vec<ConnectionInfo>;
    /// Sets how much the whole server logs.
    fn set_verbosity(&self, level: u32);
    /// Resizes the whole cache. An error is shown to the client.
    fn set_memory(&self, bytes: u64) -> Result<(), String>;
}

/// The server's answer to a user and password.
pub enum Login {
    Granted(Scope),
    Refused,
    /// There have been too many failures, or the tenant is being changed. Ask again after this.
    Wait(Duration),
    /// The tenant has all the connections that it may.
    Full,
}

/// The part of `stats` that only the server knows. Connections and logins are counted for the
/// scope that asks.
#[derive(Default)]
pub struct ServerFacts {
    pub uptime_seconds: u64,
    pub threads: usize,
    pub max_connections: usize,
    pub connections: u64,
    pub total_connections: u64,
    pub rejected_connections: u64,
    pub logins: u64,
    pub failed_logins: u64,
    pub tcp_port: u16,
    pub verbosity: u32,
    pub tls: bool,
    pub arbiter: &'static str,
}

/// One connection in `stats conns`.
pub struct ConnectionInfo {
    pub id: u64,
    pub peer: String,
    pub listener: String,
    pub idle_seconds: u64,
}

/// For benchmarks and tests of the protocols alone.
pub struct NoServer;

impl Host for NoServer {
    fn has_logins(&self) -> bool {
        false
    }
    fn has_user(&self, _: &[u8]) -> bool {
        false
    }
    fn login(&mut self, _: &[u8], _: &[u8]) -> Login {
        Login::Refused
    }
    fn allows_flush(&self) -> bool {
        true
    }
    fn clock_correction_seconds(&self) -> i64 {
        0
    }
    fn facts(&self, _: Scope) -> ServerFacts {
        ServerFacts::default()
    }
    fn connections(&self, _: Scope) -> Vec<ConnectionInfo> {
        Vec::new()
    }
    fn set_verbosity(&self, _: u32) {}
    fn set_memory(&self, _: u64) -> Result<(), String> {
        Err("there is no server".into())
    }
}
