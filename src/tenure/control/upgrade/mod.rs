//! Puts the binary that is now on disk in the place of the running one, without turning a client away.
//!
//! The process stays the same, so service managers, pid files and containers see nothing of it.
//!
//! 1. The new binary is run as a child, to `check` that it would start with these flags, this file and the API's changes.
//!    Up to here, nothing has changed.
//! 2. The server reloads, so that both binaries go by the same file.
//! 3. It stops accepting, and new clients wait in the system's backlog. Each worker gives up its connections between two
//!    requests. The threads stop, and the items are saved as at any stop.
//! 4. The process executes the new binary, and leaves it a `handover` with every socket still open.
//! 5. That starts as usual, but with those sockets. If it fails before it serves, it executes the old binary with the same
//!    handover.
//!
//! No request is served between 3 and 5, so no value can be stale.

mod check;
mod handover;

pub use check::{CHECK_COMMAND, Candidate, check_as_child};
pub use handover::{Estate, Handover, Inheritance, hold_signals, release_signals};
