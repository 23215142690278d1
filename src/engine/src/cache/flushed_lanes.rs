//! Tells the cleaner where in the log a flush has left garbage.
//!
//! Each partition writes to one *lane* of segments, and has an *owner bit* by which the segments
//! that hold its items can be told from the rest of that lane.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};

/// A flush sets bits and then `any`. The cleaner clears `any` and then takes the bits. Both use
/// `SeqCst`, so no bit is left behind with `any` clear.
pub struct FlushedLanes {
    any: AtomicBool,
    /// By lane.
    owner_bits: Box<[AtomicU32]>,
}

impl FlushedLanes {
    pub fn new(lanes: usize) -> Self {
        Self {
            any: AtomicBool::new(false),
            owner_bits: (0..lanes).map(|_| AtomicU32::new(0)).collect(),
        }
    }

    /// Notes flushed partitions, each given by its lane and owner bit.
    pub fn note(&self, partitions: impl Iterator<Item = (usize, u32)>) {
        for (lane, owner_bit) in partitions {
            self.owner_bits[lane].fetch_or(owner_bit, SeqCst);
        }
        self.any.store(true, SeqCst);
    }

    /// Only a hint, for waking the cleaner.
    #[inline]
    pub fn any(&self) -> bool {
        self.any.load(Relaxed)
    }

    /// Each lane's owner bits since the last call, unless there are none.
    pub fn take(&self) -> Option<Vec<u32>> {
        // Looking first leaves the cache line shared among the cores.
        if !self.any.load(SeqCst) || !self.any.swap(false, SeqCst) {
            return None;
        }
        let lanes = self.owner_bits.iter();
        Some(lanes.map(|bits| bits.swap(0, SeqCst)).collect())
    }
}
