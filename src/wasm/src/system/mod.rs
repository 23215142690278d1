//! wasmtime's unsafe edges. No other module of this crate may have unsafe code.
//!
//! - [`guest_memory`]: a mapping as a policy's WebAssembly memory.
//! - [`machine_code`]: compiling a policy in a child process, and loading the result.

#![allow(unsafe_code)]
#![deny(clippy::undocumented_unsafe_blocks)]

pub mod guest_memory;
pub mod machine_code;
