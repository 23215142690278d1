//! The unsafe edges of the operating system, each wrapped for the rest of the server. No other module
//! of this crate may have unsafe code.
//!
//! - [`heap`]: keeping the allocator from holding on to freed memory.
//! - [`cgroup`]: the limit on the process's memory.
//! - [`memory_lock`]: keeping memory from being swapped out.
//! - [`identity`]: opening files as the user of `-u`.
//! - [`exec`]: leaving open files to the next program, for an upgrade.
//! - [`socket_owner`]: which user has made a connection.
//! - `transfer`: reading from a socket and writing to it, at the least cost.
//! - `uring`: reading files without waiting for them.

#![allow(unsafe_code)]
#![deny(clippy::undocumented_unsafe_blocks)]

pub mod cgroup;
pub mod exec;
pub mod heap;
pub mod identity;
pub mod memory_lock;
pub mod socket_owner;
mod transfer;
mod uring;

pub use transfer::{receive, send};
pub use uring::Uring;
