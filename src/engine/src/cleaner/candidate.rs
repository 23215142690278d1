//! The items that a pass or a survey has come across.

use std::cmp::Ordering;

use tenure_store::Item;

/// A tenant's slot and a class.
pub type PartitionId = (u16, u8);

/// An item that is being considered for eviction. A long item is stored in chunks, and may be a
/// candidate once for each place in which it was met.
#[derive(Clone, Copy)]
pub struct Candidate<'p> {
    pub item: Item<'p>,
    /// Of its key.
    pub hash: u64,
    /// Within its partition, the lowest goes first. 0 until it has been ranked.
    pub rank: f64,
    /// In ticks of its tenant's clock.
    pub last_access: u64,
    /// The bytes of the segment that it stands for: its own, or more if it is a sample.
    pub weight: u32,
    /// Its place among the candidates of all partitions, lowest first. See `pass::order`.
    pub merged_rank: f32,
    /// As in `Ranking::flash_chances`.
    pub flash_chance: f32,
    /// An index into `Columns::shown`.
    pub shown_row: u32,
    /// An index into the pass's groups.
    pub group: u16,
    /// An index into the pass's shortlist of segments.
    pub segment: u8,
    /// The generation of the policy that ranked it. `None` if LRU stood in.
    pub ranked_by: Option<u8>,
    /// Whether the policy has said that it is not worth keeping at all.
    pub is_released: bool,
    /// If so, it goes after all others, and by recency alone.
    pub is_protected: bool,
}

impl<'p> Candidate<'p> {
    /// `tick` is its tenant's clock.
    #[inline]
    pub fn new(item: Item<'p>, hash: u64, tick: u64, weight: u32) -> Self {
        Self {
            item,
            hash,
            rank: 0.0,
            last_access: item.history(tick).last_access,
            weight,
            merged_rank: 0.0,
            flash_chance: f32::NAN,
            shown_row: 0,
            group: 0,
            segment: 0,
            ranked_by: None,
            is_released: false,
            is_protected: false,
        }
    }

    /// The rank that counts among those that are protected alike.
    #[inline]
    pub fn effective_rank(&self) -> f64 {
        if self.is_protected { 0.0 } else { self.rank }
    }

    /// Within a partition, the lesser goes first.
    pub fn eviction_order(&self, other: &Self) -> Ordering {
        (self.is_protected.cmp(&other.is_protected))
            .then(self.effective_rank().total_cmp(&other.effective_rank()))
            .then(self.last_access.cmp(&other.last_access))
    }

    /// Whether it is meant to go only when nothing else can.
    #[inline]
    pub fn is_spared(&self) -> bool {
        self.is_protected || self.rank >= f64::MAX
    }

    /// Where its item is in the log. All parts of a long item have the same position.
    #[inline]
    pub fn position(&self) -> u64 {
        self.item.record().position()
    }

    /// `segments` are indexes into the shortlist.
    #[inline]
    pub fn is_in(&self, segments: &[usize]) -> bool {
        segments.contains(&usize::from(self.segment))
    }

    /// Whether its item has been evicted, replaced or deleted since it was met.
    #[inline]
    pub fn is_gone(&self) -> bool {
        self.item.record().is_dead()
    }
}

/// A long item can be sampled several times. Leaves it once, with the weight of all.
pub fn merge_repeats(candidates: &mut Vec<Candidate>) {
    candidates.sort_unstable_by_key(Candidate::position);
    candidates.dedup_by(|repeat, kept| {
        let is_repeat = repeat.position() == kept.position();
        if is_repeat {
            kept.weight = kept.weight.saturating_add(repeat.weight);
        }
        is_repeat
    });
}
