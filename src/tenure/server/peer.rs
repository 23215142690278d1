//! One connection as other threads see it: enough to list it, to judge it and to close it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize};
use std::task::Waker;

use parking_lot::Mutex;
use tenure_engine::cache::audience::Departure;
use tenure_engine::cache::{Admission, Directory};
use tenure_engine::time::Now;

use super::listener_policy::ListenerPolicy;

/// What a connection is doing between batches. When buffers run out, the greatest is closed first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum Activity {
    /// Waiting for a request.
    Idle,
    /// It has requests that wait for their turn, or for room.
    Working,
    Watching,
    /// Waiting for the rest of a request.
    Receiving,
    /// It has replies that the socket would not take.
    Sending,
    SendingWithRequestsWaiting,
}

impl Activity {
    /// In the order of their numbers.
    const ALL: [Self; 6] = [
        Self::Idle,
        Self::Working,
        Self::Watching,
        Self::Receiving,
        Self::Sending,
        Self::SendingWithRequestsWaiting,
    ];
}

/// The atomics are figures that publish no other data, so all are `Relaxed`.
pub struct Peer {
    /// Rises with each connection that the server accepts.
    pub id: u64,
    /// As `stats conns` and the log show it.
    pub address: String,
    /// `None` on a Unix socket.
    pub from: Option<SocketAddr>,
    pub listener_policy: Arc<ListenerPolicy>,
    pub opened: Now,
    /// The Unix second of its last batch. Only its worker writes it.
    active_second: AtomicU32,
    /// An [`Activity`]. Only its worker writes it.
    activity: AtomicU8,
    /// Why it ends. Written by whoever ends it.
    pub departure: Mutex<Departure>,
    /// What its buffers take of the budget. Written by its worker, and by one that sheds it.
    held_bytes: AtomicUsize,
    /// Its part of the copies that it shares with others. It has the writers of `held_bytes`.
    copied_bytes: AtomicUsize,
    must_drop_copies: AtomicBool,
    /// When its buffers last moved, in Unix microseconds. It has the writers of `held_bytes`.
    progress_micros: AtomicU64,
    /// What it held when it was shed. Added to under the lock of the table of peers, and taken
    /// once it has left that table.
    dying_bytes: AtomicUsize,
    standing: Mutex<Standing>,
}

/// A connection can be closed before its worker has given it a seat.
enum Standing {
    Arriving,
    Seated(Waker),
    Closed,
}

impl Peer {
    /// `from` is `None` on a Unix socket.
    pub fn new(
        id: u64,
        from: Option<SocketAddr>,
        listener_policy: Arc<ListenerPolicy>,
        opened: Now,
    ) -> Self {
        Self {
            id,
            address: from.map_or("unix".into(), |from| format!("tcp:{from}")),
            from,
            listener_policy,
            opened,
            active_second: AtomicU32::new(0),
            activity: AtomicU8::new(Activity::Idle as u8),
            departure: Mutex::new(Departure::Normal),
            held_bytes: AtomicUsize::new(0),
            copied_bytes: AtomicUsize::new(0),
            must_drop_copies: AtomicBool::new(false),
            progress_micros: AtomicU64::new(0),
            dying_bytes: AtomicUsize::new(0),
            standing: Mutex::new(Standing::Arriving),
        }
    }

    /// Whether a change has taken away the listener, the login or the tenant by which it came.
    #[inline]
    pub fn is_revoked(&self, admission: Option<Admission>, directory: &Directory) -> bool {
        !self.listener_policy.is_open()
            || admission.is_some_and(|admission| !directory.honours(admission))
    }

    /// Wakes at once if it has been closed already.
    pub fn wake_when_closed(&self, waker: Waker) {
        let mut standing = self.standing.lock();
        if let Standing::Arriving = *standing {
            *standing = Standing::Seated(waker);
        } else {
            waker.wake();
        }
    }

    /// The connection ends, and frees its buffers, when its worker next reads its mail.
    pub fn close(&self) {
        let standing = std::mem::replace(&mut *self.standing.lock(), Standing::Closed);
        if let Standing::Seated(waker) = standing {
            waker.wake();
        }
    }

    pub fn is_closed(&self) -> bool {
        matches!(*self.standing.lock(), Standing::Closed)
    }

    #[inline]
    pub fn note_batch(&self, now: Now) {
        self.active_second.store(now.second(), Relaxed);
    }

    pub fn idle_seconds(&self, now: Now) -> u32 {
        let active_second = self.active_second.load(Relaxed).max(self.opened.second());
        now.second().saturating_sub(active_second)
    }

    #[inline]
    pub fn note_activity(&self, activity: Activity) {
        self.activity.store(activity as u8, Relaxed);
    }

    pub fn activity(&self) -> Activity {
        Activity::ALL[usize::from(self.activity.load(Relaxed))]
    }

    #[inline]
    pub fn note_progress(&self, now: Now) {
        self.progress_micros.store(now.unix_micros, Relaxed);
    }

    pub fn last_progress(&self) -> Now {
        Now {
            unix_micros: self.progress_micros.load(Relaxed),
        }
    }

    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.held_bytes.load(Relaxed)
    }

    /// Returns what it held before, so that the budget can keep its total.
    #[inline]
    pub fn replace_held_bytes(&self, bytes: usize, now: Now) -> usize {
        let before = self.held_bytes.swap(bytes, Relaxed);
        if before == 0 {
            // The time in which it held nothing was no stall.
            self.note_progress(now);
        }
        before
    }

    pub fn copied_bytes(&self) -> usize {
        self.copied_bytes.load(Relaxed)
    }

    pub fn note_copied_bytes(&self, bytes: usize) {
        self.copied_bytes.store(bytes, Relaxed);
    }

    /// Returns what that will free.
    pub fn ask_to_drop_copies(&self) -> usize {
        self.must_drop_copies.store(true, Relaxed);
        if let Standing::Seated(waker) = &*self.standing.lock() {
            waker.wake_by_ref();
        }
        self.copied_bytes.swap(0, Relaxed)
    }

    /// Says so only once.
    pub fn must_drop_copies(&self) -> bool {
        self.must_drop_copies.swap(false, Relaxed)
    }

    /// Notes that it is closed for the budget's sake, and has yet to free `bytes`.
    pub fn note_shed(&self, bytes: usize) {
        self.dying_bytes.fetch_add(bytes, Relaxed);
    }

    pub fn take_dying_bytes(&self) -> usize {
        self.dying_bytes.swap(0, Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use std::task::Wake;

    use super::*;

    #[derive(Default)]
    struct Woken(AtomicBool);

    impl Wake for Woken {
        fn wake(self: Arc<Self>) {
            self.0.store(true, Relaxed);
        }
    }

    #[test]
    fn a_close_that_comes_before_the_seat_is_not_lost() {
        let listener_policy = Arc::default();
        let peer = Peer::new(1, None, listener_policy, Now::default());
        let woken = Arc::<Woken>::default();
        peer.close();
        peer.wake_when_closed(woken.clone().into());
        assert!(woken.0.load(Relaxed) && peer.is_closed());
    }
}
