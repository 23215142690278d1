// The view of all tenants, which only the operator sees.

/* global NOTHING, size, shortTime, count, joined, total, write, writeList, drawChart, drawTile,
   drawHitTile, drawEstimateTile, drawDoubleTile, overheadText, table, drawTable */
/* exported drawOverview */

/** The warning about failing policies names this many tenants, and counts the rest. */
const MOST_NAMED_FAILURES = 5;

/**
 * @param {Tenant[]} tenants
 * @param {Server} server
 * @param {Charts} charts
 */
function drawOverview(tenants, server, charts) {
  drawServerTiles(tenants, server);
  write("unhealthy", failureWarning(tenants));
  drawChart("memory-chart", charts.memory);
  drawChart("hits-chart", charts.hit_ratio);
  drawLegend("memory-legend", charts.legend);
  drawLegend("hits-legend", charts.legend);
  drawLatency(server.latency, charts);
  table.data = { tenants, legend: charts.legend };
  drawTable();
}

/**
 * @param {Tenant[]} tenants
 * @param {Server} server
 */
function drawServerTiles(tenants, server) {
  const items = count(total(tenants, (tenant) => tenant.items));
  const note = joined(`of ${size(server.memory_bytes)}`, `${items} items`, overheadText(tenants));
  drawTile("memory", size(server.bytes), note);
  drawHitTile("hits", tenants);

  const ratios = server.estimated_miss_ratios;
  drawEstimateTile("saving", ratios?.even_split, ratios?.planned);
  drawEstimateTile("undivided", ratios?.shared_lru, ratios?.planned);
  drawDoubleTile("double", ratios?.double_saving, tenants);
}

/**
 * @param {Latency} latency
 * @param {Charts} charts
 */
function drawLatency({ requests, write_waits: waits }, charts) {
  if (requests) {
    drawTile("latency", shortTime(requests.p50_micros), `99% within ${shortTime(requests.p99_micros)}`);
  } else {
    drawTile("latency", NOTHING, "No traffic");
  }
  drawChart("latency-chart", charts.latency);
  drawChart("waits-chart", charts.write_waits);
  write("waits-note", waits ? `${count(waits.count)} in the last minute` : "");
}

/** @param {Tenant[]} tenants */
function failureWarning(tenants) {
  const failing = tenants.filter((tenant) => !tenant.policy_healthy).map((tenant) => tenant.name);
  if (failing.length === 0) return "";
  const named = failing.slice(0, MOST_NAMED_FAILURES).join(", ");
  const unnamed = failing.length - MOST_NAMED_FAILURES;
  const others = unnamed > 0 ? ` and ${unnamed} more` : "";
  return `LRU is standing in for the policy of ${named}${others}.`;
}

/**
 * @param {string} id
 * @param {string[]} names In the order of the colours.
 */
function drawLegend(id, names) {
  for (const [colour, entry] of writeList(id, ["li"], names).entries()) {
    entry.setAttribute("data-colour", String(colour));
  }
}
