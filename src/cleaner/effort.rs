//! How hard the cleaner tries to free a segment, which rises while its passes fail.
//!
//! ```text
//! Normal ──passes fail──▶ SealOpenSegments ──one pass──▶ Thorough ──passes fail──▶ (exhausted)
//! ```
//!
//! From any state, the cleaner starts over as soon as it is no longer short of segments.

/// After this many failed passes in a row, normal effort is given up.
const MOST_FAILED_NORMAL_PASSES: usize = 8;
/// The cleaner is stuck after this many failed thorough passes in a row,
const MOST_FAILED_THOROUGH_PASSES: usize = 8;
/// and this many more for each lane to search, since a pass sees only a few segments of one lane.
const FAILED_PASSES_PER_LANE: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    /// Compacts only where that is cheap, and judges segments by samples.
    Normal { failed_passes: usize },
    /// One thorough pass, before which the segments that writers have open are sealed, so that
    /// they can be compacted too.
    SealOpenSegments,
    /// Compacts for very little gain, ranks every item of the segments that it considers, and lets
    /// an eviction take a tenant just below its floor.
    Thorough { failed_passes: usize },
}

impl Effort {
    pub const LEAST: Self = Self::Normal { failed_passes: 0 };

    pub fn is_thorough(self) -> bool {
        !matches!(self, Self::Normal { .. })
    }

    /// The effort for the next pass. `progressed` is whether this one freed or evicted anything.
    pub fn after_pass(self, progressed: bool) -> Self {
        match self {
            Self::Normal { .. } if progressed => Self::LEAST,
            Self::Normal { failed_passes } if failed_passes + 1 < MOST_FAILED_NORMAL_PASSES => {
                Self::Normal {
                    failed_passes: failed_passes + 1,
                }
            }
            Self::Normal { .. } => Self::SealOpenSegments,
            Self::SealOpenSegments => Self::Thorough { failed_passes: 0 },
            // Sealing makes garbage of its own: the unused tails. If compacting that led back to
            // `Normal`, the cleaner could seal and compact for ever, and never report being stuck.
            Self::Thorough { .. } if progressed => Self::Thorough { failed_passes: 0 },
            Self::Thorough { failed_passes } => Self::Thorough {
                failed_passes: failed_passes + 1,
            },
        }
    }

    /// Whether so many passes have failed that waiting writes should be refused.
    pub fn is_exhausted(self, lanes_to_search: usize) -> bool {
        let limit = MOST_FAILED_THOROUGH_PASSES + FAILED_PASSES_PER_LANE * lanes_to_search;
        matches!(self, Self::Thorough { failed_passes } if failed_passes >= limit)
    }
}
