//! One budget for all connections' buffers: `buffer_memory`, and a `loan` from the cache beyond it.
//!
//! Between batches a connection keeps only an unfinished request and unsent replies.
//!
//! - A large request reserves its whole size first, and waits in the `queue` if it cannot.
//! - A long value is copied if there is room (`copies`). Otherwise it is held back in the log, and
//!   only a bookmark is kept.
//! - If either lacks room that no loan will make, those that have been stalled longest *give way*.
//!   A reader loses its copies, and any other is *shed*, which is to say closed.
//! - Short replies cannot wait. If they overrun the budget, connections are shed: first those that
//!   ask for more without reading, and of equals those that have been stalled longest.

mod copies;
mod loan;
mod queue;

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use tenure_engine::cache::audience::Departure;
use tenure_engine::cache::{Bookmark, Cache, Value};
use tenure_engine::time::Now;

pub use copies::ValueCopy;
pub use queue::Standing;

use super::peer::{Activity, Peer};
use super::peers::Peers;
use copies::Copies;
use loan::Loan;
use queue::{Queue, Ticket};

/// Each connection may keep this much outside the budget, so that small requests never wait.
pub const FREE_BYTES: usize = 8 << 10;
/// Moving this much counts as progress. A trickle does not.
pub const PROGRESS_BYTES: usize = 32 << 10;
/// How often a large request asks for room again, and stalled connections are searched for.
pub const RETRY: Duration = Duration::from_millis(20);
/// A connection may have to give way once it has made no progress for this long.
const STALL: Duration = Duration::from_millis(500);
/// One that is not sending is closed only after this long. It may well be waiting for the server.
const LONG_STALL: Duration = Duration::from_secs(10);

/// The budget is tight once more than one part in this many is held.
const TIGHT_DIVISOR: usize = 2;
// The following are parts of `buffer_memory`.
/// Batches wait while shed connections have yet to free more than this.
const OVERDRAWN_DIVISOR: usize = 8;
/// After an overrun this much is freed, so that the next reply does not overrun too.
const SLACK_DIVISOR: usize = 16;
/// Large requests leave this much for replies. Once less is free, a loan is asked for.
const LEFT_BY_REQUESTS_DIVISOR: usize = 4;
/// Copies leave this much for short replies.
const LEFT_BY_COPIES_DIVISOR: usize = 8;

/// A reader that is stalled gets no new copy, which it would be the first to lose again.
pub fn is_stalled(peer: &Peer, now: Now) -> bool {
    now.since(peer.last_progress()) >= STALL
}

/// Every worker writes these figures, with no lock. They publish no other data, so all are
/// `Relaxed`, and the limit can be passed for a moment.
pub struct Budget {
    /// `buffer_memory`.
    own_bytes: usize,
    loan: Loan,
    /// The sum of all peers' held bytes. Copies are counted apart.
    held: AtomicUsize,
    copies: Arc<Copies>,
    pub queue: Queue,
    /// Bytes of connections that have been shed, but whose workers have yet to end them.
    dying: AtomicUsize,
    /// When stalled connections were last searched for, in Unix microseconds.
    searched_micros: AtomicU64,
    /// How many connections have been shed.
    pub closed: AtomicU64,
}

/// How much there is.
impl Budget {
    pub fn new(own_bytes: usize, cache: Arc<Cache>) -> Self {
        Self {
            own_bytes,
            loan: Loan::new(cache, own_bytes),
            held: AtomicUsize::new(0),
            copies: Arc::default(),
            queue: Queue::default(),
            dying: AtomicUsize::new(0),
            searched_micros: AtomicU64::new(0),
            closed: AtomicU64::new(0),
        }
    }

    #[inline]
    pub fn held(&self) -> usize {
        // Between another thread's swap and its addition, the sum can dip below zero.
        (self.held.load(Relaxed) as isize).max(0) as usize + self.copies.bytes()
    }

    #[inline]
    fn limit(&self) -> usize {
        self.own_bytes + self.loan.granted()
    }

    /// What can be taken, if this part of `buffer_memory` is to be left.
    fn room(&self, left_divisor: usize) -> usize {
        self.limit()
            .saturating_sub(self.held() + self.own_bytes / left_divisor)
    }

    /// Whether connections should read and answer in smaller batches.
    #[inline]
    pub fn is_tight(&self) -> bool {
        self.held() > self.limit() / TIGHT_DIVISOR
    }

    /// Whether connections should hold off, so that those that were shed get their turn to end.
    #[inline]
    pub fn is_overdrawn(&self) -> bool {
        self.dying.load(Relaxed) > self.own_bytes / OVERDRAWN_DIVISOR
    }

    /// What it takes for all that is held and waited for, and `more_bytes`.
    fn loan_needed(&self, more_bytes: usize) -> usize {
        let left_bytes = self.own_bytes / LEFT_BY_REQUESTS_DIVISOR;
        (self.held() + self.queue.bytes() + more_bytes + left_bytes).saturating_sub(self.own_bytes)
    }

    /// Call every few seconds, once the heap has given back what is free.
    pub fn repay_loan(&self) {
        self.loan.repay(self.loan_needed(0));
    }
}

