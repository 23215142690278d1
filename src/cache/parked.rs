//! Which of a tenant's items on disk are still good.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use hashbrown::HashMap;
use parking_lot::Mutex;

/// The key hash of each parked item, with its write tick. A change to the key strikes it out.
/// Entries are made and removed under the lock of the key's shard.
#[derive(Default)]
#[repr(C)]
pub struct Parked {
    any: AtomicBool,
    written: Mutex<HashMap<u64, u64>>,
}

impl Parked {
    pub(super) fn insert(&self, hash: u64, written: u64) {
        let mut parked = self.written.lock();
        parked.insert(hash, written);
        self.any.store(true, SeqCst);
    }

    pub(super) fn holds(&self, hash: u64, written: u64) -> bool {
        self.written.lock().get(&hash) == Some(&written)
    }

    #[inline]
    pub(super) fn take(&self, hash: u64) -> Option<u64> {
        if self.any.load(SeqCst) {
            self.written.lock().remove(&hash)
        } else {
            None
        }
    }

    pub fn clear(&self) {
        let mut parked = self.written.lock();
        *parked = HashMap::new();
        self.any.store(false, SeqCst);
    }

    pub fn items(&self) -> usize {
        self.written.lock().len()
    }

    pub fn bytes(&self) -> u64 {
        self.written.lock().allocation_size() as u64
    }
}
