//! What an arbiter has to do. Only `awards` is required.

use super::claimant::{Award, Claimant};
use crate::cache::{Access, Cache};
use crate::cleaner::Survey;
use crate::time::Now;

pub trait Arbiter: Send {
    /// One for each claimant, or `None` if the last ones stand. It is asked once a second, and after
    /// each study. `has_changed` says whether the tenants, their bounds and weights, or the
    /// memory have.
    fn awards(
        &mut self,
        claimants: &[Claimant],
        cache: &Cache,
        has_changed: bool,
    ) -> Option<Vec<Award>>;

    /// How much of a reservation that lies idle is lost, from 0 to 1.
    fn tax_rate(&self) -> f64 {
        0.0
    }

    /// May keep room for a tenant beyond its reservation. It is called before `awards`.
    fn raise_floors(&self, _claimants: &mut [Claimant], _cache: &Cache) {}

    /// Whether a study should value all tenants' items against each other. If not, it compares only
    /// the classes within a tenant.
    fn compares_tenants(&self) -> bool {
        false
    }

    /// The claimants' models have just been renewed.
    fn after_study(
        &mut self,
        _claimants: &mut [Claimant],
        _survey: &Survey,
        _cache: &Cache,
        _now: Now,
    ) {
    }

    /// A sampled request or eviction, which stands for this many.
    fn observe(&mut self, _access: &Access, _stands_for: f64) {}

    /// What it keeps about the tenant in a slot, which is charged for it.
    fn heap_bytes(&self, _slot: u16) -> usize {
        0
    }

    /// The tenant in this slot has gone.
    fn forget(&mut self, _slot: u16) {}
}
