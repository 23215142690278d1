//! Which of a tenant's items on disk are still good.
//!
//! The items of a tenant with little traffic can be *parked*: moved to disk, and loaded again when
//! its traffic returns. A key that is changed meanwhile must not get its old value back.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::compression::Hold;

/// An entry is made and struck out under the lock of its key's shard.
///
/// Every write prefetches the start of this for `any`, so the fields stay in order.
#[derive(Default)]
#[repr(C)]
pub struct Parked {
    /// Spares writes the lock while nothing is parked. Stored under that lock; the store in
    /// `insert` pairs with the load in `strike_out`.
    any: AtomicBool,
    /// By the hash of its key, the place of each good copy among those in the file. The tick of its
    /// write would not do: `touch` changes an item and keeps that.
    places: Mutex<HashMap<u64, u64>>,
    /// The dictionaries that those copies need. Take `places` first.
    dictionaries: Mutex<Vec<Hold>>,
}

impl Parked {
    pub(in crate::cache) fn insert(&self, hash: u64, place: u64, dictionary: Option<Hold>) {
        let mut parked = self.places.lock();
        let mut held = self.dictionaries.lock();
        let new = dictionary.filter(|new| held.iter().all(|hold| hold.id() != new.id()));
        held.extend(new);
        parked.insert(hash, place);
        self.any.store(true, SeqCst);
    }

    pub(in crate::cache) fn place_of(&self, hash: u64) -> Option<u64> {
        self.places.lock().get(&hash).copied()
    }

    /// The key's item on disk, if it has one, is not to be loaded.
    #[inline]
    pub(in crate::cache) fn strike_out(&self, hash: u64) {
        if self.any.load(SeqCst) {
            self.places.lock().remove(&hash);
        }
    }

    pub fn clear(&self) {
        let mut parked = self.places.lock();
        *parked = HashMap::new();
        self.dictionaries.lock().clear();
        self.any.store(false, SeqCst);
    }

    pub fn items(&self) -> usize {
        self.places.lock().len()
    }

    /// The memory that this list takes.
    pub fn bytes(&self) -> u64 {
        self.places.lock().allocation_size() as u64
    }
}
