//! Chooses the share of a tenant's keys that a sample has.

use super::tenant::Tenant;
use super::tuning::Tuning;

/// However busy its tenant is, a sample is not thinned to fewer keys than this.
const LEAST_KEYS_WHEN_BUSY: f64 = 512.0;
/// The lowest rate is 1, halved this many times.
const MOST_HALVINGS: f64 = 40.0;
/// History is lost when the rate changes. So it falls only when it is this many halvings too high,
/// and rises only when it is this many too low.
const HALVINGS_BEFORE_FALLING: f64 = 0.75;
const HALVINGS_BEFORE_RISING: f64 = 1.25;

/// A power of two, which starts at 1 and seldom changes.
#[derive(Clone, Copy, Default)]
pub struct SampleRate {
    halvings: u8,
}

impl SampleRate {
    /// Aims at `wanted_keys` out of `all_keys`, or at fewer if the tenant is too busy for that.
    /// Returns the rate.
    pub fn adjust(
        &mut self,
        wanted_keys: f64,
        all_keys: f64,
        tenant: &Tenant,
        tuning: &Tuning,
    ) -> f64 {
        let affordable = tuning.most_samples_per_second / tenant.ticks_per_second().max(1.0);
        let least = LEAST_KEYS_WHEN_BUSY / all_keys.max(1.0);
        let ideal = (wanted_keys / all_keys.max(1.0)).min(affordable.max(least));

        let present_halvings = f64::from(self.halvings);
        let halvings = (-ideal.log2()).clamp(0.0, MOST_HALVINGS);
        if halvings > present_halvings + HALVINGS_BEFORE_FALLING
            || halvings < present_halvings - HALVINGS_BEFORE_RISING
        {
            self.halvings = halvings.round() as u8;
        }
        0.5f64.powi(self.halvings.into())
    }
}
