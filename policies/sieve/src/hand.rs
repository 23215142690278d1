//! Where the hand is, and when it passed each place in its last few laps. A *place* in the queue is
//! a tick of admission.

use std::collections::VecDeque;

/// An item that should have gone by now has been passed twice, so the present lap and two more tell
/// all that matters.
const LAPS_KEPT: usize = 3;
/// A lap with this many marks drops every other one.
const MOST_MARKS: usize = 512;

/// The hand had reached this place by this tick.
#[derive(Clone, Copy)]
struct Mark {
    place: u64,
    tick: u64,
}

#[derive(Default)]
struct Lap {
    /// Oldest first. The last is where the hand is, or where the lap ended.
    marks: Vec<Mark>,
    moves: usize,
    /// One move in two to the power of this keeps its mark.
    thinnings: u32,
}

impl Lap {
    fn add(&mut self, mark: Mark) {
        if !self.moves.is_multiple_of(1 << self.thinnings) {
            self.marks.pop();
        }
        if self.marks.len() == MOST_MARKS {
            self.marks = self.marks.iter().copied().skip(1).step_by(2).collect();
            self.thinnings += 1;
        }
        self.marks.push(mark);
        self.moves += 1;
    }

    fn reached(&self) -> u64 {
        self.marks.last().map_or(0, |mark| mark.place)
    }

    /// Whether this lap passed `place` later than the tick `since`.
    fn passed_after(&self, place: u64, since: u64) -> bool {
        let next = self.marks.partition_point(|mark| mark.place <= place);
        self.marks.get(next).is_some_and(|mark| mark.tick > since)
    }
}

#[derive(Default)]
pub struct Hand {
    lap: Lap,
    /// The latest first.
    earlier_laps: VecDeque<Lap>,
}

impl Hand {
    /// The first place that it has yet to pass in this lap.
    pub fn place(&self) -> u64 {
        self.lap.reached()
    }

    pub fn has_passed(&self, place: u64) -> bool {
        place < self.place()
    }

    pub fn move_to(&mut self, place: u64, tick: u64) {
        self.lap.add(Mark { place, tick });
    }

    pub fn start_over(&mut self, now: u64) {
        self.move_to(now.max(self.place()), now);
        self.earlier_laps.truncate(LAPS_KEPT - 2);
        self.earlier_laps.push_front(std::mem::take(&mut self.lap));
    }

    /// How often it has passed a place after the tick `since`, as far as it remembers.
    pub fn passes(&self, place: u64, since: u64) -> u32 {
        let laps = std::iter::once(&self.lap).chain(&self.earlier_laps);
        laps.filter(|lap| lap.passed_after(place, since)).count() as u32
    }
}
