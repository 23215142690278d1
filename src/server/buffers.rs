//! One budget for all connections' buffers.
//!
//! Between batches a connection keeps only an unfinished request and unsent replies. A large request reserves its whole
//! size first, and waits if it cannot. Replies cannot wait, so when they overrun the budget connections are closed:
//! first those that ask for more without reading, and of equals those that have been stalled longest.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use super::peers::{Peer, Peers};
use crate::time::Now;

/// Each connection may keep this much outside the budget, so that small requests never wait.
pub const FREE_BYTES: usize = 8 << 10;
/// Moving this much counts as progress. A trickle does not.
pub const PROGRESS_BYTES: usize = 32 << 10;
/// When others are waiting, a connection that makes no progress for this long is closed.
const STALL: Duration = Duration::from_millis(500);
pub const RETRY: Duration = Duration::from_millis(20);

pub struct Budget {
    limit: usize,
    held: AtomicUsize,
    /// Bytes of connections that have been closed, but whose tasks have yet to end and free them.
    dying: AtomicUsize,
    searched: AtomicU64,
    pub closed: AtomicU64,
}

impl Budget {
    pub fn new(limit: usize) -> Self {
        Self {
            limit,
            held: AtomicUsize::new(0),
            dying: AtomicUsize::new(0),
            searched: AtomicU64::new(0),
            closed: AtomicU64::new(0),
        }
    }

    pub fn held(&self) -> usize {
        self.held.load(Relaxed)
    }

    /// Whether connections should read and answer in smaller batches.
    #[inline]
    pub fn is_tight(&self) -> bool {
        self.held() > self.limit / 2
    }

    /// Whether connections should hold off, so that closed ones get their turn to end.
    #[inline]
    pub fn is_overdrawn(&self) -> bool {
        self.dying.load(Relaxed) > self.limit / 8
    }

    /// Call when a connection has ended, after `Peers::leave`, so that none can shed it afterwards.
    pub fn release(&self, peer: &Peer) {
        self.set(peer, 0, Now::default());
        self.dying
            .fetch_sub(peer.dying_bytes.swap(0, Relaxed), Relaxed);
    }

    /// Records what a connection's buffers take.
    #[inline]
    pub fn hold(&self, peer: &Peer, bytes: usize, peers: &Peers, now: Now) {
        let bytes = if bytes <= FREE_BYTES { 0 } else { bytes };
        if bytes != peer.held_bytes.load(Relaxed) && self.set(peer, bytes, now) > self.limit {
            self.shed(peers, self.limit - self.limit / 16, Duration::ZERO, now);
        }
    }

    /// Returns the new total.
    pub fn set(&self, peer: &Peer, bytes: usize, now: Now) -> usize {
        let before = peer.held_bytes.swap(bytes, Relaxed);
        if before == 0 {
            peer.progressed.store(now.unix_micros, Relaxed);
        }
        let change = bytes.wrapping_sub(before);
        // Between another thread's swap and its addition, the total can dip below zero.
        (self.held.fetch_add(change, Relaxed).wrapping_add(change) as isize).max(0) as usize
    }

    /// Whether a connection's buffers may grow to `bytes`. A quarter of the budget is kept for replies.
    pub fn reserve(&self, peer: &Peer, bytes: usize, peers: &Peers, now: Now) -> bool {
        let room = (self.limit / 4 * 3 + peer.held_bytes.load(Relaxed)).saturating_sub(bytes);
        let searched = Now {
            unix_micros: self.searched.load(Relaxed),
        };
        if self.held() > room && now.since(searched) > RETRY {
            self.searched.store(now.unix_micros, Relaxed);
            self.shed(peers, room / 2, STALL, now);
        }
        let granted = self.held() <= room;
        if granted {
            self.set(peer, bytes, now);
        }
        granted
    }

    fn shed(&self, peers: &Peers, down_to: usize, stalled_for: Duration, now: Now) {
        let progressed = |peer: &Peer| Now {
            unix_micros: peer.progressed.load(Relaxed),
        };
        peers.with_all(|all| {
            let stalled = |peer: &&Peer| {
                peer.held_bytes.load(Relaxed) > 0 && now.since(progressed(peer)) >= stalled_for
            };
            let mut holders: Vec<&Peer> = all.filter(stalled).collect();
            holders.sort_by_cached_key(|peer| {
                (
                    std::cmp::Reverse(peer.backlog.load(Relaxed)),
                    progressed(peer),
                )
            });
            for peer in holders.iter().take_while(|_| self.held() > down_to) {
                tracing::debug!(
                    peer = peer.address,
                    "closing a stalled connection: buffer_memory is used up"
                );
                self.closed.fetch_add(1, Relaxed);
                let bytes = peer.held_bytes.load(Relaxed);
                self.set(peer, 0, now);
                self.dying.fetch_add(bytes, Relaxed);
                peer.dying_bytes.fetch_add(bytes, Relaxed);
                peer.close();
            }
        });
    }
}
