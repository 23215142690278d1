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

    /// Two workers may copy one value at the same moment, and each then has its own.
    pub fn make(self: &Arc<Self>, bookmark: &Bookmark, value: Value) -> Arc<ValueCopy> {
        self.bytes.fetch_add(value.detached_bytes(), Relaxed);
        let copy = Arc::new(ValueCopy {
            value: value.detach(),
            bookmark: bookmark.clone(),
            copies: self.clone(),
        });
        self.by_bookmark
            .lock()
            .insert(bookmark.clone(), Arc::downgrade(&copy));
        copy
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
