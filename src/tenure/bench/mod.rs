//! A load generator for any memcached server. It speaks the text protocol, and checks every reply.
//!
//! [`run`] takes a [`Load`], which says what to send, and a [`Plan`], which says where, how fast
//! and for how long. It drives all connections from the calling thread, and returns a [`Report`].
//!
//! Read in this order:
//!
//! 1. `plan`, `load` and `synthetic`: the settings, and where requests come from.
//!    `values` and `examples`: what is stored.
//! 2. `driver`: the event loop.
//! 3. `connection`, `pending` and `wire`: one socket, one request in flight, and their bytes.
//! 4. `report` and `server_cpu`: what is measured.

mod connection;
mod driver;
mod examples;
mod load;
mod pending;
mod plan;
mod report;
mod server_cpu;
mod synthetic;
mod values;
mod wire;

pub use driver::run;
pub use examples::{Examples, MOST_EXAMPLE_KEYS};
pub use load::Load;
pub use plan::Plan;
pub use report::{Latency, Report};
pub use synthetic::Synthetic;
pub use values::Values;
