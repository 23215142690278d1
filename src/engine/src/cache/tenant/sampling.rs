//! Who wants samples of a tenant's requests: the cache's tap, and any feeds.
//!
//! Each has a threshold, and gets the requests for the keys whose sample hash is below it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;

use crate::cache::tap::Feed;

/// Kept apart from [`Feeds`], since every request reads it.
#[derive(Default)]
pub struct Thresholds {
    tap: AtomicU64,
    /// The highest of any feed. Written under the lock of [`Feeds`].
    feeds: AtomicU64,
}

impl Thresholds {
    #[inline]
    pub fn tap(&self) -> u64 {
        self.tap.load(Relaxed)
    }

    pub fn set_tap(&self, threshold: u64) {
        self.tap.store(threshold, Relaxed);
    }

    #[inline]
    pub fn feeds(&self) -> u64 {
        self.feeds.load(Relaxed)
    }

    /// Of the tap's and all feeds', so that one comparison dismisses most requests.
    #[inline]
    pub fn highest(&self) -> u64 {
        self.tap().max(self.feeds())
    }
}

#[derive(Default)]
pub struct Feeds {
    attached: ArcSwap<Vec<Arc<Feed>>>,
    /// Held while `attached` and their threshold change. Readers take no lock.
    changing: Mutex<()>,
}

impl Feeds {
    #[inline]
    pub fn current(&self) -> Guard<Arc<Vec<Arc<Feed>>>> {
        self.attached.load()
    }

    pub fn attach(&self, feed: &Arc<Feed>, thresholds: &Thresholds) {
        self.change(thresholds, |feeds| feeds.push(feed.clone()));
    }

    pub fn detach(&self, feed: &Arc<Feed>, thresholds: &Thresholds) {
        self.change(thresholds, |feeds| {
            feeds.retain(|other| !Arc::ptr_eq(other, feed));
        });
    }

    /// Makes a change, and works out the highest threshold anew.
    fn change(&self, thresholds: &Thresholds, change: impl FnOnce(&mut Vec<Arc<Feed>>)) {
        let _changing = self.changing.lock();
        let mut feeds = Vec::clone(&self.attached.load());
        change(&mut feeds);
        let highest = feeds.iter().map(|feed| feed.threshold).fold(0, u64::max);
        thresholds.feeds.store(highest, Relaxed);
        self.attached.store(Arc::new(feeds));
    }
}
