//! A tenant's rate of reads, now and at its peak. `parking` decides by these.

use std::time::Duration;

use tenure_engine::cache::{Counter, Tenant};

/// A peak fades by half in this many seconds, so that a lasting fall becomes the new normal.
const PEAK_HALF_LIFE_SECONDS: f64 = 2.0 * 86_400.0;
/// A mean is taken over at least this long.
const LEAST_WINDOW_SECONDS: f64 = 1.0;

/// How fast a counter grows. The rates are per second.
pub struct Rate {
    /// The counter at the last measurement.
    total: u64,
    /// Between the last two measurements.
    pub latest: f64,
    /// A moving average.
    mean: f64,
    /// The highest that the mean has been, less what has faded since.
    pub peak: f64,
}

impl Rate {
    fn starting_at(total: u64) -> Self {
        Self {
            total,
            latest: 0.0,
            mean: 0.0,
            peak: 0.0,
        }
    }

    fn measure(&mut self, total: u64, seconds: f64, window: Duration) {
        self.latest = (total - self.total) as f64 / seconds;
        self.total = total;

        let weight = (seconds / window.as_secs_f64().max(LEAST_WINDOW_SECONDS)).min(1.0);
        self.mean += (self.latest - self.mean) * weight;

        let fade = (-seconds / PEAK_HALF_LIFE_SECONDS).exp2();
        self.peak = self.mean.max(self.peak * fade);
    }
}

pub struct Traffic {
    pub hits: Rate,
    pub reads: Rate,
}

impl Traffic {
    pub fn new(tenant: &Tenant) -> Self {
        Self {
            hits: Rate::starting_at(total_hits(tenant)),
            reads: Rate::starting_at(tenant.reads()),
        }
    }

    /// `seconds` have passed since the last measurement. The means are over about `window`.
    pub fn measure(&mut self, tenant: &Tenant, seconds: f64, window: Duration) {
        self.hits.measure(total_hits(tenant), seconds, window);
        self.reads.measure(tenant.reads(), seconds, window);
    }
}

fn total_hits(tenant: &Tenant) -> u64 {
    tenant.counters.total_of(Counter::GetHits)
}
