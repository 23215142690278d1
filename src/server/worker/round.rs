//! Runs a batch for each of several connections, one step at a time for all of them.
//!
//! Most clients send one request and wait for its reply. Served one by one, each such request would
//! wait for main memory twice, and would find that the system call before it has pushed our code
//! out of the processor's caches. So a *round* first reads from all its connections, then
//! prefetches their keys together, then answers them all, and then sends all the replies.

use std::io;
use std::ops::Range;
use std::task::{Context, Poll};

use smallvec::SmallVec;

use super::seat::State;
use super::seats::Seats;
use crate::protocol::Pause;
use crate::server::connection::{
    Batch, Buffers, Connection, Next, READ_BYTES, Ready, Start, with_session, with_worker,
};
use crate::server::shared::Shared;
use crate::time::Now;

/// Each reply waits for the others in its round, and more than this gain nothing.
const MOST_CONNECTIONS: usize = 16;
/// A round takes no further connection once it has read this much.
const ENOUGH_INPUT_BYTES: usize = 12 << 10;

/// One connection's part in a round.
struct Turn {
    seat: usize,
    connection: Box<Connection>,
    start: Start,
    /// Where its unanswered input is in the round's buffer, if it has read.
    input: Option<Range<usize>>,
    /// Where its replies are among those that are held back.
    held_replies: Range<usize>,
    /// Why its batch has ended. An error ends the connection.
    outcome: io::Result<Pause>,
}

/// All is kept between rounds only for its allocation.
pub struct Round {
    turns: Vec<Turn>,
    input: Box<[u8]>,
    buffers: Buffers,
}

impl Round {
    pub fn new() -> Self {
        Self {
            turns: Vec::with_capacity(MOST_CONNECTIONS),
            input: vec![0; ENOUGH_INPUT_BYTES + READ_BYTES].into(),
            buffers: Buffers::default(),
        }
    }

    /// Serves up to `most` connections from the front of the queue. Returns how many it took.
    pub fn run(&mut self, shared: &Shared, seats: &mut Seats, most: usize) -> usize {
        let taken = self.read(seats, most.min(MOST_CONNECTIONS));
        let now = shared.now();
        if self.turns.len() > 1 {
            self.prefetch(now);
        }
        self.answer(seats, now);
        self.send(seats, now);
        shared.wake_background();
        taken
    }

    fn read(&mut self, seats: &mut Seats, most: usize) -> usize {
        let mut taken = 0;
        let mut filled = 0;
        while taken < most && filled < ENOUGH_INPUT_BYTES {
            taken += 1;
            let Some((number, seat)) = seats.dequeue() else {
                continue;
            };
            let Ready {
                mut connection,
                start,
            } = seat.take_for_round();
            let mut input = None;
            if start == Start::Read {
                let context = &mut Context::from_waker(&seat.waker);
                let read = connection.poll_read_into(context, &mut self.input[filled..]);
                seat.note_read(&connection);
                match read {
                    Poll::Ready(Ok(bytes)) => {
                        input = Some(filled..filled + bytes);
                        filled += bytes;
                    }
                    Poll::Ready(Err(_)) => {
                        seats.close(number);
                        continue;
                    }
                    Poll::Pending => {
                        seat.state = State::Ready(Ready { connection, start });
                        continue;
                    }
                }
            }
            self.turns.push(Turn {
                seat: number,
                connection,
                start,
                input,
                held_replies: 0..0,
                outcome: Ok(Pause::Output),
            });
        }
        taken
    }

    /// Only the first key of each, since a batch of many requests prefetches for itself.
    fn prefetch(&self, now: Now) {
        with_session(now, |session| {
            let mut keys = SmallVec::<[_; MOST_CONNECTIONS]>::new();
            for turn in &self.turns {
                if let Some(input) = turn.input.clone()
                    && let Some(key) = turn.connection.likely_key(session, &self.input[input])
                {
                    keys.push(key);
                }
            }
            session.prefetch(keys.iter());
        });
    }

    fn answer(&mut self, seats: &Seats, now: Now) {
        self.buffers.held_replies.clear();
        with_worker(|worker| {
            for turn in &mut self.turns {
                let batch = Batch {
                    fresh_input: turn.input.clone().map(|input| &self.input[input]),
                    now,
                    give_up: turn.start == Start::ResumeAndGiveUp,
                };
                let context = &mut Context::from_waker(&seats.table[turn.seat].waker);
                let held_before = self.buffers.held_replies.len();
                turn.outcome = turn
                    .connection
                    .answer(context, &batch, worker, &mut self.buffers);
                turn.held_replies = held_before..self.buffers.held_replies.len();
            }
        });
    }

    /// Gives each connection back to its seat.
    fn send(&mut self, seats: &mut Seats, now: Now) {
        for turn in self.turns.drain(..) {
            let seat = &mut seats.table[turn.seat];
            let context = &mut Context::from_waker(&seat.waker);
            let replies = &self.buffers.held_replies[turn.held_replies];
            let next = turn
                .outcome
                .and_then(|pause| turn.connection.end_batch(context, replies, pause, now));
            seat.state = match next {
                Ok(Next::Ready(ready)) => State::Ready(ready),
                Ok(Next::Wait(connection, pause)) => {
                    State::Waiting(Box::pin(connection.wait(pause)))
                }
                Err(_) => {
                    seats.close(turn.seat);
                    continue;
                }
            };
            seats.advance(turn.seat);
        }
    }
}
