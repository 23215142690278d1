//! What the API asks of a trial, and what it is told.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tenure_engine::arbiter::Objective;
use tenure_wasm::{Params, Program};

use crate::control::Permit;
use crate::trial::{Comparison, Findings, Verdict};

pub struct TrialRequest {
    pub candidate: Arc<Program>,
    pub duration: Duration,
    /// Defaults to what the arbiter minimises for the tenant.
    pub objective: Option<Objective>,
    /// `None` for the autopilot.
    pub permit: Option<Permit>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TrialStatus {
    pub current: String,
    pub candidate: String,
    /// A server of release 0.2 does not send these four.
    #[serde(default)]
    pub current_params: Params,
    #[serde(default)]
    pub candidate_params: Params,
    #[serde(default)]
    pub candidate_built_in: bool,
    /// Until there can be a verdict, at the pace so far. `None` while that shows no end.
    #[serde(default)]
    pub seconds_needed: Option<f64>,
    /// Whether the autopilot started it.
    pub automatic: bool,
    pub running: bool,
    pub elapsed_seconds: f64,
    pub duration_seconds: f64,
    /// `misses` or `cost`: which comparison the verdict is.
    pub judged_by: String,
    pub verdict: Verdict,
    pub dropped_samples: u64,
    #[serde(flatten)]
    pub findings: Findings,
}

/// A change of policy that the autopilot has made.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Switch {
    /// In Unix seconds.
    pub time: u32,
    pub from: String,
    pub to: String,
    pub evidence: Comparison,
}
