//! Serves connections: sockets, worker threads and the real clock around the engine.

pub mod background;
mod buffers;
mod connection;
mod door;
mod link;
mod listeners;
pub mod logging;
mod peers;
mod shared;
mod throttle;
pub mod tls;

pub use connection::become_worker;
pub use listeners::{Listeners, Wanted};
pub use shared::{Clock, Live, Shared, Wakeup};
pub use throttle::{Prospect, Throttle};
