//! How long a cleaner waits for flash.
//!
//! If it never waited, a burst of writes would lose items to each hiccup of the disk. If it always did, a
//! slow disk would hold up every write. So it has an allowance of time, and without that it evicts at once,
//! whether or not flash has room.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tenure_engine::flash::Flash;

use super::health::Health;

/// The allowance gains this fraction of the time that passes, up to the most.
const TIME_PER_ALLOWANCE: u32 = 16;
const MOST_ALLOWANCE: Duration = Duration::from_secs(2);
/// A disk that takes nothing for this long has stalled, and is not waited for until it has caught up.
const LONGEST_WAIT: Duration = Duration::from_millis(250);

pub struct Patience {
    allowance: Duration,
    updated_at: Instant,
    /// `None` unless the cleaner's last step has ended in a wait.
    waiting_since: Option<Instant>,
    has_given_up: bool,
}

impl Patience {
    pub fn new() -> Self {
        Self {
            allowance: MOST_ALLOWANCE,
            updated_at: Instant::now(),
            waiting_since: None,
            has_given_up: false,
        }
    }

    /// Call after each step of the cleaner, with whether it now waits for flash.
    pub fn update(&mut self, flash: &Flash, health: &Health, is_waiting: bool) {
        let now = Instant::now();
        let passed = now - std::mem::replace(&mut self.updated_at, now);
        self.allowance = (self.allowance + passed / TIME_PER_ALLOWANCE).min(MOST_ALLOWANCE);
        if self.waiting_since.is_some() {
            self.allowance = self.allowance.saturating_sub(passed);
        }
        self.waiting_since = is_waiting.then(|| self.waiting_since.unwrap_or(now));

        if self
            .waiting_since
            .is_some_and(|since| self.allowance.is_zero() || now - since > LONGEST_WAIT)
        {
            self.has_given_up = true;
            flash.is_too_slow.store(true, Relaxed);
            health.note_slow_writes();
        } else if self.has_given_up && self.allowance >= LONGEST_WAIT && !flash.is_behind(0) {
            self.has_given_up = false;
            flash.is_too_slow.store(false, Relaxed);
        }
    }
}
