//! A worker's connections, and the queue of those that have something to do.

use std::time::Instant;

use slab::Slab;

use super::queue::Queue;
use super::seat::{Seat, State};
use crate::server::connection::Ready;

/// A seat's number is used again once its connection has ended. An event or a wake that comes too
/// late then reaches another connection, which only tries in vain.
pub struct Seats {
    pub table: Slab<Seat>,
    /// Some of its seats may have been given up since.
    queue: Queue,
    /// When the worker last learned which connections have input.
    pub polled_at: Instant,
}

impl Seats {
    pub fn new() -> Self {
        Self {
            table: Slab::new(),
            queue: Queue::default(),
            polled_at: Instant::now(),
        }
    }

    pub fn queued(&self) -> usize {
        self.queue.length()
    }

    /// Call after anything that may have changed what a seat can do.
    #[inline]
    pub fn advance(&mut self, number: usize) {
        let Some(seat) = self.table.get_mut(number) else {
            return;
        };
        if seat.poll_wait().is_err() {
            self.close(number);
        } else if seat.can_run() && !seat.is_queued {
            seat.is_queued = true;
            seat.busy_since.get_or_insert(self.polled_at);
            self.queue.push(seat.tenant, number);
        }
    }

    /// Takes the first entry off the queue. `None` if its connection has ended meanwhile.
    #[inline]
    pub fn dequeue(&mut self) -> Option<(usize, &mut Seat)> {
        let number = self.queue.pop()?;
        let seat = self.table.get_mut(number)?;
        std::mem::take(&mut seat.is_queued).then_some((number, seat))
    }

    /// Gives up the seats that are between two batches.
    pub fn take_ready(&mut self) -> Vec<Ready> {
        self.queue = Queue::default();
        let are_ready = self
            .table
            .iter()
            .filter(|(_, seat)| matches!(seat.state, State::Ready(_)));
        let numbers: Vec<usize> = are_ready.map(|(number, _)| number).collect();
        numbers
            .into_iter()
            .map(|number| self.table.remove(number).take_for_round())
            .collect()
    }

    /// Closing the socket also ends its events.
    pub fn close(&mut self, number: usize) {
        self.table.remove(number);
    }
}
