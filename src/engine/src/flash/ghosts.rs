//! Remembers a sample of the keys that the tail has dropped, for one more lap of the ring. A miss of such
//! a key would have been a hit with twice the flash.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::index::Fingerprint;

/// The sample is thinned to about this many, which puts a share of a tenth right to within a tenth.
const USUAL_GHOSTS: u64 = 2048;
/// What they take at worst.
pub const GHOST_BYTES: u64 = 4 * USUAL_GHOSTS * size_of::<(Fingerprint, u64)>() as u64;

pub struct Ghosts {
    /// A key is in the sample if its fingerprint has none of these bits.
    mask: AtomicU32,
    /// The position that each had.
    positions: Mutex<HashMap<Fingerprint, u64>>,
}

impl Default for Ghosts {
    /// No key is sampled before the first is dropped, so that requests do not take the lock.
    fn default() -> Self {
        Self {
            mask: AtomicU32::new(u32::MAX),
            positions: Mutex::default(),
        }
    }
}

impl Ghosts {
    #[inline]
    fn is_sampled(&self, fingerprint: Fingerprint) -> bool {
        (fingerprint.bits & self.mask.load(Relaxed)) == 0
    }

    pub fn add(&self, fingerprint: Fingerprint, position: u64) {
        if self.is_sampled(fingerprint) {
            self.positions.lock().insert(fingerprint, position);
        }
    }

    /// Forgets a key. Gives the number of keys that its ghost stood for, or 0 if it had none.
    #[inline]
    pub fn take(&self, fingerprint: Fingerprint) -> u64 {
        if self.is_sampled(fingerprint) && self.positions.lock().remove(&fingerprint).is_some() {
            u64::from(self.mask.load(Relaxed)) + 1
        } else {
            0
        }
    }

    /// Forgets those from before `oldest`, and fits the sample to an index of so many entries.
    pub fn tend(&self, oldest: u64, entries: u64) {
        let one_in = (entries / USUAL_GHOSTS).max(1).next_power_of_two();
        self.mask.store(one_in as u32 - 1, Relaxed);
        let mut positions = self.positions.lock();
        positions
            .retain(|&fingerprint, position| *position >= oldest && self.is_sampled(fingerprint));
    }
}
