//! The real time that the server hands to the engine.

use std::time::{Instant, SystemTime};

use tenure_engine::time::Now;

/// The wall clock as it was at the start, moved on by a steady one, so that setting the date
/// expires nothing.
#[derive(Clone, Copy)]
pub struct Clock {
    start: Instant,
    pub started: Now,
}

impl Clock {
    pub fn start() -> Self {
        Self {
            start: Instant::now(),
            started: system_time(),
        }
    }

    #[inline]
    pub fn now(&self) -> Now {
        self.started.after(self.start.elapsed())
    }

    /// How far the system's clock has been set forward since the start. Back is negative.
    pub fn correction_seconds(&self) -> i64 {
        let micros = system_time().unix_micros as f64 - self.now().unix_micros as f64;
        (micros / 1e6).round() as i64
    }
}

fn system_time() -> Now {
    Now::default().after(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
}
