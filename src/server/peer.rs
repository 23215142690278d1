//! One connection as other threads see it: enough to list it, to judge it and to close it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, AtomicUsize};

use parking_lot::Mutex;
use tokio::task::AbortHandle;

use super::door::Door;
use crate::cache::audience::Departure;
use crate::cache::{Admission, Directory};
use crate::time::Now;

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
    pub door: Arc<Door>,
    pub opened: Now,
    /// The Unix second of its last batch. Only its own task writes it.
    active_second: AtomicU32,
    /// An [`Activity`]. Only its own task writes it.
    activity: AtomicU8,
    /// Why it ends. Written by whoever ends it.
    pub departure: Mutex<Departure>,
    /// What its buffers take of the budget. Written by its own task, and by one that sheds it.
    held_bytes: AtomicUsize,
    /// When its buffers last moved, in Unix microseconds. It has the writers of `held_bytes`.
    progress_micros: AtomicU64,
    /// What it held when it was shed. Added to under the lock of the table of peers, and taken
    /// once it has left that table.
    dying_bytes: AtomicUsize,
    task: Mutex<Task>,
}

/// The accepting thread learns a task's handle only after the task may have begun to run.
enum Task {
    Starting,
    Running(AbortHandle),
    Closed,
}

impl Peer {
    /// `from` is `None` on a Unix socket.
    pub fn new(id: u64, from: Option<SocketAddr>, door: Arc<Door>, opened: Now) -> Self {
        Self {
            id,
            address: from.map_or("unix".into(), |from| format!("tcp:{from}")),
            from,
            door,
            opened,
            active_second: AtomicU32::new(0),
            activity: AtomicU8::new(Activity::Idle as u8),
            departure: Mutex::new(Departure::Normal),
            held_bytes: AtomicUsize::new(0),
            progress_micros: AtomicU64::new(0),
            dying_bytes: AtomicUsize::new(0),
            task: Mutex::new(Task::Starting),
        }
    }

    /// Whether a change has taken away the listener, the login or the tenant by which it came.
    #[inline]
    pub fn is_revoked(&self, admission: Option<Admission>, directory: &Directory) -> bool {
        !self.door.is_open() || admission.is_some_and(|admission| !directory.honours(admission))
    }

    /// Ends the task at once if the connection was closed while it started.
    pub fn attach_task(&self, handle: AbortHandle) {
        let mut task = self.task.lock();
        if let Task::Starting = *task {
            *task = Task::Running(handle);
        } else {
            handle.abort();
        }
    }

    /// The task ends, and frees its buffers, when its worker next comes to it.
    pub fn close(&self) {
        let task = std::mem::replace(&mut *self.task.lock(), Task::Closed);
        if let Task::Running(handle) = task {
            handle.abort();
        }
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
    use super::*;

    #[tokio::test]
    async fn a_close_that_comes_before_the_tasks_handle_is_not_lost() {
        let door = Arc::default();
        let peer = Peer::new(1, None, door, Now::default());
        let task = tokio::spawn(async {});
        peer.close();
        peer.attach_task(task.abort_handle());
        assert!(task.await.unwrap_err().is_cancelled());
    }
}
