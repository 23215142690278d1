//! The rate at which flash is being written.

use super::settings::SECONDS_PER_DAY;

/// What has been written counts for less and less over about this long.
const WINDOW_SECONDS: f64 = 3600.0;

#[derive(Default)]
pub struct Wear {
    /// Since the start, as of the last update.
    written_bytes: u64,
    recent_bytes: f64,
    recent_seconds: f64,
}

impl Wear {
    pub(crate) fn update(&mut self, written_bytes: u64, seconds: f64) {
        let kept = (-seconds / WINDOW_SECONDS).exp();
        self.recent_bytes = self.recent_bytes * kept + (written_bytes - self.written_bytes) as f64;
        self.recent_seconds = self.recent_seconds * kept + seconds;
        self.written_bytes = written_bytes;
    }

    pub fn bytes_per_day(&self) -> u64 {
        (self.recent_bytes / self.recent_seconds.max(1.0) * SECONDS_PER_DAY) as u64
    }
}
