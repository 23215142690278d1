//! The steps that keep a cache running, and a driver for one thread.
//!
//! A running cache has three kinds of work. A `Worker` runs requests, a `Cleaner` makes room, and
//! the [`Keeper`] learns from the traffic and has the arbiter set targets. None has a thread of its
//! own: the caller drives each, and hands it the time. The server does so from its threads.
//!
//! Beside them the [`Trainer`] makes dictionaries, if values are compressed. With flash, the caller also
//! has a `disk` take what is queued for it, and the [`Reclaimer`] make room there.
//!
//! Read `keeper` first. `inline` then drives them all on one thread in virtual time, for
//! simulations, trials and tests, and `miniature` feeds that with requests that have no values.

mod disk;
mod inline;
mod keeper;
mod lull;
mod miniature;
mod reclaimer;
mod trainer;

pub use disk::{Disk, MemoryDisk, write_next};
pub use inline::Inline;
pub use keeper::Keeper;
pub use miniature::{Miniature, Op, Sizing, Tally};
pub use reclaimer::{Reclaimed, Reclaimer};
pub use trainer::Trainer;
