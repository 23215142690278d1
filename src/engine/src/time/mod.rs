//! The time that the engine is handed: real in the server, virtual in a simulation.

mod account;
mod now;
mod timeline;

pub use account::{Account, Terms};
pub use now::Now;
pub use timeline::Timeline;
