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

    /// Miniatures start empty, and miss alike until their policies have had items to evict. One is
    /// warm once it has filled and turned over.
    pub fn is_warm(&self) -> bool {
        self.is_warm
    }

    fn has_turned_over(&self) -> bool {
        let misses = self.miniature.tallies[usize::from(SLOT)].misses;
        misses.is_multiple_of(MISSES_PER_WARM_UP_CHECK) && self.departures() >= self.items().max(1)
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
