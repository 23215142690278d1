// The table of key families, which either view shows.

/* global Forbidden, NOTHING, size, duration, count, percent, byId, addChild, write, writeList,
   writeRows, api, openDialog */
/* exported fetchFamilies, drawFamilies */

/** A report takes the server some milliseconds a tenant, so it is asked for less often. */
const FAMILIES_KEPT_MILLIS = 5000;
/** With more tenants than this, families are shown only in each tenant's own view. */
const MOST_TENANTS_WITH_FAMILIES = 16;
const MOST_FAMILY_ROWS = 32;
const MOST_COMMANDS = 3;

/** @type {((family: Family) => string)[]} In the order of the headings in index.html. */
const FAMILY_COLUMNS = [
  (f) => f.pattern,
  (f) => f.tenant,
  (f) => size(f.bytes),
  (f) => count(f.items),
  (f) => count(f.reads_per_second),
  (f) => percent(f.reads ? f.hit_ratio : null),
  (f) => (f.typical_value_bytes === null ? NOTHING : size(f.typical_value_bytes)),
  (f) => ttlText(f.typical_ttl_seconds),
  (f) => percent(f.never_read),
  (f) => count(f.evictions),
  (f) => (f.evicted_idle_seconds === null ? NOTHING : duration(Math.ceil(f.evicted_idle_seconds))),
  (f) => count(f.found_gone),
  shrinkText,
];

/** @type {?{view: string, fetched: number, families: Family[]}} */
let lastFamilies = null;

/**
 * What compression does for it, or in brackets what it would.
 * @param {Family} family
 */
function shrinkText({ compression_ratio: real, estimated_compression_ratio: estimated }) {
  if (real !== null) return `${real.toFixed(1)}×`;
  return estimated === null ? NOTHING : `(${estimated.toFixed(1)}×)`;
}

/** @param {?number} seconds */
function ttlText(seconds) {
  if (seconds === null) return NOTHING;
  return seconds ? duration(seconds) : "none";
}

/**
 * @param {Status} status
 * @param {?string} name Null for the view of all tenants.
 * @returns {Promise<?Family[]>} Null if the view has no such table.
 */
async function fetchFamilies(status, name) {
  if (name === null && status.tenants.length > MOST_TENANTS_WITH_FAMILIES) return null;
  const query = name === null ? "" : `?${new URLSearchParams({ tenant: name })}`;
  // What the operator was shown must not be reused for a tenant who signs in next.
  const view = `${Boolean(status.server)} ${status.tenants.length} ${query}`;
  const now = performance.now();
  if (lastFamilies?.view !== view || now - lastFamilies.fetched > FAMILIES_KEPT_MILLIS) {
    try {
      lastFamilies = { view, fetched: now, families: (await api(`keys${query}`)).families };
    } catch (error) {
      // A server may show its figures to users from whom it keeps its keys.
      if (error instanceof Forbidden) return null;
      throw error;
    }
  }
  return lastFamilies.families;
}

/**
 * @param {?Family[]} families
 * @param {?Tenant[]} tenants Null unless the user may change them.
 */
function drawFamilies(families, tenants) {
  byId("families-card").hidden = families === null;
  const largestFirst = [...(families ?? [])].sort((a, b) => b.bytes - a.bytes);
  const shown = largestFirst.slice(0, MOST_FAMILY_ROWS);

  const texts = shown.map((family) => FAMILY_COLUMNS.map((text) => text(family)));
  for (const [place, row] of writeRows("families", texts).entries()) {
    const owner = tenants?.find(({ name }) => name === shown[place].tenant);
    if (owner) offerSetUp(row.cells[0], shown[place], owner);
  }
  byId("families-hint").hidden = !tenants || shown.length === 0;

  const commands = shown.flatMap(({ command }) => command ?? []).slice(0, MOST_COMMANDS);
  const offer = "To give an application a tenant of its own, with its items:";
  const note = shown.length === 0 ? "No keys yet." : "";
  write("families-note", commands.length > 0 ? offer : note);
  writeList("family-commands", ["code"], commands);
}

/**
 * Makes the cell's text a button.
 * @param {HTMLElement} cell
 * @param {Family} family
 * @param {Tenant} owner
 */
function offerSetUp(cell, family, owner) {
  let button = cell.querySelector("button");
  if (!button) {
    cell.replaceChildren();
    button = addChild(cell, "button", { textContent: family.pattern, className: "link" });
  }
  button.onclick = () => openDialog(family, owner);
  cell.classList.toggle("protected", owner.protect.includes(family.pattern));
}
