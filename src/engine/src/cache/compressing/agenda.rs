//! What is left for the cleaner's compressor to do, and when it is to be woken.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use tenure_store::Store;

/// The cleaner is woken for this many hot keys. Beyond the most, a key waits for its next read.
const HOT_KEYS_PER_WAKING: usize = 64;
const MOST_HOT_KEYS: usize = 256;

/// How far the compressor has got with a segment. It is kept as the segment's note.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Review {
    /// As every segment begins.
    Unseen = 0,
    /// It has been seen, but under an earlier plan.
    Outdated = 1,
    Done = 2,
}

impl Review {
    #[inline]
    pub fn of(store: &Store, segment: usize) -> Self {
        match store.note(segment) {
            0 => Self::Unseen,
            1 => Self::Outdated,
            _ => Self::Done,
        }
    }

    pub fn set(self, store: &Store, segment: usize) {
        store.set_note(segment, self as u8);
    }
}

/// A tenant's slot, and a key.
pub type HotKey = (u16, Box<[u8]>);

#[derive(Default)]
pub struct Agenda {
    /// Whether any tenant compresses. It is set with each change of the tenants.
    is_on: AtomicBool,
    /// Whether items are being evicted before the compressor has got to them.
    is_behind: AtomicBool,
    /// The compressor wants a turn once clients have taken this many segments in all.
    due_at_segments: AtomicUsize,
    /// Compressed items that are read often.
    hot_keys: Mutex<Vec<HotKey>>,
    /// Their number, for reading without the lock.
    hot_key_count: AtomicUsize,
}

impl Agenda {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub(in crate::cache) fn set_on(&self, is_on: bool) {
        self.is_on.store(is_on, Relaxed);
    }

    #[inline]
    pub(in crate::cache) fn is_behind(&self) -> bool {
        self.is_behind.load(Relaxed)
    }

    pub fn set_behind(&self, is_behind: bool) {
        self.is_behind.store(is_behind, Relaxed);
    }

    #[inline]
    pub fn is_due(&self, store: &Store) -> bool {
        (self.is_on() && store.written_segments() >= self.due_at_segments.load(Relaxed))
            || self.hot_key_count.load(Relaxed) >= HOT_KEYS_PER_WAKING
    }

    pub fn set_due_at(&self, written_segments: usize) {
        self.due_at_segments.store(written_segments, Relaxed);
    }

    /// A request never waits for the lock.
    pub(in crate::cache) fn add_hot_key(&self, slot: u16, key: &[u8]) {
        if self.hot_key_count.load(Relaxed) < MOST_HOT_KEYS
            && let Some(mut hot_keys) = self.hot_keys.try_lock()
        {
            hot_keys.push((slot, key.into()));
            self.hot_key_count.store(hot_keys.len(), Relaxed);
        }
    }

    pub fn take_hot_keys(&self) -> Vec<HotKey> {
        if self.hot_key_count.load(Relaxed) == 0 {
            return Vec::new();
        }
        let mut hot_keys = self.hot_keys.lock();
        self.hot_key_count.store(0, Relaxed);
        std::mem::take(&mut hot_keys)
    }
}
