// The trial in a tenant's policy card.

/* global duration, count, percent, signedPercent, joined, verdict, policyText, byId, writeFacts */
/* exported drawTrial */

/** @param {?Trial} trial */
function drawTrial(trial) {
  writeFacts("trial", trial ? trialFacts(trial) : []);
  byId("stop-trial").hidden = !trial?.running;
  byId("load-tried").hidden = !trial || trial.automatic;
}

/**
 * @param {Trial} trial
 * @returns {Facts}
 */
function trialFacts(trial) {
  /**
   * @param {Comparison} figures
   * @param {(figure: number) => string} text
   */
  function compared({ current, candidate, change, uncertainty }, text) {
    if (!trial.sampled_reads) return null;
    const difference = `${signedPercent(change)} ± ${percent(uncertainty)}`;
    return `${text(current)} → ${text(candidate)} (${difference})`;
  }
  const candidate = policyText(trial.candidate, trial.candidate_params);
  const progress = `${duration(trial.elapsed_seconds)} of ${duration(trial.duration_seconds)}`;
  const reads = `${count(trial.sampled_reads)} sampled reads`;
  return [
    ["Candidate", joined(candidate, trial.automatic && "by the autopilot")],
    ["Against", policyText(trial.current, trial.current_params)],
    ["Much worse for", trial.harmed.map((family) => family.pattern).join(", ") || null],
    ["Verdict", `${verdict(trial)}, judged by ${trial.judged_by}`],
    [trial.running ? "Running" : "Ended", joined(progress, reads)],
    ["Time needed", timeNeeded(trial)],
    ["Miss ratio", compared(trial.misses, percent)],
    ["Cost per read", compared(trial.miss_cost, (micros) => `${micros.toFixed(1)} µs`)],
    ["Fault", trial.fault],
  ];
}

/** @param {Trial} trial */
function timeNeeded({ running, warming_up: isWarmingUp, seconds_needed: seconds }) {
  if (seconds === null) return running && isWarmingUp ? "Not known: so far nothing is evicted" : null;
  return seconds > 0 ? `About ${duration(Math.ceil(seconds))} more` : null;
}
