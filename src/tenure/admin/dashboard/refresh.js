// The loop that fetches what the address asks for, draws it, and waits.

/* global duration, joined, errorText, byId, field, write, linkedTenant, token, Unauthorized, api,
   tenantPath, freshness, drawFreshness, table, fetchFamilies, drawFamilies, askAboutKeysOf,
   drawCompression, drawFlash, drawAlone, drawOverview, drawTenant, resetPolicyForm, drawOutcome */
/* exported session, refresh */

const LEAST_WAIT_MILLIS = 1000;
const MOST_WAIT_MILLIS = 10_000;
/**
 * The wait is this many times as long as the refresh took. So a server that is slow to answer, as
 * one with thousands of tenants is, gets asked less often.
 */
const WAIT_PER_REFRESH = 5;

/**
 * What one refresh fetched. `tenant` is null for the view of all tenants.
 * @typedef {{status: Status, charts: Charts, tenant: ?Tenant, families: ?Family[],
 *   alone: ?Alone}} Snapshot
 */

const session = {
  /** @type {?string} The tenant on show. */
  tenant: null,
  paused: false,
  /** Counts refreshes, so that a slow one cannot draw over a later one. */
  turn: 0,
  timer: 0,
};

async function refresh() {
  const turn = ++session.turn;
  const isLatest = () => turn === session.turn;
  const began = performance.now();
  clearTimeout(session.timer);

  freshness.askedAt ??= began;
  let failure = "";
  try {
    const snapshot = await fetchSnapshot();
    if (!isLatest()) return;
    if (snapshot) drawSnapshot(snapshot);
    else askForToken("");
    freshness.drawnAt = snapshot && performance.now();
  } catch (error) {
    if (!isLatest()) return;
    if (error instanceof Unauthorized) askForToken("The server does not accept that token.");
    else failure = errorText(error);
  }
  freshness.askedAt = null;
  freshness.failure = failure;
  drawFreshness();
  scheduleRefresh(performance.now() - began);
}

/** @param {number} lastMillis How long the last refresh took. */
function scheduleRefresh(lastMillis) {
  const isSigningIn = !byId("sign-in").hidden;
  if (session.paused || document.hidden || isSigningIn) return;
  const wait = Math.max(LEAST_WAIT_MILLIS, WAIT_PER_REFRESH * lastMillis);
  session.timer = window.setTimeout(refresh, Math.min(wait, MOST_WAIT_MILLIS));
}

/** @returns {Promise<?Snapshot>} Null if the user must sign in first. */
async function fetchSnapshot() {
  if (!token.get() && (await api("access")).token_required) return null;
  /** @type {Status} */
  const status = await api("status?brief=true");
  const name = tenantToShow(status);

  const [charts, tenant, families, alone] = await Promise.all([
    fetchCharts(name),
    name === null ? null : api(tenantPath(name)),
    fetchFamilies(status, name),
    name === null ? fetchAlone(status) : null,
  ]);
  return { status, charts, tenant, families, alone };
}

/**
 * @param {?string} name Null for all tenants.
 * @returns {Promise<Charts>}
 */
function fetchCharts(name) {
  const query = new URLSearchParams({ width: String(chartWidth()), seconds: field("span").value });
  if (name !== null) query.set("tenant", name);
  return api(`charts?${query}`);
}

/**
 * @param {Status} status
 * @returns {Promise<?Alone>} Null if there are several tenants.
 */
async function fetchAlone({ tenants }) {
  if (tenants.length !== 1) return null;
  return { tenant: tenants[0], curve: (await fetchCharts(tenants[0].name)).curve };
}

/**
 * The operator sees the tenant that the address names, if any. A tenant sees only itself.
 * @param {Status} status
 */
function tenantToShow({ server, tenants }) {
  const linked = tenants.find(({ name }) => name === linkedTenant());
  return (server ? linked : tenants[0])?.name ?? null;
}

/** The pixels inside a card. These breakpoints and margins follow dashboard.css. */
function chartWidth() {
  const room = /** @type {HTMLElement} */ (document.querySelector("main")).clientWidth;
  const hasTwoColumns = innerWidth > 860;
  if (hasTwoColumns) return Math.round(room / 2 - 69);
  const margins = innerWidth > 520 ? 86 : 46;
  return room - margins;
}

/** @param {Snapshot} snapshot */
function drawSnapshot({ status, charts, tenant, families, alone }) {
  const name = tenant?.name ?? null;
  const uptime = duration(status.uptime_seconds);
  write("about", joined(`Version ${status.version}`, `${status.arbiter} arbiter`, `up ${uptime}`));
  document.title = joined(name, "Tenure");
  byId("back").hidden = !status.server;
  if (tenant) drawTenant(tenant, charts);
  else if (status.server) drawOverview(status.tenants, status.server, charts);
  drawAlone(alone, status.server ?? null);
  drawFamilies(families, status.server ? status.tenants : null);
  drawCompression(tenant ? [tenant] : status.tenants);
  drawFlash(tenant ? [tenant] : status.tenants, tenant ? null : status.server ?? null);
  showView(tenant ? "tenant" : "overview");
  write("no-such-tenant", missingTenantText(name, Boolean(status.server)));
  if (name !== session.tenant) arriveAt(tenant);
}

/**
 * @param {?string} shown
 * @param {boolean} isOperator
 */
function missingTenantText(shown, isOperator) {
  const linked = linkedTenant();
  if (linked === null || linked === shown) return "";
  return isOperator ? `There is no tenant “${linked}”.` : `This token shows only “${shown}”.`;
}

/**
 * Clears what was typed for another tenant, and moves the focus as a new page would.
 * @param {?Tenant} tenant Null for the view of all tenants.
 */
function arriveAt(tenant) {
  const name = tenant?.name ?? null;
  const linkToPrevious = table.rows.get(session.tenant ?? "")?.querySelector("a");
  session.tenant = name;
  resetPolicyForm(tenant?.trial ?? null);
  drawOutcome("outcome", { text: "" });
  askAboutKeysOf(tenant);
  if (name === null) (linkToPrevious ?? byId("overview-title")).focus();
  else byId("name").focus();
}

/** @param {string} complaint */
function askForToken(complaint) {
  token.forget();
  drawFamilies(null, null);
  askAboutKeysOf(null);
  write("no-such-tenant", "");
  drawCompression([]);
  drawFlash([], null);
  showView("sign-in");
  write("about", "");
  write("sign-in-error", complaint);
  byId("token").focus();
}

/** @param {"sign-in" | "overview" | "tenant"} view */
function showView(view) {
  for (const id of ["sign-in", "overview", "tenant"]) byId(id).hidden = id !== view;
  for (const id of ["pause", "span", "explain"]) byId(id).hidden = view === "sign-in";
  byId("sign-out").hidden = view === "sign-in" || !token.get();
}