/// Taking from it.
impl Budget {
    /// Records what a connection's buffers take already, and sheds if that overruns the budget.
    #[inline]
    pub fn hold(&self, peer: &Peer, bytes: usize, peers: &Peers, now: Now) {
        let bytes = bytes.saturating_sub(FREE_BYTES);
        if bytes == peer.held_bytes() {
            return;
        }
        self.set(peer, bytes, now);
        if self.room(LEFT_BY_REQUESTS_DIVISOR) == 0 {
            self.loan.ask_for(self.loan_needed(0), now);
        }
        if self.held() > self.limit() {
            self.end_overrun(peers, now);
        }
    }

    pub fn set(&self, peer: &Peer, bytes: usize, now: Now) {
        let before = peer.replace_held_bytes(bytes, now);
        self.held.fetch_add(bytes.wrapping_sub(before), Relaxed);
    }

    /// Call when a connection has ended, after `Peers::leave`, so that none can shed it afterwards.
    pub fn release(&self, peer: &Peer) {
        self.set(peer, 0, Now::default());
        self.dying.fetch_sub(peer.take_dying_bytes(), Relaxed);
    }

    /// Whether the request that has this ticket may go ahead. If so, the caller must take its room.
    pub fn admit(&self, ticket: &Ticket, peers: &Peers, now: Now) -> bool {
        self.make_room(0, peers, now);
        ticket.take_turn(self.room(LEFT_BY_REQUESTS_DIVISOR))
    }

    /// `None` if there is no room for a copy yet, or if the value has gone and nobody has a copy.
    pub fn copy_of(
        &self,
        bookmark: &Bookmark,
        value: Option<Value>,
        peers: &Peers,
        now: Now,
    ) -> Option<Arc<ValueCopy>> {
        if let Some(copy) = self.copies.find(bookmark) {
            return Some(copy);
        }
        let value = value?;
        let bytes = value.detached_bytes();
        self.make_room(bytes, peers, now);
        // While requests wait, copies get only the part that those could not have anyway.
        let own_part =
            self.own_bytes / LEFT_BY_REQUESTS_DIVISOR - self.own_bytes / LEFT_BY_COPIES_DIVISOR;
        let kept_bytes = if self.copies.bytes() + bytes <= own_part {
            0
        } else {
            self.queue.bytes()
        };
        let has_room = bytes + kept_bytes <= self.room(LEFT_BY_COPIES_DIVISOR);
        has_room.then(|| self.copies.make(bookmark, value))
    }
}

/// Getting it back.
impl Budget {
    /// For the requests that wait, and `more_bytes`: by a loan, and failing that from the stalled.
    fn make_room(&self, more_bytes: usize, peers: &Peers, now: Now) {
        let needed = self.loan_needed(more_bytes);
        if needed == 0 {
            return;
        }
        let lacking_bytes = needed.saturating_sub(self.loan.ask_for(needed, now));
        let searched = Now {
            unix_micros: self.searched_micros.load(Relaxed),
        };
        if lacking_bytes > 0 && now.since(searched) > RETRY {
            self.searched_micros.store(now.unix_micros, Relaxed);
            self.have_stalled_give_way(lacking_bytes, peers, now);
        }
    }

    fn have_stalled_give_way(&self, mut lacking_bytes: usize, peers: &Peers, now: Now) {
        let may_give_way = |peer: &&Peer| {
            let may_be_closed = peer.held_bytes() > 0
                && (peer.activity() == Activity::Receiving
                    || now.since(peer.last_progress()) >= LONG_STALL);
            is_stalled(peer, now) && (peer.copied_bytes() > 0 || may_be_closed)
        };
        peers.with_all(|all| {
            let mut stalled: Vec<&Peer> = all.filter(may_give_way).collect();
            // The keys are cached because other workers change them during the sort.
            stalled.sort_by_cached_key(|peer| peer.last_progress());
            for peer in stalled {
                let freed_bytes = match peer.copied_bytes() {
                    0 => self.shed(peer, now),
                    _ => peer.ask_to_drop_copies(),
                };
                lacking_bytes = lacking_bytes.saturating_sub(freed_bytes);
                if lacking_bytes == 0 {
                    break;
                }
            }
        });
    }

    fn end_overrun(&self, peers: &Peers, now: Now) {
        peers.with_all(|all| {
            let mut holders: Vec<&Peer> = all.filter(|peer| peer.held_bytes() > 0).collect();
            holders.sort_by_cached_key(|peer| (Reverse(peer.activity()), peer.last_progress()));
            for peer in holders {
                if self.room(SLACK_DIVISOR) > 0 {
                    break;
                }
                self.shed(peer, now);
            }
        });
    }

    /// Counts a connection that ends for want of buffers.
    pub fn note_closed(&self, peer: &Peer) {
        tracing::debug!(
            peer = peer.address,
            "closing a stalled connection: the memory for buffers is used up"
        );
        *peer.departure.lock() = Departure::Error;
        self.closed.fetch_add(1, Relaxed);
    }

    /// Returns what it held. The peer must be kept from leaving meanwhile, or its dying bytes would
    /// never be released.
    fn shed(&self, peer: &Peer, now: Now) -> usize {
        self.note_closed(peer);
        let bytes = peer.held_bytes();
        self.set(peer, 0, now);
        self.dying.fetch_add(bytes, Relaxed);
        peer.note_shed(bytes);
        peer.close();
        bytes
    }
}
