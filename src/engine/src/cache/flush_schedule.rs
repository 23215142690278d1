//! When the next delayed flush comes, of any tenant.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use tenure_store::sync::{Mutex, MutexGuard, switch_point};

const NEVER: u32 = u32::MAX;

pub struct FlushSchedule {
    /// No flush is due before this Unix second. Every request reads it, and it is written in a turn.
    next: AtomicU32,
    turn: Mutex<()>,
}

impl Default for FlushSchedule {
    fn default() -> Self {
        Self {
            next: AtomicU32::new(NEVER),
            turn: Mutex::default(),
        }
    }
}

impl FlushSchedule {
    /// Flushes take turns. So none can undo another, and a delayed one is carried out only once.
    pub fn take_turn(&self) -> MutexGuard<'_, ()> {
        self.turn.lock()
    }

    #[inline]
    pub fn has_due(&self, second: u32) -> bool {
        switch_point();
        self.next.load(SeqCst) <= second
    }

    pub fn bring_forward(&self, second: u32) {
        self.next.fetch_min(second, SeqCst);
    }

    pub fn set_next(&self, second: Option<u32>) {
        self.next.store(second.unwrap_or(NEVER), SeqCst);
    }
}
