//! Joins each miss with the write that fills it.
//!
//! A client that misses fetches the value from elsewhere, and then writes it to the cache. That
//! write is the *fill*. Another cache would miss on other reads, so to replay the fill as it came
//! would be wrong: it belongs to the read, as what follows *if* the read misses.
//!
//! So requests wait in a queue. A miss enters it as an [`Op::Probe`], a read and no more, and holds
//! up those behind it. If its fill comes in time, it turns into an [`Op::Read`] with the fill's
//! size, cost and expiry. Other uses, such as `incr`, are joined with their fills in the same way.

use std::collections::VecDeque;
use std::time::Duration;

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use tenure_engine::cache::{AccessKind, Request};
use tenure_engine::driver::Op;
use tenure_engine::time::Now;

/// A miss is taken to have no fill once it has waited this long, or this many steps are queued.
const LONGEST_WAIT: Duration = Duration::from_secs(2);
const LONGEST_QUEUE: usize = 8192;

/// A request, in a form that any cache can play.
pub struct Step {
    pub op: Op,
    pub request: Request,
}

#[derive(Default)]
pub struct Fills {
    queue: VecDeque<Step>,
    /// How many steps have left the queue. Steps are numbered as they enter, so this is also the
    /// number of the one at the front.
    popped: u64,
    /// By key hash, the numbers of the misses that await a fill, oldest first. These are exactly
    /// the probes in `queue`.
    waiting: HashMap<u64, Vec<u64>>,
}

impl Fills {
    pub fn push(&mut self, request: Request) {
        let hash = request.access.hash;
        let op = match request.access.kind {
            AccessKind::Hit => Op::of(request.access.verb),
            AccessKind::Miss => {
                let number = self.popped + self.queue.len() as u64;
                self.waiting.entry(hash).or_default().push(number);
                Op::Probe
            }
            AccessKind::Write => {
                if let Some(misses) = self.waiting.remove(&hash) {
                    self.fill(&misses, &request);
                    return;
                }
                Op::Write
            }
            AccessKind::Delete | AccessKind::Eviction => Op::Delete,
        };
        self.queue.push_back(Step { op, request });
    }

    /// Each of the misses keeps its place, its time and its verb, and takes all else from the write.
    fn fill(&mut self, misses: &[u64], write: &Request) {
        for number in misses {
            let miss = &mut self.queue[(number - self.popped) as usize];
            let mut request = write.clone();
            request.access.at = miss.request.access.at;
            request.access.verb = miss.request.access.verb;
            *miss = Step {
                op: Op::of(request.access.verb),
                request,
            };
        }
    }

    /// The next step in the original order, unless it is a miss that may yet be filled. Without
    /// `now`, no miss is waited for.
    pub fn pop(&mut self, now: Option<Now>) -> Option<Step> {
        let first = self.queue.front()?;
        if first.op == Op::Probe {
            let access = first.request.access;
            let is_recent = now.is_some_and(|now| now.since(access.at) < LONGEST_WAIT);
            if is_recent && self.queue.len() < LONGEST_QUEUE {
                return None;
            }
            self.give_up_on_oldest_miss(access.hash);
        }
        self.popped += 1;
        self.queue.pop_front()
    }

    fn give_up_on_oldest_miss(&mut self, hash: u64) {
        if let Entry::Occupied(mut misses) = self.waiting.entry(hash) {
            if misses.get().len() > 1 {
                misses.get_mut().remove(0);
            } else {
                misses.remove();
            }
        }
    }
}
