//! The `[arbiter]` table of the configuration.

use std::time::Duration;

/// Memshare's own setting.
const DEFAULT_IDLE_TIME: Duration = Duration::from_secs(5 * 3600);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    /// By what each tenant's items are worth.
    #[default]
    AetDp,
    /// By misses on keys that were evicted a short while ago.
    ShadowQueue,
    /// As `Static`, less a tax on memory that lies untouched.
    IdleTax,
    /// Each tenant's reservation, and an even share of the rest.
    Static,
}

impl Kind {
    pub const ALL: [(&str, Self); 4] = [
        ("aet-dp", Self::AetDp),
        ("shadow-queue", Self::ShadowQueue),
        ("idle-tax", Self::IdleTax),
        ("static", Self::Static),
    ];

    pub fn name(self) -> &'static str {
        let named = Self::ALL.iter().find(|(_, kind)| *kind == self);
        named.expect("every kind is in `ALL`").0
    }
}

/// What is to be least: the number of misses, or the time that they cost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Objective {
    #[default]
    Misses,
    Cost,
}

impl Objective {
    pub const ALL: [(&str, Self); 2] = [("misses", Self::Misses), ("cost", Self::Cost)];
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub kind: Kind,
    pub objective: Objective,
    /// Defaults to 0.5 under `idle-tax` and to 0 under `aet-dp`.
    pub tax_rate: Option<f64>,
    pub idle_time: Duration,
    /// Both default to a share of the memory.
    pub credit_bytes: Option<u64>,
    pub shadow_bytes: Option<u64>,
    /// Off for a trial's miniature caches, which have one partition and report no estimates.
    pub measures_curves: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            kind: Kind::default(),
            objective: Objective::default(),
            tax_rate: None,
            idle_time: DEFAULT_IDLE_TIME,
            credit_bytes: None,
            shadow_bytes: None,
            measures_curves: true,
        }
    }
}
