//! The internals of `tenure`, a cache server that speaks memcached's protocols.
//!
//! **Nothing here is a public interface.** It is a library only so that the binary, the tests and
//! the benchmarks can share it, and any release may change it. What is stable is the command line,
//! the configuration, the wire protocols, the admin API, the WIT and the SDK.
//!
//! # Where to start
//!
//! Each folder's `mod.rs` explains it. A request goes down through the first four:
//!
//! | Folder | Job |
//! | --- | --- |
//! | [`server`] | Sockets and threads |
//! | [`protocol`] | From bytes to operations, and back |
//! | [`cache`] | Tenants, and the operations on their items |
//! | [`storage`] | The log that holds the items, and its index |
//! | [`cleaner`] | Frees room in the log, and evicts to do so |
//! | [`policy`] | Runs the WebAssembly that says which of a tenant's items go first |
//! | [`arbiter`], [`locality`] | Which tenants give up memory, by what it would save each |
//! | [`families`] | Which kinds of key a tenant has |
//! | [`control`], [`admin`], [`cli`] | Starting, watching and changing a server |
//!
//! # Words
//!
//! | Word | Meaning |
//! | --- | --- |
//! | Hit, miss | A read that finds its key, and one that does not |
//! | Evict | To drop a valid item for the sake of its room |
//! | LRU | Evicting the least recently used item first |
//! | Tenant | One user of the cache. With its settings it is a `Member`, and it has a *slot* |
//! | Owner | A tenant's slot, as `storage` knows it |
//! | Partition | A tenant, or one class of its items. Ranks are compared only within one |
//! | Valid | Of an item: neither expired nor flushed |
//! | Dead | Of a record: the index no longer leads to it, so its bytes are *garbage* |
//! | Retired | Of a segment: all in it is dead. It is *free* once its readers have gone |
//! | Reservation | The memory that is promised to a tenant |
//! | Reserve | The free segments that the cleaner keeps ahead of the writers |
//!
//! Comments name three papers that methods come from: *Memshare*, on a log that tenants share;
//! *mPart*, on dividing memory by miss-ratio curves; and *pRedis*, on the cost of a miss.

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
pub mod families;
pub mod input;
pub mod locality;
pub mod policy;
pub mod protocol;
pub mod ranking;
pub mod server;
pub mod simulate;
pub mod state;
pub mod storage;
pub mod system;
pub mod time;
pub mod trial;
