//! When a segment has enough garbage to be worth *compacting*: copying out what is alive in it.

use tenure_store::SegmentInfo;

/// How badly free segments are needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// Compacting only serves to keep the memory that is touched small.
    None,
    /// Items would be evicted otherwise.
    Usual,
    /// Items have just been evicted from it, which would be for nothing otherwise.
    AfterEvicting,
    /// Evicting has failed, or must be avoided.
    High,
    /// Writes would be refused otherwise. What is left then takes less than the free segments that
    /// `high_water` keeps.
    Utmost,
}

impl Urgency {
    pub fn is_worth_compacting(self, segment: &SegmentInfo, segment_bytes: usize) -> bool {
        let least_garbage_of_256 = match self {
            Self::None => 224,
            // Freeing a byte then copies at most three.
            Self::Usual => 64,
            Self::AfterEvicting => 51,
            Self::High => 8,
            Self::Utmost => 1,
        };
        segment.garbage_bytes * 256 >= segment_bytes * least_garbage_of_256
            || segment.live_bytes == 0
    }
}
