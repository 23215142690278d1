//! Wakes sleeping threads, cheaply enough to be asked after every batch of requests.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// While the threads are awake, waking them again costs one load.
#[derive(Default)]
pub struct Wakeup {
    /// Set by `wake` and cleared by `wait`. The two pair up, so that the thread that clears it sees
    /// the work for which it was set.
    pending: AtomicBool,
    /// A waiter holds it from looking at `pending` until it sleeps.
    lock: Mutex<()>,
    signal: Condvar,
}

impl Wakeup {
    #[inline]
    pub fn wake(&self) {
        if !self.pending.load(SeqCst) && !self.pending.swap(true, SeqCst) {
            // A waiter that has just missed the flag must be asleep before the signal comes.
            drop(self.lock.lock());
            self.signal.notify_all();
        }
    }

    /// Returns at once if `wake` has been called since the last call of this began.
    pub fn wait(&self, at_most: Duration) {
        let mut lock = self.lock.lock();
        if !self.pending.swap(false, SeqCst) {
            self.signal.wait_for(&mut lock, at_most);
        }
    }
}
