//! The settings of one run.

use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::values::Values;

/// A server that answers nothing for this long has failed.
pub const SERVER_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Plan<'a> {
    pub server: SocketAddr,
    pub connections: usize,
    /// The most requests in a batch. A connection sends its next batch only when the last has been
    /// answered.
    pub depth: usize,
    pub duration: Duration,
    /// Requests a second, over all connections. Without it, they go as fast as they are answered.
    pub rate: Option<f64>,
    /// Whether a miss is followed by a write.
    pub fill: bool,
    pub values: &'a Values,
    /// Another thread sets this to end the run early, with its report.
    pub stop: &'a AtomicBool,
}
