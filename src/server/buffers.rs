//! One budget for all connections' buffers.
//!
//! Between batches a connection keeps only an unfinished request and unsent replies.
//!
//! - A large request reserves its whole size first, and waits if it cannot. Those that have
//!   reserved and then stalled are *shed* for it, which is to say closed.
//! - A long value is copied only if there is room, and is otherwise held back in the log (`unsent`).
//! - Short replies cannot wait. If they overrun the budget, connections are shed: first those that
//!   ask for more without reading, and of equals those that have been stalled longest.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use super::peer::{Activity, Peer};
use super::peers::Peers;
use crate::cache::audience::Departure;
use crate::time::Now;

/// Each connection may keep this much outside the budget, so that small requests never wait.
pub const FREE_BYTES: usize = 8 << 10;
/// Moving this much counts as progress. A trickle does not.
pub const PROGRESS_BYTES: usize = 32 << 10;
/// When others are waiting, a request that makes no progress for this long is closed.
const STALL: Duration = Duration::from_millis(500);
/// How often a large request asks for room again, and stalled connections are searched for.
pub const RETRY: Duration = Duration::from_millis(20);

/// The budget is tight once more than one part in this many is held.
const TIGHT_DIVISOR: usize = 2;
/// Batches wait while shed connections have yet to free more than one part in this many.
const OVERDRAWN_DIVISOR: usize = 8;
/// After an overrun, one part in this many is freed, so that the next reply does not overrun too.
const SLACK_DIVISOR: usize = 16;
/// Large requests may reserve this many quarters of the budget. The rest is kept for replies.
const QUARTERS_FOR_REQUESTS: usize = 3;
/// Long values are copied until this many eighths of the budget are held.
const EIGHTHS_FOR_COPIES: usize = 7;

/// Every worker writes these figures, with no lock. They publish no other data, so all are
/// `Relaxed`, and the limit can be passed for a moment.
pub struct Budget {
    limit: usize,
    /// The sum of all peers' held bytes.
    held: AtomicUsize,
    /// Bytes of connections that have been shed, but whose workers have yet to end them.
    dying: AtomicUsize,
    /// When stalled connections were last searched for, in Unix microseconds.
    searched_micros: AtomicU64,
    /// How many connections have been shed.
    pub closed: AtomicU64,
}

impl Budget {
    pub fn new(limit: usize) -> Self {
        Self {
            limit,
            held: AtomicUsize::new(0),
            dying: AtomicUsize::new(0),
            searched_micros: AtomicU64::new(0),
            closed: AtomicU64::new(0),
        }
    }

    pub fn held(&self) -> usize {
        self.held.load(Relaxed)
    }

    /// Whether connections should read and answer in smaller batches.
    #[inline]
    pub fn is_tight(&self) -> bool {
        self.held() > self.limit / TIGHT_DIVISOR
    }

    /// How much a connection may take for copies of long values.
    pub fn spare_bytes(&self) -> usize {
        (self.limit / 8 * EIGHTHS_FOR_COPIES).saturating_sub(self.held())
    }

    /// Whether connections should hold off, so that those that were shed get their turn to end.
    #[inline]
    pub fn is_overdrawn(&self) -> bool {
        self.dying.load(Relaxed) > self.limit / OVERDRAWN_DIVISOR
    }

    /// Call when a connection has ended, after `Peers::leave`, so that none can shed it afterwards.
    pub fn release(&self, peer: &Peer) {
        self.set(peer, 0, Now::default());
        self.dying.fetch_sub(peer.take_dying_bytes(), Relaxed);
    }

    /// Records what a connection's buffers take already, and sheds if that overruns the budget.
    #[inline]
    pub fn hold(&self, peer: &Peer, bytes: usize, peers: &Peers, now: Now) {
        let bytes = bytes.saturating_sub(FREE_BYTES);
        if bytes == peer.held_bytes() {
            return;
        }
        let total = self.set(peer, bytes, now);
        if total > self.limit {
            let down_to = self.limit - self.limit / SLACK_DIVISOR;
            self.shed(peers, down_to, |_| true, now);
        }
    }

    /// Returns the new total.
    pub fn set(&self, peer: &Peer, bytes: usize, now: Now) -> usize {
        let before = peer.replace_held_bytes(bytes, now);
        let change = bytes.wrapping_sub(before);
        let total = self.held.fetch_add(change, Relaxed).wrapping_add(change);
        // Between another thread's swap and its addition, the total can dip below zero.
        (total as isize).max(0) as usize
    }

    /// Whether a connection's buffers may grow to `bytes`. If so, it holds them from now on.
    pub fn reserve(&self, peer: &Peer, bytes: usize, peers: &Peers, now: Now) -> bool {
        let for_requests = self.limit / 4 * QUARTERS_FOR_REQUESTS;
        // The most that may be held now, if the total is to fit once this connection has grown.
        let most_held = (for_requests + peer.held_bytes()).saturating_sub(bytes);
        let searched = Now {
            unix_micros: self.searched_micros.load(Relaxed),
        };
        if self.held() > most_held && now.since(searched) > RETRY {
            self.searched_micros.store(now.unix_micros, Relaxed);
            let is_stalled_sender = |peer: &Peer| {
                peer.activity() < Activity::Sending && now.since(peer.last_progress()) >= STALL
            };
            self.shed(peers, most_held / 2, is_stalled_sender, now);
        }
        let granted = self.held() <= most_held;
        if granted {
            self.set(peer, bytes, now);
        }
        granted
    }

    /// Closes connections that `may_go`, until no more than `down_to` bytes are held.
    fn shed(&self, peers: &Peers, down_to: usize, may_go: impl Fn(&Peer) -> bool, now: Now) {
        peers.with_all(|all| {
            let mut stalled: Vec<&Peer> = all
                .filter(|peer| peer.held_bytes() > 0 && may_go(peer))
                .collect();
            // The keys are cached because other workers change them during the sort.
            stalled.sort_by_cached_key(|peer| (Reverse(peer.activity()), peer.last_progress()));
            for peer in stalled {
                if self.held() <= down_to {
                    break;
                }
                self.shed_one(peer, now);
            }
        });
    }

    /// Counts a connection that ends for want of buffers.
    pub fn note_closed(&self, peer: &Peer) {
        tracing::debug!(
            peer = peer.address,
            "closing a stalled connection: buffer_memory is used up"
        );
        *peer.departure.lock() = Departure::Error;
        self.closed.fetch_add(1, Relaxed);
    }

    /// The peer must be kept from leaving meanwhile, or its dying bytes would never be released.
    fn shed_one(&self, peer: &Peer, now: Now) {
        self.note_closed(peer);
        let bytes = peer.held_bytes();
        self.set(peer, 0, now);
        self.dying.fetch_add(bytes, Relaxed);
        peer.note_shed(bytes);
        peer.close();
    }
}
