//! Which of a tenant's items are *small*, and which are *protected*, as of the last census.
//!
//! Each is the most recently used part of a set of items, so one tick marks where it ends: its
//! *cutoff*. `cache/sheltering.rs` finds the cutoffs.

use std::ops::Deref;
use std::sync::Arc;

use arc_swap::ArcSwapOption;

use crate::families::{Kind, Pattern, Table};
use crate::time::Now;

pub struct Shelter {
    /// By the number of each kind. A kind beyond the end has no items to speak of, and is small.
    pub(in crate::cache) cutoffs: Vec<u64>,
    pub(in crate::cache) protected_cutoff: u64,
    /// What the small items take.
    pub small_bytes: u64,
    /// The tenant's clock at the census.
    pub(in crate::cache) tick: u64,
    /// What the census went by. It is repeated when one of these changes,
    pub(in crate::cache) table: Arc<Table>,
    pub(in crate::cache) patterns: Arc<[Pattern]>,
    /// or when the tenant has written up to here and this time has come.
    pub(in crate::cache) due_at_bytes: u64,
    pub(in crate::cache) rests_until: Now,
}

/// The latest, if there has been a census. The keeper replaces it.
#[derive(Default)]
pub struct LatestShelter(ArcSwapOption<Shelter>);

impl LatestShelter {
    pub fn get(&self) -> impl Deref<Target = Option<Arc<Shelter>>> + use<> {
        self.0.load()
    }

    pub(in crate::cache) fn set(&self, shelter: Shelter) {
        self.0.store(Some(Arc::new(shelter)));
    }

    pub(in crate::cache) fn clear(&self) {
        // A store is dear, since it looks at every thread.
        if self.get().is_some() {
            self.0.store(None);
        }
    }
}

impl Shelter {
    /// Whether an item is within its kind's fair share.
    #[inline]
    pub fn is_small(&self, kind: Kind, last_access: u64) -> bool {
        let cutoff = self.cutoffs.get(kind.number());
        cutoff.is_none_or(|&cutoff| last_access >= cutoff)
    }

    /// Items that match `protect` are protected if they were last used at this tick or later.
    pub fn protected_from(&self) -> u64 {
        self.protected_cutoff
    }
}
