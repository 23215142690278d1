//! Decides when a candidate has clearly and lastingly won.

use super::{Comparison, Trial, Verdict};
use crate::arbiter::Objective;

/// A round of evidence lasts for at least this many sampled reads and turnovers of the cache.
const ROUND_READS: u64 = 20_000;
const ROUND_TURNOVERS: f64 = 1.0;
/// A tenant that evicts next to nothing has nothing to gain, and its round ends here.
const MOST_ROUND_READS: u64 = 2_000_000;
/// The candidate must win this many rounds in a row, each by this much. Switching back needs as much again.
const ROUNDS_TO_WIN: u32 = 3;
const LEAST_GAIN: f64 = 0.03;
/// A policy that learns gets this many rounds to start winning.
const ROUNDS_OF_GRACE: u32 = 2;

#[derive(Debug)]
pub enum Decision {
    KeepTrying,
    Reject,
    Switch(Comparison),
}

/// Follows one trial.
#[derive(Default)]
pub struct Autopilot {
    rounds: u32,
    wins: u32,
}

impl Autopilot {
    pub fn judge(&mut self, trial: &mut Trial, objective: Objective) -> Decision {
        let findings = trial.findings();
        let done = findings.sampled_reads >= ROUND_READS && trial.turnovers() >= ROUND_TURNOVERS;
        if findings.fault.is_some() {
            return Decision::Reject;
        } else if !done && findings.sampled_reads < MOST_ROUND_READS {
            return Decision::KeepTrying;
        }
        let round = if objective == Objective::Cost {
            findings.miss_cost
        } else {
            findings.misses
        };
        let won = round.verdict == Verdict::Better && round.change <= -LEAST_GAIN;
        (self.rounds, self.wins) = (self.rounds + 1, if won { self.wins + 1 } else { 0 });
        trial.clear_evidence();
        match self.wins {
            ROUNDS_TO_WIN.. => Decision::Switch(round),
            0 if self.rounds > ROUNDS_OF_GRACE => Decision::Reject,
            _ => Decision::KeepTrying,
        }
    }
}
