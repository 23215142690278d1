// The view of one tenant.

/* global size, count, percent, signedPercent, joined, policyCost, byId, write, writeFacts,
   drawChart, drawTile, drawHitTile, drawDoubleTile, overheadText, drawTrial */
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

  write("fault", faultText(tenant));
  writeFacts("policy", policyFacts(tenant));
  // Unlike `disabled`, this leaves the focus on the button.
  byId("roll-back").ariaDisabled = String(!tenant.can_roll_back);

  drawTrial(tenant.trial);

  byId("classes-card").hidden = tenant.classes.length === 0;
  writeFacts("classes", classFacts(tenant));
}

/** @param {Tenant} tenant */
function drawTenantTitle(tenant) {
  write("name", tenant.name);
  const prefixes = tenant.prefixes.map((prefix) => `“${prefix}”`).join(", ");
  const byPrefix = prefixes && `keys that start ${prefixes}`;
  write("reach", joined(byPrefix, ...tenant.listen, tenant.login && "by login"));
  write("warnings", joined(...tenant.warnings));
}

/**
 * A failing policy is tried again now and then, and passes for healthy until it fails once more.
 * @param {Tenant} tenant
 */
function faultText({ policy, policy_healthy: isHealthy, policy_last_fault: cause }) {
  if (cause === null) return "";
  return isHealthy ? `${policy} is running again. Its last fault: ${cause}` : `LRU is standing in for ${policy}: ${cause}`;
}

/** @param {Tenant} tenant */
function drawTenantTiles(tenant) {
  const bounds = joined(
    `Target ${size(tenant.target_bytes)}: ${tenant.target_reason}`,
    tenant.reserved_bytes && `reserved ${size(tenant.reserved_bytes)}`,
    tenant.max_bytes && `max ${size(tenant.max_bytes)}`,
  );
  drawTile("own-memory", size(tenant.bytes), joined(bounds, overheadText([tenant])));
  drawHitTile("own-hits", [tenant]);

  const onDisk = tenant.dumped_items && `${count(tenant.dumped_items)} on disk`;
  const released = tenant.released && `${count(tenant.released)} released`;
  const evicted = `${count(tenant.evictions)} evicted`;
  drawTile("items", count(tenant.items), joined(evicted, released, onDisk));

  drawDoubleTile("own-double", tenant.locality?.double_saving, [tenant]);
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
    ["Rolls back to", tenant.rolls_back_to],
    ["Autopilot", tenant.autopilot.join(", ")],
    ...switches,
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
 * Says what came of a button, in that button's card.
 * @param {string} place The id of the card's line for that.
 * @param {Outcome} outcome
 */
function drawOutcome(place, { text, report = [], failed = false }) {
  for (const id of ["outcome", "policy-outcome"]) {
    write(id, id === place ? text : "");
    byId(id).classList.toggle("notice", failed);
  }
  writeFacts("report", report);
}
