//! The locks under which keys move from one tenant to another. See `handover`.

use parking_lot::{Mutex, MutexGuard};

/// Requests wait for each other only if their keys have the same one of this many locks.
const LOCKS: usize = 64;

pub(super) struct KeyLocks([Mutex<()>; LOCKS]);

impl Default for KeyLocks {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Mutex::default()))
    }
}

impl KeyLocks {
    /// Take it before the lock of any shard.
    pub fn lock(&self, hash: u64) -> MutexGuard<'_, ()> {
        self.0[hash as usize % LOCKS].lock()
    }
}
