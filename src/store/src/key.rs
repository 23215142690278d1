//! A key as the store knows it: its bytes, its owner and their hash.

use std::cell::Cell;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::index::SlotNumber;

/// 2^64 over the golden ratio. Multiplying by it gives neighbouring owners very different seeds.
const OWNER_SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;

/// Two owners' keys never match.
#[derive(Clone)]
pub struct Key<'k> {
    pub(super) owner: u16,
    pub(super) bytes: &'k [u8],
    pub(super) hash: u64,
    /// Where the index had it when it was last located, and so where a lookup tries first.
    pub(super) likely_slot: Cell<Option<SlotNumber>>,
}

impl<'k> Key<'k> {
    #[inline]
    pub(super) fn new(owner: u16, bytes: &'k [u8], store_seed: u64) -> Self {
        let seed = store_seed ^ u64::from(owner).wrapping_mul(OWNER_SPREAD);
        Self {
            owner,
            bytes,
            hash: xxh3_64_with_seed(bytes, seed),
            likely_slot: Cell::new(None),
        }
    }

    pub fn bytes(&self) -> &'k [u8] {
        self.bytes
    }

    pub fn hash(&self) -> u64 {
        self.hash
    }
}
