//! Chooses the victims: the segments that a pass evicts from and then compacts.
//!
//! It walks up the sample's order of eviction as if it were evicting, and credits each sample's
//! bytes to its segment, on top of the garbage that is there already. When the best three segments
//! together have gained what is wanted, it walks a little further, in case fewer will then do. The
//! victims are the fewest of the best three that give nearly all that is wanted.

use std::cmp::Reverse;

use super::order::Order;
use super::shortlist::Shortlist;
use super::task::Goal;

/// Freeing one segment out of three copies two bytes for each byte written.
const MOST_VICTIMS: usize = 3;
/// The walk goes this many times as far as it had to, since fewer victims mean less to copy. This and
/// the next save a tenth of the copying.
const REACH_TO_SAVE_COPIES: f64 = 1.25;
/// No further victim is taken once this many sixteenths of the wanted bytes have been found.
const SIXTEENTHS_THAT_SUFFICE: usize = 15;

pub struct Victims {
    /// Indexes into the shortlist, best first.
    pub segments: Vec<usize>,
    /// How far up the order the sample says that they have to be evicted.
    pub walked_bytes: f64,
}

/// What a pass wants from its victims.
pub struct Wanted {
    /// Never more than a segment's worth.
    wanted_bytes: usize,
    /// For each segment of the shortlist, what it gives toward that without any eviction.
    garbage_bytes: Vec<usize>,
}

impl Wanted {
    pub fn new(shortlist: &Shortlist) -> Self {
        let context = shortlist.context;
        match shortlist.task.goal {
            Goal::FreeSegment { .. } => Self {
                wanted_bytes: context.segment_bytes(),
                garbage_bytes: shortlist
                    .segments
                    .iter()
                    .map(|&id| context.segment(id).garbage_bytes)
                    .collect(),
            },
            // A tenant is not charged for garbage, so freeing that does not shrink it.
            Goal::ShrinkTenant { bytes } => Self {
                wanted_bytes: context.segment_bytes().min(bytes as usize),
                garbage_bytes: vec![0; shortlist.segments.len()],
            },
        }
    }

    pub fn choose_victims(&self, sample: &Order) -> Victims {
        let (gains, walked_bytes) = self.estimate_gains(sample);
        debug_assert!(
            gains
                .largest_first
                .is_sorted_by_key(|&segment| Reverse(gains.bytes[segment]))
        );
        let mut victims = Vec::new();
        let mut gained_bytes = 0;
        for segment in gains.best() {
            let suffices = gained_bytes * 16 >= self.wanted_bytes * SIXTEENTHS_THAT_SUFFICE;
            if !suffices && gains.bytes[segment] > 0 {
                victims.push(segment);
                gained_bytes += gains.bytes[segment];
            }
        }
        Victims {
            segments: victims,
            walked_bytes,
        }
    }

    /// Also gives how far up the order it had to go.
    fn estimate_gains(&self, sample: &Order) -> (Gains, f64) {
        let mut gains = Gains::new(self.garbage_bytes.clone());
        let mut passed_bytes = 0.0;
        let mut reach_bytes = f64::INFINITY;
        for candidate in sample.lowest_first() {
            passed_bytes += f64::from(candidate.weight);
            if passed_bytes > reach_bytes {
                break;
            }
            gains.add(usize::from(candidate.segment), candidate.weight as usize);
            if reach_bytes.is_infinite() && gains.bytes_of_best() >= self.wanted_bytes {
                reach_bytes = passed_bytes * REACH_TO_SAVE_COPIES;
            }
        }
        (gains, passed_bytes.min(reach_bytes))
    }

    /// How many bytes of items should go from these victims.
    pub fn bytes_to_evict(&self, shortlist: &Shortlist, victims: &[usize]) -> usize {
        // A lone victim should go whole, so that nothing has to be copied.
        if let Goal::FreeSegment { .. } = shortlist.task.goal
            && let &[only] = victims
        {
            let id = shortlist.segments[only];
            return shortlist.context.segment(id).live_bytes;
        }
        // A pass without a sample has more victims than this.
        let garbage_bytes: usize = victims
            .iter()
            .take(MOST_VICTIMS)
            .map(|&victim| self.garbage_bytes[victim])
            .sum();
        self.wanted_bytes.saturating_sub(garbage_bytes).max(1)
    }
}

/// What each segment of the shortlist would give up.
struct Gains {
    bytes: Vec<usize>,
    /// Every index into `bytes`, kept sorted.
    largest_first: Vec<usize>,
}

impl Gains {
    fn new(bytes: Vec<usize>) -> Self {
        let mut largest_first: Vec<usize> = (0..bytes.len()).collect();
        largest_first.sort_by_key(|&segment| Reverse(bytes[segment]));
        Self {
            bytes,
            largest_first,
        }
    }

    #[inline]
    fn add(&mut self, segment: usize, bytes: usize) {
        self.bytes[segment] += bytes;
        let sorted = &mut self.largest_first;
        let mut place = sorted
            .iter()
            .position(|&other| other == segment)
            .unwrap_or(0);
        while place > 0 && self.bytes[sorted[place - 1]] < self.bytes[segment] {
            sorted.swap(place - 1, place);
            place -= 1;
        }
    }

    /// The segments that could be victims.
    #[inline]
    fn best(&self) -> impl Iterator<Item = usize> {
        self.largest_first.iter().copied().take(MOST_VICTIMS)
    }

    #[inline]
    fn bytes_of_best(&self) -> usize {
        self.best().map(|segment| self.bytes[segment]).sum()
    }
}
