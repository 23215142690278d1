//! Finds out whether another eviction policy would serve a tenant better, without touching the
//! tenant's items.
//!
//! A [`Trial`] plays the requests for a sample of the tenant's keys into two *miniatures*: small
//! caches of the real engine, one under the current policy and one under the candidate. With a
//! hundredth of the keys and a hundredth of the memory, a cache misses about as often as the whole.
//!
//! Read this file first, and then:
//!
//! 1. `scale`: how many keys are sampled, and how large the miniatures are.
//! 2. `fills`: how live requests become steps that any cache can play.
//! 3. `evidence`: whether a difference in misses is more than chance.
//! 4. `autopilot`: when to switch to the candidate without being asked.

mod autopilot;
mod evidence;
mod fills;
mod scale;

use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};

pub use autopilot::{Autopilot, Decision};
pub use evidence::{Comparison, Verdict};
pub use fills::{Fills, Step};
pub use scale::Scale;

use crate::arbiter::{self, Kind};
use crate::cache::{Counter, DEFAULT_TENANT, Settings, TenantSpec, Write};
use crate::engine::{Inline, Miniature, Op, Shape};
use crate::policy::{Program, wit};
use crate::storage::MAX_KEY_BYTES;
use crate::time::Now;
use evidence::{Evidence, Measure, Missed};

/// A miniature has one tenant, in this slot.
const SLOT: u16 = 0;
/// To see whether the warm-up is over takes a sum of all counters, so it is done only once in this
/// many misses.
const MISSES_PER_WARM_UP_CHECK: u64 = 16;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Findings {
    /// Until the miniatures have filled and turned over once, nothing is counted.
    pub warming_up: bool,
    pub sample_rate: f64,
    pub sampled_reads: u64,
    /// Per read.
    pub misses: Comparison,
    /// In microseconds per read.
    pub miss_cost: Comparison,
    /// Set if the candidate failed, so that LRU did part of its work.
    pub fault: Option<String>,
}

pub struct Trial {
    current: Miniature,
    candidate: Miniature,
    sample_rate: f64,
    evidence: Evidence,
    /// Both miniatures start empty, and miss alike until their policies have had items to evict.
    is_warm: bool,
    /// What `departures` was when the evidence was last cleared.
    departures_before: u64,
}

impl Trial {
    /// `policies` has the current one and then the candidate. A trial in a server must
    /// `ration_policies`, that is, hold each to a share of the time, since one thread runs all
    /// tenants' trials.
    pub fn new(
        policies: [Arc<Program>; 2],
        scale: Scale,
        seed: u64,
        ration_policies: bool,
        now: Now,
    ) -> Result<Self> {
        // Unless a policy reads them, keys are stored as their hashes, labelled with the families
        // that they have in the real cache.
        let real_keys = policies
            .iter()
            .any(|policy| policy.wants(wit::Inputs::KEYS));
        let settings = Settings {
            ration_policies,
            has_labelled_keys: !real_keys,
            ..scale.miniature_settings(real_keys, seed)
        };
        let shape = Shape::Scaled {
            scale: settings.size_scale,
            key_bytes: if real_keys {
                MAX_KEY_BYTES
            } else {
                Shape::LEAST_KEY_BYTES
            },
        };
        let [current, candidate] = policies.map(|policy| miniature(policy, &settings, shape, now));
        Ok(Self {
            current: current?,
            candidate: candidate?,
            sample_rate: scale.sample_rate,
            evidence: Evidence::default(),
            is_warm: false,
            departures_before: 0,
        })
    }

    /// Plays a step in both miniatures.
    pub fn play(&mut self, step: &Step) {
        let missed = Missed {
            current: play_in(&mut self.current, step),
            candidate: play_in(&mut self.candidate, step),
        };
        if !self.is_warm {
            if missed.current && self.has_warmed_up() {
                self.is_warm = true;
                self.clear_evidence();
            }
        } else if matches!(step.op, Op::Read | Op::Probe) {
            // A probe is a miss that nobody filled. It has no known cost, and so adds none.
            let access = &step.request.access;
            self.evidence.count(access.hash, missed, access.cost);
        }
    }

    fn has_warmed_up(&self) -> bool {
        let misses = self.current.tallies[usize::from(SLOT)].misses;
        misses.is_multiple_of(MISSES_PER_WARM_UP_CHECK) && self.turnovers() >= 1.0
    }

    /// How many times over the current policy's miniature has replaced its items since the evidence
    /// was last cleared.
    pub fn turnovers(&self) -> f64 {
        let directory = self.current.engine.cache.directory();
        let items = directory
            .owner(SLOT)
            .map_or(0, |member| member.tenant.items());
        (self.departures() - self.departures_before) as f64 / items.max(1) as f64
    }

    /// The items that were ever evicted or expired in the current policy's miniature.
    fn departures(&self) -> u64 {
        let directory = self.current.engine.cache.directory();
        let Some(member) = directory.owner(SLOT) else {
            return 0;
        };
        let counts = member.tenant.counters.total();
        counts[Counter::Evictions] + counts[Counter::Reclaimed]
    }

    /// Starts counting afresh. The miniatures keep their items.
    pub fn clear_evidence(&mut self) {
        self.evidence = Evidence::default();
        self.departures_before = self.departures();
    }

    pub fn findings(&self) -> Findings {
        Findings {
            warming_up: !self.is_warm,
            sample_rate: self.sample_rate,
            sampled_reads: self.evidence.reads(),
            misses: self.evidence.compare(Measure::Misses),
            miss_cost: self.evidence.compare(Measure::Cost),
            fault: self.candidate_fault(),
        }
    }

    fn candidate_fault(&self) -> Option<String> {
        let directory = self.candidate.engine.cache.directory();
        let health = directory.owner(SLOT)?.tenant.policy.health();
        health.last_fault.or(health.fault)
    }
}

fn miniature(
    policy: Arc<Program>,
    settings: &Settings,
    shape: Shape,
    now: Now,
) -> Result<Miniature> {
    // With one tenant, there is no memory to divide.
    let arbiter = arbiter::Settings {
        kind: Kind::Static,
        measures_curves: false,
        ..arbiter::Settings::default()
    };
    let tenants = vec![TenantSpec::new(DEFAULT_TENANT, policy)];
    let engine = Inline::new(settings.clone(), tenants, arbiter, now)?;
    Ok(Miniature::new(engine, shape))
}

/// Returns whether the step was a read that missed.
#[inline]
fn play_in(cache: &mut Miniature, step: &Step) -> bool {
    let request = &step.request;
    let access = &request.access;
    let write = Write {
        client_flags: request.client_flags,
        expires: access.expires,
        cost: (access.cost > 0).then_some(access.cost),
        ..Write::default()
    };
    let mut key = request.key.to_vec();
    let mut value_bytes = request.value_bytes;
    if cache.engine.cache.settings.has_labelled_keys {
        access.family.label(&mut key, MAX_KEY_BYTES);
        // So that the item keeps its size.
        value_bytes = value_bytes.saturating_sub(1);
    }
    cache.play(access.at, SLOT, step.op, &key, value_bytes, &write)
}
