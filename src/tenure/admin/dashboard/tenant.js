// The view of one tenant.

/* global size, duration, count, percent, signedPercent, joined, verdict, policyCost, byId, write,
   writeFacts, drawChart, drawTile, drawHitTile, drawEstimateTile */
/* exported drawTenant, drawOutcome */

/**
 * @param {Tenant} tenant
 * @param {Charts} charts
 */
function drawTenant(tenant, charts) {
  drawTenantTitle(tenant);
  drawTenantTiles(tenant);
  drawChart("own-memory-chart", charts.memory);
  drawChart("own-hits-chart", charts.hit_ratio);
  drawChart("curve", charts.curve);
  write("curve-note", tenant.locality ? curveNote(tenant.locality) : "");
  writeFacts("hot-keys", tenant.hot_keys.map(({ key, share }) => [key, percent(share)]));

  writeFacts("policy", policyFacts(tenant));
  // Unlike `disabled`, this leaves the focus on the button.
  byId("roll-back").ariaDisabled = String(!tenant.can_roll_back);

  writeFacts("trial", tenant.trial ? trialFacts(tenant.trial) : []);
  byId("stop-trial").hidden = !tenant.trial?.running;

  byId("classes-card").hidden = tenant.classes.length === 0;
  writeFacts("classes", classFacts(tenant));
}

/** @param {Tenant} tenant */
function drawTenantTitle(tenant) {
  write("name", tenant.name);
  const byPrefix = tenant.prefix && `keys that start “${tenant.prefix}”`;
  write("reach", joined(byPrefix, ...tenant.listen, tenant.login && "by login"));
  const fault = `LRU is standing in for ${tenant.policy}: ${tenant.policy_fault}`;
  write("fault", tenant.policy_healthy ? "" : fault);
}

/** @param {Tenant} tenant */
function drawTenantTiles(tenant) {
  const bounds = joined(
    `Target ${size(tenant.target_bytes)}: ${tenant.target_reason}`,
    tenant.reserved_bytes && `reserved ${size(tenant.reserved_bytes)}`,
    tenant.max_bytes && `max ${size(tenant.max_bytes)}`,
  );
  drawTile("own-memory", size(tenant.bytes), bounds);
  drawHitTile("own-hits", [tenant]);

  const onDisk = tenant.dumped_items && `${count(tenant.dumped_items)} on disk`;
  const released = tenant.released && `${count(tenant.released)} released`;
  const evicted = `${count(tenant.evictions)} evicted`;
  drawTile("items", count(tenant.items), joined(evicted, released, onDisk));

  const locality = tenant.locality;
  const atDouble = locality?.double_known ? locality.miss_ratio_at_double : undefined;
  drawEstimateTile("own-double", locality?.miss_ratio_at_target, atDouble);
}

/** @param {Locality} locality */
function curveNote(locality) {
  const half = percent(locality.miss_ratio_at_half);
  const all = percent(locality.miss_ratio_at_target);
  const twice = locality.double_known ? percent(locality.miss_ratio_at_double) : "not known yet";
  return `Misses ${half} with half its memory and ${all} with all of it. `
    + `With twice as much: ${twice}.`;
}

/**
 * @param {Tenant} tenant
 * @returns {Facts}
 */
function policyFacts(tenant) {
  const params = Object.entries(tenant.params).map(([name, value]) => `${name}=${value}`);
  const health = tenant.policy_healthy ? "healthy" : "failing";
  const cost = policyCost(tenant) ?? "nothing ranked yet";
  const switches = tenant.autopilot_switches.map(({ time, from, to, evidence }) => {
    const when = new Date(time * 1000).toLocaleString();
    return ["Switched", joined(`${from} → ${to}`, signedPercent(evidence.change), when)];
  });
  return [
    ["Name", tenant.policy],
    ["Parameters", joined(...params)],
    ["Health", joined(health, `faults: ${count(tenant.policy_faults)}`)],
    ["Cost", joined(cost, `${size(tenant.policy_memory_bytes)} of memory`)],
    ["Autopilot", tenant.autopilot.join(", ")],
    ...switches,
  ];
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
  const policies = `${trial.candidate} against ${trial.current}`;
  const progress = `${duration(trial.elapsed_seconds)} of ${duration(trial.duration_seconds)}`;
  const reads = `${count(trial.sampled_reads)} sampled reads`;
  return [
    ["Candidate", joined(policies, trial.automatic && "by the autopilot")],
    ["Much worse for", trial.harmed.map((family) => family.pattern).join(", ") || null],
    ["Verdict", `${verdict(trial)}, judged by ${trial.judged_by}`],
    [trial.running ? "Running" : "Ended", joined(progress, reads)],
    ["Miss ratio", compared(trial.misses, percent)],
    ["Cost per read", compared(trial.miss_cost, (micros) => `${micros.toFixed(1)} µs`)],
    ["Fault", trial.fault],
  ];
}

/**
 * @param {Tenant} tenant
 * @returns {Facts}
 */
function classFacts(tenant) {
  return tenant.classes.map((part) => [
    `Class ${part.class}`,
    joined(size(part.bytes), `target ${size(part.target_bytes)}`, `${count(part.items)} items`),
  ]);
}

/**
 * Says, under the form, what came of a button.
 * @param {{text: string, report?: Facts, failed?: boolean}} outcome
 */
function drawOutcome({ text, report = [], failed = false }) {
  write("outcome", text);
  byId("outcome").classList.toggle("notice", failed);
  writeFacts("report", report);
}
