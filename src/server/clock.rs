//! The real time that the server hands to the engine.

use std::time::{Instant, SystemTime};

use crate::time::Now;

/// The wall clock as it was at the start, moved on by a steady one, so that setting the date
/// expires nothing.
#[derive(Clone, Copy)]
pub struct Clock {
    start: Instant,
    pub started: Now,
}

impl Clock {
    pub fn start() -> Self {
        let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self {
            start: Instant::now(),
            started: Now::default().after(since_1970),
        }
    }

    #[inline]
    pub fn now(&self) -> Now {
        self.started.after(self.start.elapsed())
    }
}
