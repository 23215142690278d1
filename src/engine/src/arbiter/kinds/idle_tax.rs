//! Memshare's idle tax: memory that a tenant holds and does not touch lowers its claim.

use super::even_split::{EVEN_SHARE, even_split};
use crate::arbiter::basis::Basis;
use crate::arbiter::claimant::{Award, Claimant, after_tax};
use crate::arbiter::interface::Arbiter;
use crate::arbiter::settings::Settings;
use crate::cache::Cache;

/// At this rate, a tenant that touches none of its memory loses half of its claim.
const DEFAULT_RATE: f64 = 0.5;

pub struct IdleTax {
    rate: f64,
}

impl IdleTax {
    pub fn new(settings: &Settings) -> Self {
        Self {
            rate: settings.tax_rate.unwrap_or(DEFAULT_RATE),
        }
    }
}

impl Arbiter for IdleTax {
    /// What the tax frees need not be handed out. The cleaner compares tenants by their bytes over
    /// their targets, so the others take it up in proportion.
    fn awards(&mut self, claimants: &[Claimant], cache: &Cache, _: bool) -> Option<Vec<Award>> {
        let mut awards = Vec::new();
        for (untaxed, claimant) in even_split(claimants, cache.usable_bytes())
            .into_iter()
            .zip(claimants)
        {
            let target = after_tax(untaxed, claimant.model.active_share, self.rate);
            let basis = if target < untaxed {
                Basis::Tax
            } else {
                EVEN_SHARE
            };
            awards.push(Award::plain(target, basis));
        }
        Some(awards)
    }

    fn tax_rate(&self) -> f64 {
        self.rate
    }
}
