//! One side of a trial: a miniature of the tenant, under one policy.

use std::sync::Arc;

use anyhow::Result;
use tenure_engine::arbiter::{self, Kind};
use tenure_engine::cache::{Counter, DEFAULT_TENANT, Settings, Tenant, TenantSpec, Tuning, Write};
use tenure_engine::driver::{Inline, Miniature, Sizing};
use tenure_engine::families::Pattern;
use tenure_engine::time::Now;
use tenure_store::MAX_KEY_BYTES;
use tenure_wasm::Program;

use super::{Scale, Step};

/// A miniature has one tenant, in this slot.
const SLOT: u16 = 0;
/// To see whether the warm-up is over takes a sum of all counters, so it is done only once in this
/// many misses.
const MISSES_PER_WARM_UP_CHECK: u64 = 16;

/// A miniature that starts with the tenant's items is warm once it has replaced this share of them.
const SEEDED_WARM_UP_TURNOVERS: f64 = 0.25;

/// What the sides of a trial have in common.
pub struct Terms {
    pub scale: Scale,
    pub seed: u64,
    pub ration_policies: bool,
    /// If not, keys are stored as their hashes, labelled with the families that they have in the
    /// real cache.
    pub has_real_keys: bool,
    pub protect: Arc<[Pattern]>,
}

pub struct Side {
    miniature: Miniature,
    is_warm: bool,
    /// The share of its items that it must replace to be warm.
    warm_up_turnovers: f64,
    /// Its items and its departures, once it had been seeded.
    seeded_items: u64,
    seeded_departures: u64,
    /// The key of the step in hand, kept to spare an allocation for each.
    key: Vec<u8>,
}

impl Side {
    pub fn new(policy: Arc<Program>, terms: &Terms, now: Now) -> Result<Self> {
        let settings = Settings {
            tuning: Tuning {
                policy_time: terms.ration_policies.then(Arc::default),
                ..Tuning::in_line()
            },
            has_labelled_keys: !terms.has_real_keys,
            ..terms
                .scale
                .miniature_settings(terms.has_real_keys, terms.seed)
        };
        let sizing = Sizing::Scaled {
            scale: settings.size_scale,
            key_bytes: if terms.has_real_keys {
                MAX_KEY_BYTES
            } else {
                Sizing::LEAST_KEY_BYTES
            },
        };
        // With one tenant, there is no memory to divide.
        let arbiter = arbiter::Settings {
            kind: Kind::Static,
            measures_curves: false,
            ..arbiter::Settings::default()
        };
        let tenants = vec![TenantSpec {
            protect: terms.protect.clone(),
            ..TenantSpec::new(DEFAULT_TENANT, policy)
        }];
        let engine = Inline::new(settings, tenants, arbiter, now)?;
        Ok(Self {
            miniature: Miniature::new(engine, sizing),
            is_warm: false,
            warm_up_turnovers: 1.0,
            seeded_items: 0,
            seeded_departures: 0,
            key: Vec::new(),
        })
    }

    /// Returns whether the step was a read that missed.
    #[inline]
    pub fn play(&mut self, step: &Step) -> bool {
        let request = &step.request;
        let access = &request.access;
        let write = Write {
            client_flags: request.client_flags,
            expires: access.expires,
            cost: (access.cost > 0).then_some(access.cost),
            ..Write::default()
        };
        self.key.clear();
        self.key.extend_from_slice(&request.key);
        let mut value_bytes = request.stored_bytes;
        if self.miniature.engine.cache.settings.has_labelled_keys {
            access.family.label(&mut self.key, MAX_KEY_BYTES);
            // So that the item keeps its size.
            value_bytes = value_bytes.saturating_sub(1);
        }
        let missed = self
            .miniature
            .play(access.at, SLOT, step.op, &self.key, value_bytes, &write);
        if missed && !self.is_warm {
            self.is_warm = self.has_turned_over();
        }
        missed
    }

    /// Call once it has been played what the tenant holds. The warm-up then begins.
    pub fn end_seeding(&mut self) {
        self.is_warm = false;
        self.warm_up_turnovers = SEEDED_WARM_UP_TURNOVERS;
        self.seeded_items = self.items();
        self.seeded_departures = self.departures();
    }

    /// From 0 to 1. It is expected to hold `full_items`.
    pub fn warm_up_progress(&self, full_items: f64) -> f64 {
        if self.is_warm {
            return 1.0;
        }
        let items = self.items() as f64;
        let departures = (self.departures() - self.seeded_departures) as f64;
        let full_items = if departures > 0.0 {
            items
        } else {
            full_items.max(items)
        };
        let room = |items: f64| (items - self.seeded_items as f64).max(0.0);
        let needed = room(full_items) + full_items * self.warm_up_turnovers;
        ((room(items) + departures) / needed.max(1.0)).min(1.0)
    }

    /// Miniatures miss alike until their policies have had items to evict. One is warm once it has filled and
    /// turned over.
    pub fn is_warm(&self) -> bool {
        self.is_warm
    }

    fn has_turned_over(&self) -> bool {
        let misses = self.miniature.tallies[usize::from(SLOT)].misses;
        misses.is_multiple_of(MISSES_PER_WARM_UP_CHECK)
            && (self.departures() - self.seeded_departures) as f64
                >= self.items().max(1) as f64 * self.warm_up_turnovers
    }

    pub fn items(&self) -> u64 {
        self.with_tenant(Tenant::items)
    }

    /// The items that were ever evicted or expired.
    pub fn departures(&self) -> u64 {
        self.with_tenant(|tenant| {
            let counts = tenant.counters.total();
            counts[Counter::Evictions] + counts[Counter::Reclaimed]
        })
    }

    /// Set if the policy failed, so that LRU did part of its work.
    pub fn fault(&self) -> Option<String> {
        self.with_tenant(|tenant| {
            let health = tenant.policy.health();
            health.last_fault.or(health.fault)
        })
    }

    fn with_tenant<T: Default>(&self, read: impl FnOnce(&Tenant) -> T) -> T {
        let directory = self.miniature.engine.cache.directory();
        let member = directory.owner(SLOT);
        member.map_or_else(T::default, |member| read(&member.tenant))
    }
}
