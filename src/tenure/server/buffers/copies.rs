//! Copies of long values, for clients that have yet to take them. All who wait for the same value
//! share one copy, so a crowd that reads a popular key costs no more than one reader.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tenure_engine::cache::{Bookmark, DetachedValue, Value};

#[derive(Default)]
pub struct Copies {
    by_bookmark: Mutex<HashMap<Bookmark, Weak<ValueCopy>>>,
    /// What all of them take.
    bytes: AtomicUsize,
}

pub struct ValueCopy {
    pub value: DetachedValue,
    bookmark: Bookmark,
    copies: Arc<Copies>,
}

impl Copies {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub fn find(&self, bookmark: &Bookmark) -> Option<Arc<ValueCopy>> {
        self.by_bookmark.lock().get(bookmark)?.upgrade()
    }

    /// Several workers may copy one value at the same moment, so that none waits for another. The
    /// first to finish has its copy shared, and the others drop theirs.
    pub fn make(self: &Arc<Self>, bookmark: &Bookmark, value: Value) -> Arc<ValueCopy> {
        self.bytes.fetch_add(value.detached_bytes(), Relaxed);
        let copy = Arc::new(ValueCopy {
            value: value.detach(),
            bookmark: bookmark.clone(),
            copies: self.clone(),
        });
        // `copy` must outlive the lock, since dropping it takes that too.
        self.list_unless_there_is_one(&copy)
    }

    fn list_unless_there_is_one(&self, copy: &Arc<ValueCopy>) -> Arc<ValueCopy> {
        let mut by_bookmark = self.by_bookmark.lock();
        let listed = by_bookmark.entry(copy.bookmark.clone()).or_default();
        listed.upgrade().unwrap_or_else(|| {
            *listed = Arc::downgrade(copy);
            copy.clone()
        })
    }
}

impl Drop for ValueCopy {
    fn drop(&mut self) {
        self.copies
            .bytes
            .fetch_sub(self.value.heap_bytes(), Relaxed);
        let mut by_bookmark = self.copies.by_bookmark.lock();
        let listed = by_bookmark.get(&self.bookmark);
        if listed.is_some_and(|listed| listed.strong_count() == 0) {
            by_bookmark.remove(&self.bookmark);
        }
    }
}
