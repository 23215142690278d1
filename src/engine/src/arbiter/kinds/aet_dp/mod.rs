//! The default arbiter: by what each tenant's items are worth.
//!
//! `demands` has the cleaner evict the bytes that are worth least in the whole cache, and `targets`
//! follow what each tenant then holds. `safekeeping` raises floors for what is small or awaited.

mod demands;
mod safekeeping;
mod targets;

use crate::arbiter::basis::Basis;
use crate::arbiter::claimant::{Award, Claimant, count_holders};
use crate::arbiter::interface::Arbiter;
use crate::arbiter::schedule::step_bytes;
use crate::arbiter::settings::Settings;
use crate::cache::Cache;
use crate::cleaner::Survey;
use crate::time::Now;
use safekeeping::Turnover;

pub struct AetDp {
    tax_rate: f64,
    turnover: Turnover,
    /// Whether there has been a study since the last awards.
    has_news: bool,
}

impl AetDp {
    pub fn new(settings: &Settings) -> Self {
        Self {
            tax_rate: settings.tax_rate.unwrap_or(0.0),
            turnover: Turnover::default(),
            has_news: false,
        }
    }
}

impl Arbiter for AetDp {
    fn awards(
        &mut self,
        claimants: &[Claimant],
        cache: &Cache,
        has_changed: bool,
    ) -> Option<Vec<Award>> {
        let has_news = std::mem::take(&mut self.has_news);
        if !has_news && !has_changed {
            return None;
        }
        // Otherwise the free memory lasts until the next study, and the one after.
        let is_full = cache.free_bytes() <= 2 * step_bytes(cache);
        let targets = targets::of(claimants, cache.attainable_bytes(), is_full);
        if count_holders(claimants) <= 1 {
            return Some(Award::all_plain(targets, Basis::Alone));
        }
        let basis = if is_full { Basis::Curve } else { Basis::Spare };
        let award = |(target, demands)| Award {
            target,
            basis,
            demands,
        };
        Some(
            targets
                .into_iter()
                .zip(demands::of(claimants, cache.memory()))
                .map(award)
                .collect(),
        )
    }

    fn tax_rate(&self) -> f64 {
        self.tax_rate
    }

    fn raise_floors(&self, claimants: &mut [Claimant], cache: &Cache) {
        if count_holders(claimants) > 1 {
            safekeeping::raise_floors(claimants, cache.usable_bytes());
        }
    }

    fn compares_tenants(&self) -> bool {
        true
    }

    fn after_study(
        &mut self,
        claimants: &mut [Claimant],
        survey: &Survey,
        cache: &Cache,
        now: Now,
    ) {
        let turnover_micros = self.turnover.measure(cache, now);
        safekeeping::assess(claimants, survey, cache, turnover_micros);
        self.has_news = true;
    }
}
