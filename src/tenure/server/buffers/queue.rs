//! The large requests that wait for room.
//!
//! They are let in from both ends in turn. The oldest, so that none waits for ever. And the newest,
//! so that a crowd that has come and stalled does not hold up all who come after it.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use tenure_engine::time::Now;

#[derive(Default)]
pub struct Queue {
    waiting: Mutex<Waiting>,
    /// What all of them need. Written under that lock.
    bytes: AtomicUsize,
}

#[derive(Default)]
struct Waiting {
    /// The bytes that each needs, oldest first.
    needs: BTreeMap<Standing, usize>,

    is_turn_of_oldest: bool,
}

/// Says how new a request counts as. The greater is the newer.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Standing {
    /// A client that has finished a large request before is not of such a crowd.
    pub is_proven: bool,
    pub began: Now,
    pub connection: u64,
}

/// A place in the queue, until it is dropped.
pub struct Ticket<'q> {
    queue: &'q Queue,
    standing: Standing,
}

impl Queue {
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub fn join(&self, bytes: usize, standing: Standing) -> Ticket<'_> {
        let mut waiting = self.waiting.lock();
        waiting.needs.insert(standing, bytes);
        self.bytes.fetch_add(bytes, Relaxed);
        Ticket {
            queue: self,
            standing,
        }
    }
}

impl Ticket<'_> {
    /// Whether `room` bytes are enough for this request, and for all whose turn comes before.
    pub fn take_turn(&self, mut room: usize) -> bool {
        let mut waiting = self.queue.waiting.lock();
        let mut needs = waiting.needs.iter();
        let mut is_oldest = waiting.is_turn_of_oldest;
        loop {
            let next = if is_oldest {
                needs.next()
            } else {
                needs.next_back()
            };
            let (&standing, &bytes) = next.expect("this ticket is among them");
            if bytes > room {
                return false;
            }
            if standing == self.standing {
                waiting.is_turn_of_oldest = !is_oldest;
                return true;
            }
            room -= bytes;
            is_oldest = !is_oldest;
        }
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let mut waiting = self.queue.waiting.lock();
        let bytes = waiting.needs.remove(&self.standing).unwrap_or(0);
        self.queue.bytes.fetch_sub(bytes, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_and_the_oldest_take_turns_and_a_proven_client_counts_as_newest() {
        let queue = Queue::default();
        let standing = |connection| Standing {
            is_proven: connection == 2,
            began: Now::default(),
            connection,
        };
        let mut tickets: Vec<_> = (0..6)
            .map(|name| (name, queue.join(10, standing(name))))
            .collect();
        let mut order = Vec::new();
        while let Some(first) = tickets.iter().position(|(_, ticket)| ticket.take_turn(10)) {
            order.push(tickets.remove(first).0);
        }
        assert_eq!(order, [2, 0, 5, 1, 4, 3]);
        assert_eq!(queue.bytes(), 0);
    }
}
