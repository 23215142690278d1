//! How much a tenant may write before the next study has seen it, and whether that should be kept.
//!
//! A job can write a quarter of the cache between two studies. Its target must have room for that
//! beforehand, or it would have to evict its own batch while it writes it.

use super::horizons::Case;
use crate::locality::Lapse;

/// A tenant's writes between studies.
#[derive(Default)]
pub struct Bursts {
    total_bytes: u64,
    /// Between the last two studies.
    pub last_bytes: u64,
    /// What it held at the last study, and at the one before that.
    held_bytes: [u64; 2],
    /// The next three fade with the tenant's window.
    bytes: f64,
    seconds: f64,
    highest_bytes_per_second: f64,
    /// The most that it would have held, had it lost nothing between studies.
    peak_bytes: Peak,
}

/// The highest value of the last one or two half-lives of the window.
///
/// It is kept whole and then dropped. If it faded, a periodic job would find a little less room
/// than it had the last time, and would evict that much of its own batch in every period.
#[derive(Default)]
struct Peak {
    present: u64,
    earlier: u64,
    half_lives_in_present: f64,
}

impl Peak {
    fn update(&mut self, value: u64, lapse: Lapse) {
        self.half_lives_in_present -= lapse.left.log2();
        if self.half_lives_in_present >= 1.0 {
            *self = Self {
                earlier: self.present,
                ..Self::default()
            };
        }
        self.present = self.present.max(value);
    }

    fn highest(&self) -> u64 {
        self.present.max(self.earlier)
    }
}

/// Room that a tenant may need before the next study.
#[derive(Clone, Copy, Default)]
pub struct Appetite {
    pub bytes: u64,
    /// Of a byte, as for a [`Lot`](super::holdings::Lot).
    pub worth: f64,
}

impl Appetite {
    /// Takes in another class's. They share one tenant's writes, so the dearer stands for both.
    pub fn add(&mut self, other: Self) {
        if other.bytes as f64 * other.worth > self.bytes as f64 * self.worth {
            *self = other;
        }
    }
}

impl Bursts {
    /// `total_bytes` is all that the tenant has written, and `held_bytes` what it has now.
    pub fn update(&mut self, total_bytes: u64, held_bytes: u64, lapse: Lapse) {
        let written = total_bytes - self.total_bytes;
        // Over two intervals, since a study may fall in the middle of a burst.
        let unhindered = self.held_bytes[1] + self.last_bytes + written;
        self.total_bytes = total_bytes;
        self.last_bytes = written;
        self.held_bytes = [held_bytes, self.held_bytes[0]];
        if lapse.seconds > 0.0 {
            let rate = written as f64 / lapse.seconds;
            self.bytes = (self.bytes + written as f64) * lapse.left;
            self.seconds = (self.seconds + lapse.seconds) * lapse.left;
            self.highest_bytes_per_second = (self.highest_bytes_per_second * lapse.left).max(rate);
            self.peak_bytes.update(unhindered, lapse);
        }
    }

    /// For a partition that holds `held_bytes`, and is planned to hold `planned_bytes` on average.
    pub fn appetite(&self, case: &Case, planned_bytes: u64, held_bytes: u64) -> Appetite {
        if self.bytes < 1.0 {
            return Appetite::default();
        }
        // A tenant that writes at ten times its mean rate can hold ten times its mean for a while.
        let peak_per_mean = (self.highest_bytes_per_second * self.seconds / self.bytes).max(1.0);
        let of_use = planned_bytes as f64 * peak_per_mean - held_bytes as f64;
        let likely = self.peak_bytes.highest() as f64 - self.held_bytes[0] as f64;
        Appetite {
            bytes: of_use.min(likely) as u64,
            worth: case.worth_of_growth(held_bytes as f64 / peak_per_mean, planned_bytes as f64),
        }
    }
}
