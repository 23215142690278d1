//! Runs a batch for each of several connections, one step at a time for all of them.
//!
//! Most clients send one request and wait for its reply. Served one by one, each such request would
//! wait for main memory twice, and would find that the system call before it has pushed our code
//! out of the processor's caches. So a *round* first reads from all its connections, then
//! prefetches their keys together, then answers them all, and then sends all the replies.

use std::ops::Range;
use std::task::{Context, Poll};

use smallvec::SmallVec;
use tenure_engine::time::Now;

use super::seat::State;
use super::seats::Seats;
use super::stopwatch::Stopwatch;
use crate::server::connection::{
    Answered, Batch, Buffers, Connection, Next, READ_BYTES, Ready, Start, with_session, with_worker,
};
use crate::server::shared::Shared;

/// Each reply waits for the others in its round, and more than this gain nothing.
const MOST_CONNECTIONS: usize = 16;
/// A round takes no further connection once it has read this much.
pub const ROUND_BYTES: usize = 12 << 10;
/// The same where there are several tenants, so that a quiet one does not wait for many pipelines of another.
pub const SHORT_ROUND_BYTES: usize = 2 << 10;

/// One connection's part in a round.
struct Visit {
    seat: usize,
    connection: Box<Connection>,
    start: Start,
    /// Where its unanswered input is in the round's buffer, if it has read.
    input: Option<Range<usize>>,
    /// Where its replies are among those that are held back.
    held_replies: Range<usize>,
    /// `None` until it has been answered, and after an error, which ends the connection.
    answered: Option<Answered>,
}

pub struct Round<'s> {
    shared: &'s Shared,
    stopwatch: Stopwatch<'s>,
    /// These are kept between rounds only for their allocations.
    visits: Vec<Visit>,
    input: Box<[u8]>,
    buffers: Buffers,
}

impl<'s> Round<'s> {
    pub fn new(shared: &'s Shared, worker: usize) -> Self {
        Self {
            shared,
            stopwatch: Stopwatch::new(&shared.timings.requests[worker]),
            visits: Vec::with_capacity(MOST_CONNECTIONS),
            input: vec![0; ROUND_BYTES + READ_BYTES].into(),
            buffers: Buffers::default(),
        }
    }

    /// Serves up to `most` connections from the front of the queue. Returns how many it took.
    pub fn run(&mut self, seats: &mut Seats, most: usize, enough_bytes: usize) -> usize {
        let taken = self.read(seats, most.min(MOST_CONNECTIONS), enough_bytes);
        let now = self.shared.now();
        if self.visits.len() > 1 {
            self.prefetch(now);
        }
        self.answer(seats, now);
        self.send(seats, now);
        self.shared.wake_background();
        taken
    }

    fn read(&mut self, seats: &mut Seats, most: usize, enough_bytes: usize) -> usize {
        let mut taken = 0;
        let mut filled = 0;
        while taken < most && filled < enough_bytes {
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
                seat.note_read(&connection, read.is_ready());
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
                        seat.busy_since = None;
                        continue;
                    }
                }
            }
            self.visits.push(Visit {
                seat: number,
                connection,
                start,
                input,
                held_replies: 0..0,
                answered: None,
            });
        }
        taken
    }

    /// Only the first key of each, since a batch of many requests prefetches for itself.
    fn prefetch(&self, now: Now) {
        with_session(now, |session| {
            let mut keys = SmallVec::<[_; MOST_CONNECTIONS]>::new();
            for visit in &self.visits {
                if let Some(input) = visit.input.clone()
                    && let Some(key) = visit.connection.likely_key(session, &self.input[input])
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
            for visit in &mut self.visits {
                let batch = Batch {
                    fresh_input: visit.input.clone().map(|input| &self.input[input]),
                    now,
                    give_up: visit.start == Start::ResumeAndGiveUp,
                };
                let context = &mut Context::from_waker(&seats.table[visit.seat].waker);
                let held_before = self.buffers.held_replies.len();
                visit.answered = visit
                    .connection
                    .answer(context, &batch, worker, &mut self.buffers)
                    .ok();
                visit.held_replies = held_before..self.buffers.held_replies.len();
            }
        });
    }

    /// Gives each connection back to its seat.
    fn send(&mut self, seats: &mut Seats, now: Now) {
        self.stopwatch.begin_round(self.visits.len());
        for (number, visit) in self.visits.drain(..).enumerate() {
            let Some(answered) = visit.answered else {
                seats.close(visit.seat);
                continue;
            };
            let seat = &mut seats.table[visit.seat];
            seat.tenant = visit.connection.last_tenant();
            let context = &mut Context::from_waker(&seat.waker);
            let replies = &self.buffers.held_replies[visit.held_replies];
            let next = visit
                .connection
                .end_batch(context, replies, answered.pause, now);
            self.stopwatch.end_turn(number, seat, answered);
            seat.state = match next {
                Ok(Next::Ready(ready)) => State::Ready(ready),
                Ok(Next::Wait(connection, pause)) => {
                    State::Waiting(Box::pin(connection.wait(pause)))
                }
                Err(_) => {
                    seats.close(visit.seat);
                    continue;
                }
            };
            seats.advance(visit.seat);
        }
    }
}
