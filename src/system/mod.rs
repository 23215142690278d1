//! The unsafe edges of the operating system, the processor and wasmtime, each wrapped for the rest
//! of the program. Only this folder and `storage` may have unsafe code.
//!
//! - `mapping`: memory straight from the system, for the log, the index and policies.
//! - [`guest_memory`]: such a mapping as a policy's WebAssembly memory. Read it after `mapping`.
//! - [`machine_code`]: compiling a policy in a child process, and loading the result.
//! - [`heap`]: keeping the allocator from holding on to freed memory.
//! - [`cgroup`]: the limit on the process's memory.
//! - [`memory_lock`]: keeping memory from being swapped out.
//! - [`identity`]: opening files as the user of `-u`.
//! - [`socket_owner`]: which user has made a connection.
//! - `processor`: prefetching, and copying past the processor's cache.
//! - `transfer`: reading from a socket and writing to it, at the least cost.

#![allow(unsafe_code)]
#![deny(clippy::undocumented_unsafe_blocks)]

pub mod cgroup;
pub mod guest_memory;
pub mod heap;
pub mod identity;
pub mod machine_code;
mod mapping;
pub mod memory_lock;
mod processor;
pub mod socket_owner;
mod transfer;

pub use mapping::{Mapping, PAGE_BYTES};
pub use processor::{copy_uncached, prefetch};
pub use transfer::{receive, send};
