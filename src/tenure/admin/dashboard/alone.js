// What the first page adds for a server with one tenant, where there is no memory to divide.

/* global NOTHING, size, count, percent, byId, write, writeRows, drawChart, tenantLink, missChange,
   LEAST_DIFFERENCE */
/* exported drawAlone */

/**
 * @typedef {{tenant: Tenant, curve: ?string}} Alone The only tenant, and the chart of its curve.
 */

/**
 * @param {?Alone} alone Null if there are several tenants, or if one tenant's view is on show.
 * @param {?Server} server
 */
function drawAlone(alone, server) {
  byId("alone").hidden = alone === null;
  byId("saving-tile").hidden = alone !== null;
  placeFamilies(alone ? byId("alone") : /** @type {HTMLElement} */ (document.querySelector("main")));
  if (!alone || !server) return;

  const { tenant, curve } = alone;
  drawChart("alone-curve", curve);
  write("alone-policy", tenant.policy);
  byId("alone-link").setAttribute("href", tenantLink(tenant.name));
  const memoryBytes = Math.min(server.memory_bytes, tenant.max_bytes ?? Infinity);
  writeRows("sizes", tenant.locality ? sizeRows(tenant.locality, memoryBytes) : []);
  const limit = "Its max holds it back. Raise that: more memory alone would not help.";
  write("advice", tenant.limited_by_max ? limit : advice(tenant.locality));
}

/**
 * With one tenant, what is in the cache comes before the charts over time.
 * @param {HTMLElement} parent
 */
function placeFamilies(parent) {
  const card = byId("families-card");
  if (card.parentElement !== parent) parent.append(card);
}

/**
 * @param {Locality} locality
 * @param {number} memoryBytes
 */
function sizeRows(locality, memoryBytes) {
  const now = locality.miss_ratio_at_target;
  /**
   * @param {string} label
   * @param {number} times
   * @param {?number} ratio
   */
  function row(label, times, ratio) {
    const memory = `${size(memoryBytes * times)} (${label})`;
    if (ratio === null) return [memory, NOTHING, NOTHING, "Not known yet"];
    const change = times === 1 ? NOTHING : missChange(now, ratio);
    return [memory, percent(ratio), count(ratio * locality.reads_per_second), change];
  }
  return [
    row("half", 0.5, locality.miss_ratio_at_half),
    row("now", 1, now),
    row("twice", 2, locality.double_known ? locality.miss_ratio_at_double : null),
  ];
}

/** @param {?Locality} locality */
function advice(locality) {
  if (!locality) return "Not known yet: this needs some reads.";
  const now = locality.miss_ratio_at_target;
  if (locality.miss_ratio_at_half - now < LEAST_DIFFERENCE && locality.double_known
    && now - locality.miss_ratio_at_double < LEAST_DIFFERENCE) {
    return "So far, half of the memory would have done as well.";
  }
  if (!locality.double_known) return "The cache has yet to see enough traffic to judge more memory.";
  const saved = now - locality.miss_ratio_at_double;
  if (saved < LEAST_DIFFERENCE) return "More memory would not help: what misses is new, or has expired.";
  return `Twice the memory would turn ${percent(saved)} of all reads from misses into hits.`;
}
