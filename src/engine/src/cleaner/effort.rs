//! How hard the cleaner tries to free a segment, which rises while its passes fail.
//!
//! ```text
//! Normal ──passes fail──▶ SealOpenSegments ──one pass──▶ Thorough ──passes fail──▶ last resort
//! ```
//!
//! From any state, the cleaner starts over as soon as it is no longer short of segments, or clients have filled
//! [a few](SEGMENTS_FOR_FRESH_START) that it has freed.

/// After this many failed passes in a row, normal effort is given up.
const MOST_FAILED_NORMAL_PASSES: usize = 8;
/// After this many failed thorough passes in a row comes the last resort.
pub const MOST_FAILED_THOROUGH_PASSES: usize = 16;
/// Thorough passes copy up to 30 bytes for each that they free. Under steady writes they would never catch up, and so
/// would go on for good. A cleaner that is stuck frees nothing for clients, so it gets no fresh start.
pub const SEGMENTS_FOR_FRESH_START: usize = 4;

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

    /// Whether a pass that finds nothing in the usual way is to search the whole log.
    pub fn is_last_resort(self) -> bool {
        self.failed_thorough_passes() >= MOST_FAILED_THOROUGH_PASSES
    }

    /// Whether even that has failed, so that waiting writes should be refused.
    pub fn is_exhausted(self) -> bool {
        self.failed_thorough_passes() > MOST_FAILED_THOROUGH_PASSES
    }

    fn failed_thorough_passes(self) -> usize {
        match self {
            Self::Thorough { failed_passes } => failed_passes,
            Self::Normal { .. } | Self::SealOpenSegments => 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_lead_through_sealing_and_the_last_resort_to_being_stuck() {
        let efforts =
            std::iter::successors(Some(Effort::LEAST), |effort| Some(effort.after_pass(false)));
        let efforts: Vec<_> = efforts
            .take_while(|effort| !effort.is_exhausted())
            .collect();
        let count = |has: fn(&&Effort) -> bool| efforts.iter().filter(has).count();
        assert_eq!(
            count(|effort| !effort.is_thorough()),
            MOST_FAILED_NORMAL_PASSES
        );
        assert_eq!(count(|effort| **effort == Effort::SealOpenSegments), 1);
        assert_eq!(count(|effort| effort.is_last_resort()), 1);
    }

    #[test]
    fn progress_after_sealing_does_not_lead_to_sealing_again() {
        let effort = Effort::SealOpenSegments.after_pass(true).after_pass(true);
        assert_eq!(effort, Effort::Thorough { failed_passes: 0 });
    }
}
