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
//! 3. `side`: one policy's miniature.
//! 4. `evidence`: whether a difference in misses is more than chance. `harm`: which key families pay
//!    for it.
//! 5. `autopilot`: when to switch to the candidate without being asked.

mod autopilot;
mod evidence;
mod fills;
mod harm;
mod scale;
mod side;

use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tenure_engine::cache::Request;
use tenure_engine::driver::Op;
use tenure_engine::families::{Pattern, Table};
use tenure_engine::time::Now;
use tenure_wasm::Program;

pub use autopilot::{Autopilot, Decision};
pub use evidence::{Comparison, Evidence, Measure, Missed, Verdict};
pub use fills::{Fills, Step};
pub use harm::HarmedFamily;
pub use scale::Scale;
pub use side::{Side, Terms};

use harm::FamilyMisses;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Findings {
    /// Until the miniatures have filled and replaced enough of their items, nothing is counted.
    pub warming_up: bool,
    /// From 0 to 1. A server of release 0.2 does not send it.
    #[serde(default)]
    pub warm_up_progress: f64,
    pub sample_rate: f64,
    pub sampled_reads: u64,
    /// Per read.
    pub misses: Comparison,
    /// In microseconds per read.
    pub miss_cost: Comparison,
    /// Set if the candidate failed, so that LRU did part of its work.
    pub fault: Option<String>,
    /// The families that the candidate makes much worse. A server of release 0.2 does not send it.
    #[serde(default)]
    pub harmed: Vec<HarmedFamily>,
}

pub struct Trial {
    current: Side,
    candidate: Side,
    scale: Scale,
    /// Those that have been played, the warm-up's too.
    uses: u64,
    evidence: Evidence,
    /// Since the warm-up. A small family takes long to show harm, so this is never cleared.
    by_family: FamilyMisses,
    /// What the current side's `departures` was when the evidence was last cleared.
    departures_before: u64,
}

impl Trial {
    /// `policies` has the current one and then the candidate. A trial in a server must
    /// `ration_policies`, that is, hold each to a share of the time, since one thread runs all
    /// tenants' trials.
    pub fn new(
        policies: [Arc<Program>; 2],
        protect: Arc<[Pattern]>,
        scale: Scale,
        seed: u64,
        ration_policies: bool,
        now: Now,
    ) -> Result<Self> {
        let terms = Terms {
            scale,
            seed,
            ration_policies,
            has_real_keys: !protect.is_empty() || policies.iter().any(|policy| policy.wants.keys),
            protect,
        };
        let [current, candidate] = policies.map(|policy| Side::new(policy, &terms, now));
        Ok(Self {
            current: current?,
            candidate: candidate?,
            scale,
            uses: 0,
            evidence: Evidence::default(),
            by_family: FamilyMisses::default(),
            departures_before: 0,
        })
    }

    /// Gives both miniatures an item that the tenant holds. Call for the least recently used first, and
    /// then [`end_seeding`](Self::end_seeding).
    pub fn seed(&mut self, request: Request) {
        let was_wanted = request.access.reads > 0;
        let step = Step {
            op: if was_wanted { Op::Read } else { Op::Write },
            request,
        };
        self.current.play(&step);
        self.candidate.play(&step);
    }

    pub fn end_seeding(&mut self) {
        self.current.end_seeding();
        self.candidate.end_seeding();
    }

    fn warm_up_progress(&self) -> f64 {
        let Scale {
            sample_rate,
            bytes,
            item_bytes,
        } = self.scale;
        self.current
            .warm_up_progress(bytes as f64 * sample_rate / item_bytes)
    }

    /// Until there can be a verdict, at the pace of the `seconds` so far. `None` if that shows no end.
    pub fn seconds_needed(&self, seconds: f64) -> Option<f64> {
        let progress = self.warm_up_progress();
        let reads_needed = evidence::LEAST_READS.saturating_sub(self.evidence.reads());
        let needed =
            seconds * ((1.0 - progress) / progress + reads_needed as f64 / self.uses as f64);
        needed.is_finite().then_some(needed)
    }

    /// Plays a step in both miniatures.
    pub fn play(&mut self, step: &Step) {
        self.uses += u64::from(step.op.is_use());
        let was_warm = self.current.is_warm();
        let missed = Missed {
            current: self.current.play(step),
            candidate: self.candidate.play(step),
        };
        if was_warm {
            self.evidence.witness(step, missed);
            if step.op.is_use() {
                self.by_family.count_use(step.request.access.family, missed);
            }
        } else if self.current.is_warm() {
            self.clear_evidence();
        }
    }

    /// How many times over the current policy's miniature has replaced its items since the evidence
    /// was last cleared.
    pub fn turnovers(&self) -> f64 {
        let departures = self.current.departures() - self.departures_before;
        departures as f64 / self.current.items().max(1) as f64
    }

    /// Starts counting afresh. The miniatures keep their items.
    pub fn clear_evidence(&mut self) {
        self.evidence = Evidence::default();
        self.departures_before = self.current.departures();
    }

    /// `families` are the real tenant's.
    pub fn findings(&self, families: &Table) -> Findings {
        Findings {
            warming_up: !self.current.is_warm(),
            warm_up_progress: self.warm_up_progress(),
            sample_rate: self.scale.sample_rate,
            sampled_reads: self.evidence.reads(),
            misses: self.evidence.compare(Measure::Misses),
            miss_cost: self.evidence.compare(Measure::Cost),
            fault: self.candidate.fault(),
            harmed: self.by_family.harmed(families),
        }
    }
}
