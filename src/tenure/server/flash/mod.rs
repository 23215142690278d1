//! Does the reading and writing for the engine's flash.
//!
//! - `disk` is the files, and `health` how they are faring.
//! - `reader` reads for a worker's connections, a `group` at a time: through io_uring, or a `pool` of threads.
//! - `threads` has the loops that write and that make room.
//! - `patience` says how long a cleaner waits for those.

mod disk;
mod group;
mod health;
mod patience;
mod pool;
mod reader;
pub mod threads;

pub use disk::FlashDisk;
pub(super) use patience::Patience;
pub use pool::POOL_THREADS;
pub(super) use reader::{FlashReader, with_reader};
