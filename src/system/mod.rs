//! The unsafe edges of the operating system, the processor and wasmtime, each behind a safe interface.
//!
//! Only this folder and `storage` may have unsafe code.

#![allow(unsafe_code)]
#![deny(clippy::undocumented_unsafe_blocks)]

pub mod guest_memory;
pub mod heap;
pub mod machine_code;
mod mapping;
mod processor;

pub use mapping::{Mapping, PAGE_BYTES};
pub use processor::{copy_uncached, prefetch};
