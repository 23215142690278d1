//! Who wants to hear of every request, for memcached's `watch` and `stats detail`.
//!
//! Each [`Scope`] has an [`Audience`] of its own, and only one scope reaches a tenant. So nobody
//! hears of a tenant that they cannot reach, and no other scope's requests pay for it.
//!
//! A request or a cleaner tells the audience an `event`. That goes into the queue of each `watcher`
//! that wants its kind, and is counted under its key's prefix in `detail`.

mod detail;
mod event;
mod watcher;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwap;
use hashbrown::HashMap;
use parking_lot::Mutex;

pub use detail::{Detail, PrefixCounts};
pub use event::{Departure, Event, Happening, Lookup, StoreStatus, Topic};
pub use watcher::Watcher;

use super::directory::{Directory, Scope};
use crate::time::Now;

/// The first is memcached's limit.
const MOST_WATCHERS_PER_SCOPE: usize = 20;
const MOST_WATCHERS: usize = 128;

pub struct Audience {
    pub scope: Scope,
    pub detail: Detail,
    /// Replaced only under `Audiences::changing`.
    watchers: ArcSwap<Vec<Arc<Watcher>>>,
    /// Events that watchers were sent, and that they lost by falling behind. Added to by the
    /// watchers' connections.
    pub sent: AtomicU64,
    pub skipped: AtomicU64,
}

impl Audience {
    pub fn watchers(&self) -> usize {
        self.watchers.load().len()
    }

    /// This never waits for a watcher. `connection` is 0 for a cleaner.
    pub fn tell(&self, happening: Happening, key: &[u8], connection: u64, at: Now) {
        self.detail.count(happening, key);
        for watcher in self.watchers.load().iter() {
            watcher.offer(happening.topic(), || Event {
                happening,
                key: key.into(),
                connection,
                at,
            });
        }
    }
}

#[derive(Default)]
pub struct Audiences {
    /// Set once any scope has had an audience, so that until then a batch pays for one load. It
    /// publishes nothing: who sees it late misses the first few events.
    is_in_use: AtomicBool,
    by_scope: ArcSwap<HashMap<Scope, Arc<Audience>>>,
    /// Held while `by_scope` or a list of watchers changes.
    changing: Mutex<()>,
}

impl Audiences {
    /// The scope's audience, if it has ever had one.
    #[inline]
    pub fn find(&self, scope: Scope) -> Option<Arc<Audience>> {
        if !self.is_in_use.load(Relaxed) {
            return None;
        }
        self.by_scope.load().get(&scope).cloned()
    }

    /// The scope's audience, if it wants to hear of anything now.
    #[inline]
    pub fn listening_to(&self, scope: Scope) -> Option<Arc<Audience>> {
        self.find(scope)
            .filter(|audience| audience.detail.is_on() || audience.watchers() > 0)
    }

    pub fn find_or_add(&self, scope: Scope) -> Arc<Audience> {
        let _changing = self.changing.lock();
        if let Some(audience) = self.find(scope) {
            return audience;
        }
        let audience = Arc::new(Audience {
            scope,
            detail: Detail::new(scope),
            watchers: ArcSwap::default(),
            sent: AtomicU64::new(0),
            skipped: AtomicU64::new(0),
        });
        let mut by_scope = HashMap::clone(&self.by_scope.load());
        by_scope.insert(scope, audience.clone());
        self.by_scope.store(Arc::new(by_scope));
        self.is_in_use.store(true, Relaxed);
        audience
    }

    /// Forgets the audiences of tenants that have gone, or whose login has changed.
    pub fn forget_lapsed(&self, directory: impl FnOnce() -> Arc<Directory>) {
        let _changing = self.changing.lock();
        // Taken under the lock, so that no audience is newer than it.
        let directory = directory();
        let holds = |scope: &Scope| directory.principal(*scope).is_some();
        let by_scope = self.by_scope.load();
        if !by_scope.keys().all(holds) {
            let mut kept = HashMap::clone(&by_scope);
            kept.retain(|scope, _| holds(scope));
            self.by_scope.store(Arc::new(kept));
        }
    }

    /// `None` if there are too many watchers already.
    pub fn subscribe(self: &Arc<Self>, scope: Scope, topics: &[Topic]) -> Option<Subscription> {
        let audience = self.find_or_add(scope);
        let _changing = self.changing.lock();
        let all: usize = self
            .by_scope
            .load()
            .values()
            .map(|one| one.watchers())
            .sum();
        if all >= MOST_WATCHERS || audience.watchers() >= MOST_WATCHERS_PER_SCOPE {
            return None;
        }
        let watcher = Arc::new(Watcher::new(topics));
        let mut watchers = Vec::clone(&audience.watchers.load());
        watchers.push(watcher.clone());
        audience.watchers.store(Arc::new(watchers));
        Some(Subscription {
            audiences: self.clone(),
            audience,
            watcher,
        })
    }
}

/// The watcher gets events until this is dropped.
pub struct Subscription {
    audiences: Arc<Audiences>,
    pub audience: Arc<Audience>,
    pub watcher: Arc<Watcher>,
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let _changing = self.audiences.changing.lock();
        let mut watchers = Vec::clone(&self.audience.watchers.load());
        watchers.retain(|other| !Arc::ptr_eq(other, &self.watcher));
        self.audience.watchers.store(Arc::new(watchers));
    }
}
