//! Times a sample of a worker's requests: those of one connection in each round.
//!
//! The connections take turns at that, and each time stands for its whole round. So a busy worker
//! seldom reads the clock, and an idle one still times every request.

use super::seat::Seat;
use crate::protocol::Pause;
use crate::server::connection::Answered;
use crate::server::latency::Histogram;

pub struct Stopwatch<'h> {
    histogram: &'h Histogram,
    rounds: usize,
    /// Of the present round.
    turns: usize,
    timed_turn: usize,
}

impl<'h> Stopwatch<'h> {
    pub fn new(histogram: &'h Histogram) -> Self {
        Self {
            histogram,

            rounds: 0,
            turns: 0,
            timed_turn: 0,
        }
    }

    pub fn begin_round(&mut self, turns: usize) {
        self.rounds += 1;
        self.turns = turns;
        self.timed_turn = self.rounds % turns.max(1);
    }

    /// Call once the replies of the round's turn of this `number` have been sent.
    #[inline]
    pub fn end_turn(&self, number: usize, seat: &mut Seat, answered: Answered) {
        let Some(since) = seat.busy_since.take() else {
            return;
        };
        if matches!(
            answered.pause,
            Pause::Output | Pause::Cleaner | Pause::Flash
        ) {
            seat.busy_since = Some(since);
        } else if number == self.timed_turn && answered.bytes > 0 {
            self.histogram.record(since.elapsed(), self.turns as u64);
        }
    }
}
