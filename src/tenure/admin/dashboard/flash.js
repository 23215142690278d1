// What flash holds and costs, and what more of it would buy.

/* global size, shortTime, count, percent, joined, total, byId, write, writeFacts */
/* exported drawFlash */

/**
 * @param {Tenant[]} tenants Those on show.
 * @param {?Server} server Null in the view of one tenant.
 */
function drawFlash(tenants, server) {
  const own = tenants.flatMap((tenant) => tenant.flash ?? []);
  byId("flash-card").hidden = own.length === 0;
  /** @param {"bytes" | "items" | "hits" | "memory_hits" | "written_bytes" | "avoidable_misses"} name */
  const sum = (name) => total(tenants, (tenant) => tenant.flash?.[name] ?? 0);
  const flash = server?.flash;
  const reads = server?.latency.flash_reads;
  const hits = sum("hits") + sum("memory_hits");
  const limits = flash ? `of ${size(flash.capacity_bytes)}` : boundsText(own[0]);
  write("flash-troubles", flash?.troubles.map((text) => `Warning: ${text}.`).join(" ") ?? "");
  writeFacts("flash", [
    ["Held", joined(size(sum("bytes")), limits, `${count(sum("items"))} items`)],
    ["Hits", hits ? joined(`${percent(sum("memory_hits") / hits)} from memory`, `${percent(sum("hits") / hits)} from flash`) : null],
    ["Time to read", reads ? joined(`median ${shortTime(reads.p50_micros)}`, `99% within ${shortTime(reads.p99_micros)}`) : null],
    ["Written", flash ? wearText(flash) : size(sum("written_bytes"))],
    ["Memory for it", flash ? joined(size(flash.memory_bytes), flash.index_is_full && "more memory would let it hold more") : null],
    ["Twice the flash", gainText(sum("avoidable_misses"), total(tenants, (tenant) => tenant.misses))],
  ]);
}

/** @param {TenantFlash | undefined} flash */
function boundsText(flash) {
  const max = flash?.max_bytes ?? null;
  return joined(flash?.reserved_bytes && `reserved ${size(flash.reserved_bytes)}`, max !== null && `max ${size(max)}`);
}

/** @param {Flash} flash */
function wearText({ written_bytes_per_day: daily, write_budget_bytes: budget }) {
  return joined(`${size(daily)} a day`, budget && `the budget is ${size(budget)}`);
}

/**
 * @param {number} avoidable
 * @param {number} misses
 */
function gainText(avoidable, misses) {
  return avoidable ? `About ${percent(avoidable / misses)} fewer misses so far` : "No gain seen";
}
