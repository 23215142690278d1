//! The default arbiter: by what each tenant's items are worth.

mod dues;
mod safekeeping;

use crate::arbiter::claimant::{Award, Claimant, count_holders};
use crate::arbiter::interface::Arbiter;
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
        (has_news || has_changed).then(|| dues::awards(claimants, cache))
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
