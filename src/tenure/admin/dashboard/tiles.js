// The tiles at the top of a view: each is one large figure, with a note under it.

/* global NOTHING, size, duration, count, percent, joined, total, readRate, recentHitRatio, lifetimeHitRatio,
   write */
/* exported drawTile, drawHitTile, drawEstimateTile, drawDoubleTile, overheadText, missChange,
   LEAST_DIFFERENCE */

/** Miss ratios are shown to a tenth of a percent, so closer ones count as equal. */
const LEAST_DIFFERENCE = 0.001;

/**
 * @param {string} id
 * @param {string} figure
 * @param {string} note
 */
function drawTile(id, figure, note) {
  write(id, figure);
  write(`${id}-note`, note);
}

/**
 * @param {string} id
 * @param {Tenant[]} tenants
 */
function drawHitTile(id, tenants) {
  const recent = recentHitRatio(tenants);
  const lifetime = lifetimeHitRatio(tenants);
  const reads = recent === null ? "No traffic" : `${count(total(tenants, readRate))} reads/s`;
  const sinceStart = lifetime !== null && `${percent(lifetime)} since start`;
  drawTile(id, percent(recent), joined(reads, sinceStart));
}

/**
 * Compares two estimated miss ratios.
 * @param {string} id
 * @param {number | undefined} from
 * @param {number | undefined} to
 */
function drawEstimateTile(id, from, to) {
  if (from === undefined || to === undefined) return drawTile(id, NOTHING, "Not known yet");
  drawTile(id, missChange(from, to), `Misses ${percent(from)} → ${percent(to)}`);
}

/**
 * @param {string} id
 * @param {Saving | undefined} saving
 * @param {Tenant[]} tenants
 */
function drawDoubleTile(id, saving, tenants) {
  const limited = tenants.filter((tenant) => tenant.limited_by_max);
  const who = limited.length === 1 ? limited[0].name : `${limited.length} tenants`;
  const remark = limited.length > 0 && `a max holds back ${who}`;
  if (!saving) return drawTile(id, NOTHING, joined("Not known yet", remark));
  const [estimate, low, high] = [saving.estimate, saving.low, saving.high].map((share) => Math.round(share * 100));
  const note = `Likely ${low} to ${high}%, going by the last ${duration(saving.window_seconds)}`;
  drawTile(id, estimate ? `${estimate}% fewer misses` : "No difference", joined(note, remark));
}

/**
 * Why the memory held is more than `bytes` in `stats`.
 * @param {Tenant[]} tenants
 */
function overheadText(tenants) {
  const bytes = total(tenants, (tenant) => tenant.overhead_bytes);
  return bytes > 0 && `${size(bytes)} is bookkeeping, which “stats” leaves out`;
}

/**
 * @param {number} from
 * @param {number} to
 */
function missChange(from, to) {
  if (Math.abs(to - from) < LEAST_DIFFERENCE) return "No difference";
  if (to < from) return `${Math.round((1 - to / from) * 100)}% fewer misses`;
  // A share of next to nothing would be a huge number.
  if (to > 2 * from) return `${percent(to - from)} more of all reads miss`;
  return `${Math.round((to / from - 1) * 100)}% more misses`;
}
