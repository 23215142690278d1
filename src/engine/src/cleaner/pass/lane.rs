//! Which of a lane's segments a pass looks at, and what it remembers for the next pass there.
//!
//! Up to half of a shortlist is the *runners-up* of the last pass: the segments that looked best
//! and were not freed. So a pass has the benefit of earlier samples. The rest come from the lane's
//! queue (the store's `log/lane.rs`): newly sealed segments, and then those that have waited
//! longest for a turn. The newest few are held back for a while, so that a write can be read back.
//! Scattered segments are added for a selective demand or the queue offers only spared items, and
//! open ones when there are too few.

use tenure_store::{Density, SegmentId};

use super::order::Order;
use super::shortlist::Shortlist;
use super::task::Task;
use crate::cleaner::context::Context;

/// The usual length of a shortlist.
const SHORTLIST_SEGMENTS: usize = 24;
/// Where ranks follow recency, the lowest items lie together, and fewer segments find them.
const SHORTLIST_SEGMENTS_BY_RECENCY: usize = 14;
/// Added for a selective demand. With these, a pass meets about one segment of any eighth of the
/// lane. They save up to 8% of the misses, for a tenth more copying.
const SCATTERED_SEGMENTS: usize = 8;
/// They are also added once less than this share of a shortlist may be evicted freely.
const LEAST_UNSPARED_SHARE: f32 = 0.4;
/// To judge that, a look at one candidate in this many is enough.
const CANDIDATES_PER_LOOK: usize = 4;
/// With the others, this keeps a shortlist well within the `u8` by which candidates refer to it.
const MOST_OPEN_SEGMENTS: usize = 64;

/// From this score on, segments are uniform enough to be judged by a third of their samples.
const UNIFORMITY_FOR_SPARSE_SAMPLE: u8 = 4;
/// A pass with one victim adds 1 to the score, up to this.
const MOST_UNIFORMITY: u8 = 16;
/// Any other pass takes this much off, so that full samples come back quickly.
const UNIFORMITY_PENALTY: u8 = 3;
/// Ranks follow recency while no more than one candidate in this many is out of that order.
const CANDIDATES_PER_INVERSION: usize = 32;

/// Two signs, from a lane's last passes, that less sampling will find the same victims. They are
/// for speed, and save a twelfth of the copying too.
#[derive(Clone, Default)]
pub struct SamplingHints {
    /// Says how many *items of each segment* to sample. It rises while one victim is enough, which
    /// means that the items within a segment are much alike in rank.
    uniformity: u8,
    /// Says how many *segments* to sample. Set if the last pass ranked much as LRU would.
    ranks_follow_recency: bool,
}

impl SamplingHints {
    pub fn density(&self) -> Density {
        if self.uniformity >= UNIFORMITY_FOR_SPARSE_SAMPLE {
            Density::Sparse
        } else {
            Density::Full
        }
    }

    fn shortlist_length(&self) -> usize {
        if self.ranks_follow_recency {
            SHORTLIST_SEGMENTS_BY_RECENCY
        } else {
            SHORTLIST_SEGMENTS
        }
    }

    fn record_victims(&mut self, victims: usize) {
        self.uniformity = if victims == 1 {
            (self.uniformity + 1).min(MOST_UNIFORMITY)
        } else {
            self.uniformity.saturating_sub(UNIFORMITY_PENALTY)
        };
    }

    fn record_order(&mut self, order: &Order) {
        let candidates = order.by_partition_and_rank();
        let inversions = candidates
            .array_windows()
            .filter(|[lower, higher]| {
                lower.group == higher.group && lower.last_access > higher.last_access
            })
            .count();
        self.ranks_follow_recency = inversions * CANDIDATES_PER_INVERSION <= candidates.len();
    }
}

#[derive(Clone, Default)]
pub struct Lane {
    /// Best first. Some may have been freed since. They save up to 3% of the misses.
    runners_up: Vec<SegmentId>,
    pub hints: SamplingHints,
    /// Whether the last pass met plenty of items that are not spared.
    has_plenty_to_evict: bool,
}

impl Lane {
    /// The segments for a pass's shortlist.
    pub fn choose_segments(&mut self, context: &Context, task: &Task) -> Vec<SegmentId> {
        let store = &context.cache.store;
        let length = self.hints.shortlist_length();

        let mut segments = std::mem::take(&mut self.runners_up);
        segments.retain(|&id| {
            let segment = context.segment(id);
            // A segment that has been freed and used again has another id.
            segment.id == id && segment.sealed && (segment.owners & task.owners) != 0
        });
        segments.truncate(length / 2);
        store.next_in_lane(task.lane, task.owners, length, &mut segments);
        let has_few_segments = segments.len() < length;

        // Segments that were written together wait together, so those whose turn it is may all be
        // of one burst, and what is cheap or unspared may lie elsewhere.
        if task.is_selective() || !self.has_plenty_to_evict {
            store.scattered_in_lane(task.lane, task.owners, SCATTERED_SEGMENTS, &mut segments);
        }
        // Open segments cannot be compacted, but in a small partition they hold too much to be
        // spared.
        if has_few_segments || (task.shrinks_tenant() && task.is_thorough) {
            let open: Vec<_> = store
                .open_in_lane(task.lane)
                .filter(|id| !segments.contains(id))
                .take(MOST_OPEN_SEGMENTS)
                .collect();
            segments.extend(open);
        }
        segments
    }

    /// Call after the evictions, and before the survivors are copied.
    pub fn learn_from_pass(&mut self, shortlist: &Shortlist, order: &Order, victims: &[usize]) {
        self.hints.record_victims(victims.len());
        self.hints.record_order(order);
        self.runners_up = runners_up(shortlist, order);
        self.has_plenty_to_evict = unspared_share(order) >= LEAST_UNSPARED_SHARE;
    }
}

fn unspared_share(order: &Order) -> f32 {
    let mut all_bytes = 0.0;
    let mut unspared_bytes = 0.0;
    for candidate in order
        .by_partition_and_rank()
        .iter()
        .step_by(CANDIDATES_PER_LOOK)
    {
        all_bytes += candidate.weight as f32;
        if !candidate.is_spared() {
            unspared_bytes += candidate.weight as f32;
        }
    }
    unspared_bytes / f32::max(all_bytes, 1.0)
}

struct Scored {
    id: SegmentId,
    /// Roughly the bytes that it would give up as a victim.
    score: f64,
}

/// Scores each segment by its garbage and by how much of it is early in the order. Best first.
fn runners_up(shortlist: &Shortlist, order: &Order) -> Vec<SegmentId> {
    let context = shortlist.context;
    let mut segments: Vec<Scored> = shortlist
        .segments
        .iter()
        .map(|&id| Scored {
            id,
            score: context.segment(id).garbage_bytes as f64,
        })
        .collect();

    // An item counts in full at the head of the order, and for nothing once half of the shortlist's
    // bytes come before it.
    let horizon_bytes = (context.segment_bytes() * segments.len() / 2) as f64;
    let mut passed_bytes = 0.0;
    for candidate in order.lowest_first() {
        if candidate.is_gone() || candidate.is_protected {
            continue;
        }
        let weight = f64::from(candidate.weight);
        passed_bytes += weight;
        let earliness = (1.0 - passed_bytes / horizon_bytes).max(0.0);
        segments[usize::from(candidate.segment)].score += weight * earliness * earliness;
    }

    segments.sort_unstable_by(|a, b| b.score.total_cmp(&a.score));
    segments
        .into_iter()
        .filter(|segment| segment.score > 0.0)
        .map(|segment| segment.id)
        .collect()
}
