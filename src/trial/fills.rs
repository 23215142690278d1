//! Joins each miss with the write that fills it.
//!
//! Another cache would miss on other reads, so the write belongs to the read: it is what follows *if* the read misses.

use std::collections::VecDeque;
use std::time::Duration;

use hashbrown::HashMap;

use crate::cache::{Access, AccessKind, Request};
use crate::engine::Op;
use crate::time::Now;

/// A miss that has waited this long, or behind this many requests, is taken to have no fill.
const LONGEST_WAIT: Duration = Duration::from_secs(2);
const LONGEST_QUEUE: usize = 8192;

pub struct Step {
    pub op: Op,
    pub request: Request,
}

#[derive(Default)]
pub struct Fills {
    queue: VecDeque<Step>,
    /// The number of steps that have left the queue.
    taken: u64,
    /// By key hash, the numbers of the misses that await a fill.
    waiting: HashMap<u64, Vec<u64>>,
}

impl Fills {
    pub fn push(&mut self, request: Request) {
        let op = match request.access.kind {
            AccessKind::Hit => Op::Read,
            AccessKind::Miss => {
                self.waiting
                    .entry(request.access.hash)
                    .or_default()
                    .push(self.taken + self.queue.len() as u64);
                Op::Probe
            }
            AccessKind::Write => match self.waiting.remove(&request.access.hash) {
                None => Op::Write,
                Some(misses) => {
                    for miss in misses {
                        let miss = &mut self.queue[(miss - self.taken) as usize];
                        let access = Access {
                            at: miss.request.access.at,
                            ..request.access
                        };
                        *miss = Step {
                            op: Op::Read,
                            request: Request {
                                access,
                                ..request.clone()
                            },
                        };
                    }
                    return;
                }
            },
            AccessKind::Delete | AccessKind::Eviction => Op::Delete,
        };
        self.queue.push_back(Step { op, request });
    }

    /// The next step in the original order, unless it is a miss that may yet be filled. With no `now`, none is.
    pub fn pop(&mut self, now: Option<Now>) -> Option<Step> {
        let first = self.queue.front()?;
        if first.op == Op::Probe {
            if now.is_some_and(|now| now.since(first.request.access.at) < LONGEST_WAIT)
                && self.queue.len() < LONGEST_QUEUE
            {
                return None;
            }
            let others =
                |_: &u64, misses: Vec<u64>| (misses.len() > 1).then(|| misses[1..].to_vec());
            self.waiting
                .entry(first.request.access.hash)
                .and_replace_entry_with(others);
        }
        self.taken += 1;
        self.queue.pop_front()
    }
}
