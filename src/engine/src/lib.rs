//! A cache that many tenants share, with all that keeps it running.
//!
//! **This crate is internal to Tenure.** It is no public interface, and any release may change it.
//!
//! It does no I/O, starts no thread and reads no clock. Its caller hands it the time, a seed and each
//! tenant's policy, and drives its steps. So the server and a simulation run the very same code.
//!
//! # Where to start
//!
//! Each folder's `mod.rs` explains it. Each uses only those below it, and `tenure-store` for the
//! bytes.
//!
//! | Folder | Job |
//! | --- | --- |
//! | [`driver`] | The steps that keep a cache running, and a driver for one thread |
//! | [`arbiter`] | Which tenants give up memory, by what it would save each |
//! | [`cleaner`] | Frees room in the log, and evicts to do so |
//! | [`locality`] | Miss-ratio curves |
//! | [`cache`] | Tenants, and the operations on their items |
//! | [`flash`] | A second tier for evicted items, on a disk |
//! | [`compression`] | Values in less room, and the dictionaries for that |
//! | [`families`] | Which kinds of key a tenant has |
//! | [`ranking`] | What is asked of an eviction policy |
//! | [`time`] | The time that the engine is handed |
//!
//! # Words
//!
//! | Word | Meaning |
//! | --- | --- |
//! | Hit, miss | A read that finds its key, and one that does not |
//! | Evict | To drop a valid item for the sake of its room |
//! | LRU | Evicting the least recently used item first |
//! | Tenant | One user of the cache. With its settings it is a `Member`, and it has a *slot* |
//! | Owner | A tenant's slot, as the store knows it |
//! | Partition | A tenant, or one class of its items. Ranks are compared only within one |
//! | Valid | Of an item: neither expired nor flushed |
//! | Dead | Of a record: the index no longer leads to it, so its bytes are *garbage* |
//! | Retired | Of a segment: all in it is dead. It is *free* once its readers have gone |
//! | Reservation | The memory that is promised to a tenant |
//! | Reserve | The free segments that the cleaner keeps ahead of the writers |
//!
//! Comments name three papers that methods come from: *Memshare*, on a log that tenants share;
//! *mPart*, on dividing memory by miss-ratio curves; and *pRedis*, on the cost of a miss.

pub mod arbiter;
pub mod cache;
pub mod cleaner;
pub mod compression;
pub mod driver;
pub mod families;
pub mod flash;
pub mod locality;
pub mod ranking;
pub mod time;

#[cfg(all(test, not(feature = "shuttle")))]
mod tests;
