//! memcached's wire protocols: bytes in, cache operations, bytes out. No I/O happens here.
//!
//! Clients speak one of two protocols, and the first byte of a connection tells which:
//!
//! - *Text*: a line for each command, such as `get key`. It includes the *meta* commands, such as
//!   `mg key v`, whose options are single letters.
//! - *Binary*: a header of fixed size, and a body.
//!
//! The server hands whatever it has received to [`Conversation::process`]. That answers as many
//! whole requests as it can (a *batch*) into an [`Output`], and returns a [`Pause`] that says what
//! to wait for. Nothing here blocks: a request that cannot finish is left unread, and is repeated
//! in the next batch.
//!
//! Read in this order:
//!
//! 1. `conversation` and `pause`: the way in and the way out. `state` is what lasts in between,
//!    and `terms` what the server has laid down for the connection.
//! 2. `batch`: the loop that finds requests and executes them, for either protocol.
//! 3. `exchange`: what a command has to work with. Each command is a method of `Exchange`. `meter` charges
//!    it to its tenant.
//! 4. `text` and `binary`: the protocols. `get` and `set` are in `text/classic.rs`, where `store`
//!    serves `set` and its kin.
//! 5. `stats`, `slab_stats`, `extstore`, `detail` and `listing`: the reports that both give.
//!    `watch` gives a line for each request as it happens.
//! 6. `output` and `host`: where replies go, and what is asked of the server.
//!
//! memcached's words:
//!
//! - *Client flags*: 32 bits that a client stores with a value, and that the server does not read.
//! - *CAS value*: a number that changes with each write of a key. A client that sends it with a
//!   change asks that the change be made only if the number still matches (compare and swap).
//! - *exptime*: an expiry as a client writes it; see `expiry`.
//! - To *touch* an item is to give it a new expiry. To *flush* is to drop all items.

mod batch;
mod binary;
mod conversation;
mod detail;
mod exchange;
mod expiry;
mod extstore;
mod host;
mod listing;
mod meter;
mod output;
mod pause;
mod slab_stats;
mod state;
mod stats;
mod terms;
mod text;
mod watch;

pub use conversation::{Conversation, SavedConversation};
pub(crate) use host::rows;
pub use host::{Host, Login, NoServer, Power, Report, Rows, yes_or_no};
pub use output::{Output, Part};
pub use pause::Pause;
pub use slab_stats::prefixed;
pub use terms::Terms;

/// The memcached release that the server reports as its version. Clients parse this, and some
/// refuse a server below 1.6.27.
pub const VERSION: &str = "1.6.45";
