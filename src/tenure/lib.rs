//! The internals of `tenure`, a cache server that speaks memcached's protocols.
//!
//! **Nothing here is a public interface.** It is a library only so that the binary, the tests and
//! the benchmarks can share it, and any release may change it. What is stable is the command line,
//! the configuration, the wire protocols, the admin API, the WIT and the SDK.
//!
//! # Where to start
//!
//! Each folder's `mod.rs` explains it. The cache itself is in `tenure-engine`, which also has the
//! words that are used throughout.
//!
//! | Folder | Job |
//! | --- | --- |
//! | [`server`] | Sockets and threads |
//! | [`protocol`] | From bytes to operations, and back |
//! | [`control`], [`admin`], [`cli`] | Starting, watching and changing a server |
//! | [`simulate`], [`trial`] | The engine in virtual time |

#![doc(hidden)]

pub mod admin;
pub mod bench;
pub mod chart;
pub mod cli;
pub mod config;
pub mod control;
pub mod input;
pub mod protocol;
pub mod server;
pub mod simulate;
pub mod state;
pub mod system;
pub mod trial;
