//! Decides when a candidate has clearly and lastingly won.
//!
//! The trial is cut into rounds, each judged on its own evidence, so that one lucky stretch of
//! traffic cannot bring about a switch. A candidate that harms a family is rejected, whatever it
//! saves.

use tenure_engine::arbiter::Objective;
use tenure_engine::families::Table;

use super::{Comparison, Trial, Verdict};

/// A round lasts for at least this many sampled reads and turnovers of the cache.
const ROUND_READS: u64 = 20_000;
const ROUND_TURNOVERS: f64 = 1.0;
/// A tenant that evicts next to nothing has nothing to gain, and its round ends here.
const MOST_ROUND_READS: u64 = 2_000_000;
/// The candidate must win this many rounds in a row, each by saving this share of the misses or of
/// their cost. Switching back needs as much again, so two close policies do not take turns.
const ROUNDS_TO_WIN: u32 = 3;
const LEAST_GAIN: f64 = 0.03;
/// A policy that learns gets this many rounds to start winning.
const ROUNDS_OF_GRACE: u32 = 2;

#[derive(Debug)]
pub enum Decision {
    KeepTrying,
    Reject,
    /// With the result of the last round.
    Switch(Comparison),
}

/// Follows one trial.
#[derive(Default)]
pub struct Autopilot {
    rounds: u32,
    wins_in_a_row: u32,
}

impl Autopilot {
    /// At the end of a round, this clears the trial's evidence for the next.
    pub fn judge(&mut self, trial: &mut Trial, families: &Table, objective: Objective) -> Decision {
        let findings = trial.findings(families);
        if findings.fault.is_some() || !findings.harmed.is_empty() {
            return Decision::Reject;
        }
        if !is_round_over(findings.sampled_reads, trial) {
            return Decision::KeepTrying;
        }
        trial.clear_evidence();

        let round = if objective == Objective::Cost {
            findings.miss_cost
        } else {
            findings.misses
        };
        let won = round.verdict == Verdict::Better && round.change <= -LEAST_GAIN;
        self.rounds += 1;
        self.wins_in_a_row = if won { self.wins_in_a_row + 1 } else { 0 };
        if self.wins_in_a_row >= ROUNDS_TO_WIN {
            Decision::Switch(round)
        } else if !won && self.rounds > ROUNDS_OF_GRACE {
            Decision::Reject
        } else {
            Decision::KeepTrying
        }
    }
}

fn is_round_over(reads: u64, trial: &Trial) -> bool {
    (reads >= ROUND_READS && trial.turnovers() >= ROUND_TURNOVERS) || reads >= MOST_ROUND_READS
}
