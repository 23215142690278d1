//! The internals of the `tenure` binary. **Nothing here is a public interface**: it is a library only so that the
//! binary, the tests and the benchmarks can share it, and any release may change it.
//!
//! What is stable is the command line, the configuration, the wire protocols, the admin API, the WIT and the SDK.

#![doc(hidden)]

pub mod admin;
pub mod arbiter;
pub mod bench;
pub mod cache;
pub mod chart;
pub mod cleaner;
pub mod cli;
pub mod config;
pub mod control;
pub mod engine;
pub mod input;
pub mod locality;
pub mod policy;
pub mod protocol;
pub mod server;
pub mod simulate;
pub mod state;
pub mod storage;
pub mod system;
pub mod time;
pub mod trial;
