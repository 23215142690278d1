//! What a pass is asked to evict: where, from whom, and to what end.

use crate::cache::{Member, PartitionView};

/// The bytes that a tenant's class may keep. A partition that holds no more loses nothing.
pub type Keep<'k> = &'k dyn Fn(&Member, u8) -> u64;

/// A partition that a pass has come across.
pub struct Group<'p> {
    pub view: PartitionView<'p>,
    /// The bytes that it may keep.
    pub keep: u64,
}

impl Group<'_> {
    /// Whether any of its items may be evicted.
    pub fn has_excess(&self) -> bool {
        self.view.bytes > self.keep
    }
}

pub struct Task<'k> {
    pub lane: usize,
    /// The owner bits of the tenants whose segments are worth looking at.
    pub owners: u32,
    pub keep: Keep<'k>,
    pub goal: Goal,
    /// Earlier passes have failed, so this one takes no sample, and ranks all that it shortlists.
    pub is_thorough: bool,
}

#[derive(Clone, Copy)]
pub enum Goal {
    /// Free one segment for writers.
    FreeSegment {
        /// The arbiter has seen cheap items somewhere in the lane, and wants those gone first.
        is_selective: bool,
    },
    /// Take `bytes` from a tenant, whether or not that frees a segment.
    ShrinkTenant { bytes: u64 },
}

impl Task<'_> {
    pub fn is_selective(&self) -> bool {
        matches!(self.goal, Goal::FreeSegment { is_selective } if is_selective)
    }

    pub fn shrinks_tenant(&self) -> bool {
        matches!(self.goal, Goal::ShrinkTenant { .. })
    }

    /// Whether to spare an item whose eviction would take its tenant from at or above its floor
    /// to below it.
    #[inline]
    pub fn stops_short_of_floor(&self) -> bool {
        matches!(self.goal, Goal::FreeSegment { .. }) && !self.is_thorough
    }
}
