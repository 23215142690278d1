//! memcached's operations, free of any protocol. They are methods of a [`Session`], which is a
//! worker's hold on the cache for one batch of requests.
//!
//! In the order in which to read them:
//!
//! - `worker` opens a session. `key` and `outcome` are what goes into an operation and comes out.
//! - `read` is a plain `get`. `record` and `telling` pass on that any request has happened.
//! - `change` is every other request's way. In it, `entry` locks the key, and `put` stores an item or
//!   finds that there is no room. `restore` uses those two for items from disk, with an `advance`.
//! - `write` (`set` and its kin), `delete`, `arithmetic` and `fetch` decide what the change is.
//! - `recall` brings an item back from flash, for any request that needs it.
//! - `bookmark` finds a value again for a slow reader. `overview` is about the cache as a whole.
//!
//! Every expiry here is a Unix second, or 0 for never.

mod advance;
mod arithmetic;
mod bookmark;
mod change;
mod delete;
mod entry;
mod fetch;
mod key;
mod outcome;
mod overview;
mod put;
mod read;
mod recall;
mod record;
mod restore;
mod telling;

mod worker;
mod write;

use std::sync::Arc;

use smallvec::SmallVec;
use tenure_store::Pin;
use tenure_store::prefetch;

pub use arithmetic::Arithmetic;
pub use bookmark::Bookmark;
pub use delete::Delete;
pub use fetch::{Fetch, Fetched};
pub use key::Key;
pub use outcome::{Outcome, Refusal};
pub use overview::IndexFigures;
pub use worker::Worker;
pub use write::{Mode, Write};

use super::audience::Audience;
use super::directory::{Directory, Member, Scope};
use super::shared::Cache;
use super::tap::Access;
use super::tenant::{Counter, Period, Place, Tenant};
use crate::flash::Reads;
use crate::time::Now;

/// [`Session::prefetch`] takes this many without allocating. Their items fit the fastest cache.
pub const PREFETCHED_KEYS: usize = 64;

/// Who is to be told of a batch's requests, and whose they are.
struct Listeners {
    audience: Arc<Audience>,
    connection: u64,
}

pub struct Session<'p> {
    cache: &'p Cache,
    pub directory: &'p Directory,
    /// While this is held, no item that the session has seen is overwritten in memory.
    pin: &'p Pin<'p>,
    pub now: Now,
    /// The Unix second of `now`.
    pub second: u32,
    /// The caller sets this when the cleaner can free no segment. A write that needs one then fails
    /// instead of asking to wait.
    pub give_up: bool,
    /// The work done so far, as bytes written to the log.
    pub effort_bytes: usize,
    /// The worker's number, which picks its row of counters and its open segments.
    worker: usize,
    /// For the tap, which gets them at the end of the batch.
    samples: &'p mut Vec<Access>,
    /// For leasing ticks. A simulation has none, so that its clocks count exactly.
    period: Option<Period>,
    listeners: Option<Listeners>,
    /// Held by a write that waits for room under its tenant's `max`.
    place: Option<Place>,
    /// Whether a write has been told to wait. Only then does `place` outlast the batch.
    must_wait: bool,
    /// What has been read from flash for this client, or is to be.
    reads: &'p mut Reads,
    /// Whether a request has been told to wait for that.
    awaits_flash: bool,
}

impl<'p> Session<'p> {
    /// Finds a key's tenant. `None` if the scope is no longer valid.
    #[inline]
    pub fn key<'k>(&self, scope: Scope, bytes: &'k [u8]) -> Option<Key<'k, 'p>> {
        let member = self.directory.route(scope, bytes)?;
        Some(self.key_in(member, bytes))
    }

    #[inline]
    pub fn key_in<'k>(&self, member: &'p Member, bytes: &'k [u8]) -> Key<'k, 'p> {
        member.tenant.prefetch();
        Key {
            member,
            stored: self.cache.store.key(member.slot, bytes),
        }
    }

    /// Starts loading what requests for these keys will need, so that their cache misses overlap.
    ///
    /// A processor looks only a few hundred instructions ahead. So each step has a loop of its own,
    /// with as little else in it as can be.
    #[inline]
    pub fn prefetch<'k>(&self, keys: impl Iterator<Item = &'k Key<'k, 'p>> + Clone)
    where
        'p: 'k,
    {
        // An item's address is in the index, so that has to come first.
        for key in keys.clone() {
            self.pin.prefetch_index(key.hash());
        }
        let mut items = SmallVec::<[_; PREFETCHED_KEYS]>::new();
        for key in keys {
            let tenant = key.tenant();
            tenant.counters.prefetch(self.worker);
            if let Some(place) = self.pin.locate(&key.stored) {
                items.push((place, tenant.usual_item_lines()));
            }
        }
        for &(place, lines) in &items {
            self.pin.prefetch_item(place, lines);
        }
    }

    /// Starts loading what a write needs, besides what a read does.
    #[inline]
    pub fn prefetch_for_write(&self, key: &Key) {
        let Member { tenant, spec, .. } = key.member;
        prefetch(&spec.max);
        prefetch(&spec.costs);
        prefetch(&spec.classes);
        prefetch(tenant.partition(0));
        prefetch(&tenant.parked);
        prefetch(&tenant.policy);
        tenant.counters.prefetch_for_write(self.worker);
        self.pin.prefetch_lock(key.hash());
        self.cache.misses.prefetch(key.hash());
    }

    #[inline]
    pub fn count(&self, tenant: &Tenant, counter: Counter, amount: u64) {
        tenant.counters.add_as(self.worker, counter, amount);
    }
}
