//! Serves connections: sockets, worker threads and the real clock around the engine.
//!
//! One thread accepts connections and deals them out to the *workers*. A worker is a thread that
//! keeps a connection for life. Other threads make room in the cache
//! and share it out. All of them meet in [`Shared`]. The `control` folder starts the threads, and
//! changes the configuration under them.
//!
//! Read in the order of a connection's life:
//!
//! 1. `listeners` keeps a `socket` for each configured address. Each has a `listener_policy`, which
//!    says for which tenant, and with what kind of `tls`, it lets clients in. `handshake_failures`
//!    tells of those that TLS keeps out.
//! 2. `accept` takes a connection, enters it as a `peer` in the table of `peers`, and hands it to
//!    a `worker`, whose loop serves several connections at a time.
//! 3. A `connection` reads requests from its `stream`, answers them and sends the replies.
//! 4. Its `link` says which tenants it may reach. Through `host` the protocols ask the server for
//!    logins, `reports` and `errands`, and `throttle` slows those who guess passwords.
//! 5. `unsent` keeps the replies that a client has yet to take. `buffers` bounds the memory that
//!    all connections hold between batches of requests.
//!
//! `background` has the loops of the other threads, which sleep on a `wakeup`. `latency` keeps
//! the times that requests take, `phase` says whether the server is ready, and `footprint` whether
//! it fits its container. `flash` reads and writes the second tier. `audit` notes who has flushed or changed something.
//! `handed` has what goes to the next binary in an upgrade.

mod accept;
mod audit;
pub mod background;
mod buffers;
mod clock;
mod connection;
mod errands;
pub mod flash;
pub mod footprint;
mod handed;
mod handshake_failures;
mod host;
pub mod latency;
mod link;
mod listener_policy;
mod listeners;
pub mod logging;
mod peer;
mod peers;
mod phase;
mod reports;
mod shared;
mod socket;
mod stream;
mod throttle;
mod time_slices;
pub mod tls;
mod unsent;
mod wakeup;
mod worker;

pub use audit::Action;
pub use clock::Clock;
pub use flash::FlashDisk;
pub use handed::{HandedConnection, HandedListener};
pub use listeners::{Listeners, Wanted};
pub use phase::{Phase, Upgrades};
pub use shared::{Live, Shared};
pub use throttle::{Prospect, Throttle};
pub use wakeup::Wakeup;
pub use worker::{EventLoop, Mailbox};
