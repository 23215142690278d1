// The dashboard. Whatever a user wrote reaches the page by textContent alone, and a refresh changes nodes in place, so
// that focus, selections and forms survive it. openapi.json describes the types in full.

/**
 * @typedef {{current: number, candidate: number, change: number, uncertainty: number}} Comparison
 * @typedef {{current: string, candidate: string, automatic: boolean, running: boolean, elapsed_seconds: number,
 *   duration_seconds: number, judged_by: string, verdict: string, warming_up: boolean, sampled_reads: number,
 *   misses: Comparison, miss_cost: Comparison, fault: ?string}} Trial
 * @typedef {{reads_per_second: number, recent_miss_ratio: number, miss_ratio_at_half: number,
 *   miss_ratio_at_target: number, miss_ratio_at_double: number, double_known: boolean}} Locality
 * @typedef {{name: string, prefix: ?string, listen: string[], login: boolean, policy: string,
 *   params: Record<string, string>, policy_healthy: boolean, policy_fault: ?string, policy_faults: number,
 *   policy_memory_bytes: number, policy_ns_per_item: ?number, can_roll_back: boolean, bytes: number,
 *   target_bytes: number, reserved_bytes: number, max_bytes: ?number, items: number, dumped_items: number,
 *   target_reason: string,
 *   hits: number, misses: number, evictions: number, locality: ?Locality, trial: ?Trial, autopilot: string[],
 *   classes: {class: number, bytes: number, target_bytes: number, items: number}[],
 *   hot_keys: {key: string, share: number}[],
 *   autopilot_switches: {time: number, from: string, to: string, evidence: Comparison}[]}} Tenant
 * @typedef {{memory_bytes: number, bytes: number,
 *   estimated_miss_ratios: ?{planned: number, even_split: number, shared_lru: number, double_memory: number,
 *     double_known: boolean}}} Server
 * @typedef {{version: string, uptime_seconds: number, arbiter: string, server?: Server, tenants: Tenant[]}} Status
 * @typedef {{legend: string[], memory: string, hit_ratio: string, curve: ?string}} Charts
 * @typedef {(string | null)[][]} Facts Terms and their values. A term without a value is left out.
 */

const REFRESH_MILLIS = 1000;
const PATIENCE_MILLIS = 60_000;
const PAGE_ROWS = 25;
/** So that an empty tenant's bookkeeping does not fill its bar. */
const LEAST_BAR_BYTES = 64 << 10;
const MAX_POLICY_BYTES = 2 << 20;
const TOKEN_KEY = "tenure-token";
const TENANT_HASH = "#tenant/";
const NOTHING = "–";

const state = {
  /** @type {?{tenants: Tenant[], legend: string[]}} What the table was last drawn from. */
  table: null,
  /** @type {?string} The tenant on show. */
  tenant: null,
  /** @type {Map<string, HTMLTableRowElement>} */
  rows: new Map(),
  sort: { column: 2, descending: true },
  shown: PAGE_ROWS,
  paused: false,
  acting: false,
  /** Counts refreshes, so that a slow one cannot draw over a later one. */
  turn: 0,
  timer: 0,
};

// Figures as text

/** @param {number} bytes */
function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  const value = bytes / 1024 ** power;
  return `${value.toFixed(value >= 100 || Number.isInteger(value) ? 0 : 1)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @param {number} seconds */
function span(seconds) {
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86_400)} days`;
}

const count = (/** @type {number} */ number) => Math.round(number).toLocaleString("en-US");
const percent = (/** @type {?number} */ ratio) => (ratio === null ? NOTHING : `${(ratio * 100).toFixed(1)}%`);
const signed = (/** @type {number} */ ratio) => (ratio < 0 ? "−" : "+") + percent(Math.abs(ratio));
const joined = (/** @type {unknown[]} */ ...parts) => parts.filter(Boolean).join(" · ");
const reason = (/** @type {unknown} */ error) => (error instanceof Error ? error.message : String(error));

/** @param {number} from @param {number} to Miss ratios. */
function gain(from, to) {
  if (Math.abs(to - from) < 0.001) return "No difference";
  return to < from ? `${Math.round((1 - to / from) * 100)}% fewer misses` : `${percent(to - from)} more missed`;
}

const rate = (/** @type {Tenant} */ tenant) => tenant.locality?.reads_per_second ?? 0;

/** Over the last few seconds, or null without traffic. @param {Tenant[]} tenants */
function recentHitRatio(tenants) {
  const reads = tenants.reduce((sum, tenant) => sum + rate(tenant), 0);
  const misses = tenants.reduce((sum, tenant) => sum + rate(tenant) * (tenant.locality?.recent_miss_ratio ?? 0), 0);
  return reads < 0.5 ? null : 1 - misses / reads;
}

/** @param {Tenant[]} tenants */
function lifetimeHitRatio(tenants) {
  const reads = tenants.reduce((sum, tenant) => sum + tenant.hits + tenant.misses, 0);
  return reads === 0 ? null : tenants.reduce((sum, tenant) => sum + tenant.hits, 0) / reads;
}

const verdict = (/** @type {Trial} */ trial) =>
  trial.running && trial.warming_up ? "warming up" : trial.verdict.replaceAll("_", " ");
const cost = (/** @type {Tenant} */ { policy_ns_per_item: nanos }) => (nanos === null ? null : `${count(nanos)} ns/item`);

// The page

const byId = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id));
const field = (/** @type {string} */ id) => /** @type {HTMLInputElement} */ (byId(id));

/** @param {string | Element} target An element or its id. @param {string} text */
function write(target, text) {
  const element = typeof target === "string" ? byId(target) : target;
  if (element.textContent !== text) element.textContent = text;
}

/** @param {string} id @param {string} figure @param {string} note */
function tile(id, figure, note) {
  write(id, figure);
  write(`${id}-note`, note);
}

/** Gives a list one child for each text. @param {string} id @param {string[]} tags Used in turn. @param {string[]} texts */
function fill(id, tags, texts) {
  const list = byId(id);
  while (list.children.length > texts.length) list.lastElementChild?.remove();
  return texts.map((text, index) => {
    const child = list.children[index] ?? list.appendChild(document.createElement(tags[index % tags.length]));
    write(child, text);
    return child;
  });
}

/** @param {string} id @param {Facts} pairs */
const facts = (id, pairs) => fill(id, ["dt", "dd"], pairs.filter(([, value]) => value).flat().map(String));

/** The server puts only numbers and its own labels in a chart. @param {string} id @param {?string} svg */
function chart(id, svg) {
  byId(id).replaceChildren(...(svg ? [new DOMParser().parseFromString(svg, "image/svg+xml").documentElement] : []));
}

/** @param {"sign-in" | "overview" | "tenant"} view */
function show(view) {
  for (const id of ["sign-in", "overview", "tenant"]) byId(id).hidden = id !== view;
  byId("pause").hidden = view === "sign-in";
  byId("sign-out").hidden = view === "sign-in" || !sessionStorage.getItem(TOKEN_KEY);
}

// All tenants

/** @type {{title: string, key?: (tenant: Tenant) => number | string, text?: (tenant: Tenant) => string}[]} */
const COLUMNS = [
  { title: "Tenant", key: (t) => t.name },
  { title: "Memory" },
  { title: "Held", key: (t) => t.bytes, text: (t) => size(t.bytes) },
  { title: "Target", key: (t) => t.target_bytes, text: (t) => size(t.target_bytes) },
  { title: "Reserved", key: (t) => t.reserved_bytes, text: (t) => (t.reserved_bytes ? size(t.reserved_bytes) : NOTHING) },
  { title: "Reads/s", key: rate, text: (t) => count(rate(t)) },
  { title: "Hits now", key: (t) => recentHitRatio([t]) ?? -1, text: (t) => percent(recentHitRatio([t])) },
  { title: "Hits overall", key: (t) => lifetimeHitRatio([t]) ?? -1, text: (t) => percent(lifetimeHitRatio([t])) },
  {
    title: "Policy",
    key: (t) => `${Number(t.policy_healthy)} ${t.policy}`,
    text: (t) => joined(t.policy, t.policy_healthy ? cost(t) : "failing"),
  },
  {
    title: "Trial",
    key: (t) => (t.trial ? 1 + Number(t.trial.running) : 0),
    text: ({ trial }) => (trial ? `${trial.candidate}: ${verdict(trial)}` : NOTHING),
  },
];

/** @param {string} name */
function newRow(name) {
  const row = document.createElement("tr");
  const heading = row.appendChild(Object.assign(document.createElement("th"), { scope: "row" }));
  const href = TENANT_HASH + encodeURIComponent(name);
  heading.append(Object.assign(document.createElement("a"), { href, title: name, textContent: name }));
  COLUMNS.slice(1).forEach(() => row.insertCell());
  row.cells[1].append(Object.assign(document.createElement("div"), { className: "bar" }));
  return row;
}

/** Moving a node takes the focus from it, so rows move around the one that has it. @param {Element[]} rows */
function arrange(rows) {
  const body = byId("rows");
  if (rows.length === body.children.length && rows.every((row, index) => body.children[index] === row)) return;
  const focused = rows.findIndex((row) => row.contains(document.activeElement));
  if (focused < 0) return body.replaceChildren(...rows);
  [...body.children].filter((row) => row !== rows[focused]).forEach((row) => row.remove());
  body.prepend(...rows.slice(0, focused));
  body.append(...rows.slice(focused + 1));
}

function drawTable() {
  if (!state.table) return;
  const { table: { tenants, legend }, sort: { column, descending } } = state;
  const wanted = field("filter").value.trim().toLowerCase();
  const key = COLUMNS[column].key ?? (() => 0);
  const matching = tenants.filter((tenant) => `${tenant.name} ${tenant.policy}`.toLowerCase().includes(wanted));
  matching.sort((a, b) => (Number(key(a) > key(b)) - Number(key(a) < key(b))) * (descending ? -1 : 1));
  const shown = matching.filter((t, index) => index < state.shown || state.rows.get(t.name)?.matches(":focus-within"));
  const widest = Math.max(LEAST_BAR_BYTES, ...tenants.map((t) => Math.max(t.bytes, t.target_bytes, t.reserved_bytes)));
  state.rows = new Map(shown.map((tenant) => {
    const row = state.rows.get(tenant.name) ?? newRow(tenant.name);
    row.dataset.colour = String(legend.indexOf(tenant.name));
    COLUMNS.forEach(({ text }, index) => text && write(row.cells[index], text(tenant)));
    row.cells[COLUMNS.length - 2].classList.toggle("bad", !tenant.policy_healthy);
    const marks = { held: tenant.bytes, target: tenant.target_bytes, reserved: tenant.reserved_bytes };
    for (const [mark, bytes] of Object.entries(marks)) row.style.setProperty(`--${mark}`, percent(bytes / widest));
    return [tenant.name, row];
  }));
  arrange([...state.rows.values()]);
  [...byId("headings").children].forEach((heading, index) => {
    heading.ariaSort = index !== column ? null : descending ? "descending" : "ascending";
  });
  write("count", `${shown.length} of ${count(matching.length)} ${wanted ? "that match" : "shown"}`);
  byId("more").hidden = shown.length === matching.length;
}

/** @param {string} id @param {Tenant[]} tenants */
function hitTile(id, tenants) {
  const [recent, lifetime] = [recentHitRatio(tenants), lifetimeHitRatio(tenants)];
  const reads = recent === null ? "No traffic" : `${count(tenants.reduce((sum, t) => sum + rate(t), 0))} reads/s`;
  tile(id, percent(recent), joined(reads, lifetime !== null && `${percent(lifetime)} since start`));
}

/** @param {string} id @param {number | undefined} from @param {number | undefined} to */
function estimateTile(id, from, to) {
  if (from === undefined || to === undefined) tile(id, NOTHING, "Not known yet");
  else tile(id, gain(from, to), `Miss ratio ${percent(from)} → ${percent(to)}`);
}

/** @param {Tenant[]} tenants @param {Server} server @param {Charts} charts */
function drawOverview(tenants, server, charts) {
  const ratios = server.estimated_miss_ratios;
  const items = tenants.reduce((sum, tenant) => sum + tenant.items, 0);
  tile("memory", size(server.bytes), `of ${size(server.memory_bytes)} · ${count(items)} items`);
  hitTile("hits", tenants);
  estimateTile("saving", ratios?.even_split, ratios?.planned);
  estimateTile("undivided", ratios?.shared_lru, ratios?.planned);
  estimateTile("double", ratios?.planned, ratios?.double_known ? ratios.double_memory : undefined);
  const failing = tenants.filter((tenant) => !tenant.policy_healthy).map((tenant) => tenant.name);
  const names = failing.slice(0, 5).join(", ") + (failing.length > 5 ? ` and ${failing.length - 5} more` : "");
  write("unhealthy", names && `LRU is standing in for the policy of ${names}.`);
  chart("memory-chart", charts.memory);
  chart("hits-chart", charts.hit_ratio);
  for (const id of ["memory-legend", "hits-legend"]) {
    fill(id, ["li"], charts.legend).forEach((entry, index) => entry.setAttribute("data-colour", String(index)));
  }
  state.table = { tenants, legend: charts.legend };
  drawTable();
}

// One tenant

/** @param {Trial} trial @returns {Facts} */
function trialFacts(trial) {
  /** @param {Comparison} figures @param {(figure: number) => string} text */
  const compared = ({ current, candidate, change, uncertainty }, text) =>
    trial.sampled_reads ? `${text(current)} → ${text(candidate)} (${signed(change)} ± ${percent(uncertainty)})` : null;
  const progress = `${span(trial.elapsed_seconds)} of ${span(trial.duration_seconds)}`;
  return [
    ["Candidate", joined(`${trial.candidate} against ${trial.current}`, trial.automatic && "by the autopilot")],
    ["Verdict", `${verdict(trial)}, judged by ${trial.judged_by}`],
    [trial.running ? "Running" : "Ended", joined(progress, `${count(trial.sampled_reads)} sampled reads`)],
    ["Miss ratio", compared(trial.misses, percent)],
    ["Cost per read", compared(trial.miss_cost, (micros) => `${micros.toFixed(1)} µs`)],
    ["Fault", trial.fault],
  ];
}

/** @param {Tenant} tenant @param {Charts} charts */
function drawTenant(tenant, charts) {
  const { locality, trial, max_bytes: max, reserved_bytes: reserved, dumped_items: dumped } = tenant;
  write("name", tenant.name);
  write("reach", joined(tenant.prefix && `keys that start “${tenant.prefix}”`, ...tenant.listen, tenant.login && "by login"));
  write("fault", tenant.policy_healthy ? "" : `LRU is standing in for ${tenant.policy}: ${tenant.policy_fault}`);
  const bounds = joined(`Target ${size(tenant.target_bytes)}: ${tenant.target_reason}`,
    reserved && `reserved ${size(reserved)}`, max && `max ${size(max)}`);
  tile("own-memory", size(tenant.bytes), bounds);
  hitTile("own-hits", [tenant]);
  tile("items", count(tenant.items), joined(`${count(tenant.evictions)} evicted`, dumped && `${count(dumped)} on disk`));
  estimateTile("own-double", locality?.miss_ratio_at_target, locality?.double_known ? locality.miss_ratio_at_double : undefined);
  chart("own-memory-chart", charts.memory);
  chart("own-hits-chart", charts.hit_ratio);
  chart("curve", charts.curve);
  write("curve-note", !locality ? "" : `Misses ${percent(locality.miss_ratio_at_half)} with half its memory and `
    + `${percent(locality.miss_ratio_at_target)} with all of it. With twice as much: `
    + `${locality.double_known ? percent(locality.miss_ratio_at_double) : "not known yet"}.`);
  facts("hot-keys", tenant.hot_keys.map(({ key, share }) => [key, percent(share)]));
  facts("policy", [
    ["Name", tenant.policy],
    ["Parameters", joined(...Object.entries(tenant.params).map((pair) => pair.join("=")))],
    ["Health", joined(tenant.policy_healthy ? "healthy" : "failing", `faults: ${count(tenant.policy_faults)}`)],
    ["Cost", joined(cost(tenant) ?? "nothing ranked yet", `${size(tenant.policy_memory_bytes)} of memory`)],
    ["Autopilot", tenant.autopilot.join(", ")],
    ...tenant.autopilot_switches.map(({ time, from, to, evidence }) =>
      ["Switched", joined(`${from} → ${to}`, signed(evidence.change), new Date(time * 1000).toLocaleString())]),
  ]);
  // Unlike `disabled`, this leaves the focus on the button.
  byId("roll-back").ariaDisabled = String(!tenant.can_roll_back);
  facts("trial", trial ? trialFacts(trial) : []);
  byId("stop-trial").hidden = !trial?.running;
  byId("classes-card").hidden = tenant.classes.length === 0;
  facts("classes", tenant.classes.map((part) =>
    [`Class ${part.class}`, joined(size(part.bytes), `target ${size(part.target_bytes)}`, `${count(part.items)} items`)]));
}

// The server

class Unauthorized extends Error {}

/** @param {string} path @param {string} [method] @param {object} [body] @returns {Promise<any>} */
async function api(path, method = "GET", body = undefined) {
  const token = sessionStorage.getItem(TOKEN_KEY);
  // A header holds bytes, and the server compares a token's UTF-8.
  const headers = new Headers(token ? { Authorization: `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}` } : {});
  const signal = AbortSignal.timeout(PATIENCE_MILLIS);
  const response = await fetch(`v1/${path}`, { method, headers, signal, body: body && JSON.stringify(body) });
  const answer = await response.json().catch(() => null);
  if (response.ok) return answer;
  throw new (response.status === 401 ? Unauthorized : Error)(answer?.error ?? `status ${response.status}`);
}

const tenantPath = (name = state.tenant ?? "") => `tenants/${encodeURIComponent(name)}`;

/** @param {string} complaint */
function askForToken(complaint) {
  sessionStorage.removeItem(TOKEN_KEY);
  show("sign-in");
  write("about", "");
  write("sign-in-error", complaint);
  byId("token").focus();
}

/** Fetches what the address asks for. @returns {Promise<() => void>} What draws it. */
async function gather() {
  if (!sessionStorage.getItem(TOKEN_KEY) && (await api("access")).token_required) return () => askForToken("");
  /** @type {Status} */
  const { server, tenants, version, arbiter, uptime_seconds: uptime } = await api("status?brief=true");
  const linked = tenants.find(({ name }) => location.hash === TENANT_HASH + encodeURIComponent(name));
  const name = (server ? linked : tenants[0])?.name ?? null;
  const room = /** @type {HTMLElement} */ (document.querySelector("main")).clientWidth;
  const width = String(Math.round(innerWidth > 860 ? room / 2 - 69 : room - (innerWidth > 520 ? 86 : 46)));
  const query = new URLSearchParams(name === null ? { width } : { width, tenant: name });
  const [charts, tenant] = await Promise.all([api(`charts?${query}`), name === null ? null : api(tenantPath(name))]);
  return () => {
    write("about", joined(`Version ${version}`, `${arbiter} arbiter`, `up ${span(uptime)}`));
    document.title = joined(name, "Tenure");
    byId("back").hidden = !server;
    if (tenant) drawTenant(tenant, charts);
    else if (server) drawOverview(tenants, server, charts);
    show(tenant ? "tenant" : "overview");
    if (name === state.tenant) return;
    const left = state.rows.get(state.tenant ?? "")?.querySelector("a");
    state.tenant = name;
    /** @type {HTMLFormElement} */ (byId("change")).reset();
    tell("");
    (tenant ? byId("name") : (left ?? byId("overview-title"))).focus();
  };
}

async function refresh() {
  const [turn, began] = [++state.turn, performance.now()];
  clearTimeout(state.timer);
  let trouble = "";
  try {
    const draw = await gather();
    if (turn === state.turn) draw();
  } catch (error) {
    if (!(error instanceof Unauthorized)) trouble = `Cannot refresh, so these figures are old: ${reason(error)}`;
    else if (turn === state.turn) askForToken("The server does not accept that token.");
  }
  if (turn !== state.turn) return;
  write("trouble", trouble);
  document.body.classList.toggle("stale", trouble !== "");
  // A server that is slow to answer, as one with thousands of tenants is, gets asked less often.
  const rest = Math.min(Math.max(REFRESH_MILLIS, 5 * (performance.now() - began)), 10 * REFRESH_MILLIS);
  if (!state.paused && !document.hidden && byId("sign-in").hidden) state.timer = window.setTimeout(refresh, rest);
}

// Changing a policy

/** @param {string} outcome @param {Facts} report */
function tell(outcome, report = [], failed = false) {
  write("outcome", outcome);
  byId("outcome").classList.toggle("notice", failed);
  facts("report", report);
}

async function chosenPolicy() {
  const lines = field("params").value.split("\n").filter((line) => line.trim());
  const params = Object.fromEntries(lines.map((line) => {
    const at = line.indexOf("=");
    if (at < 1) throw new Error(`write the parameter “${line}” as key=value`);
    return [line.slice(0, at).trim(), line.slice(at + 1).trim()];
  }));
  if (field("source").value) return { policy: field("source").value, params };
  const file = field("file").files?.[0];
  if (!file) throw new Error("choose a .wasm file first");
  if (file.size > MAX_POLICY_BYTES) throw new Error(`${file.name} is larger than ${size(MAX_POLICY_BYTES)}`);
  const wasm = btoa(Array.from(new Uint8Array(await file.arrayBuffer()), (byte) => String.fromCharCode(byte)).join(""));
  return { policy: { wasm }, params };
}

/** By button. Each is given the tenant's path. @type {Record<string, (path: string) => Promise<[string, Facts?]>>} */
const ACTIONS = {
  async check() {
    /** @type {{name: string, about: string, inputs: string[], ns_per_item: number, memory_bytes: number,
     *   parameters: {name: string, default: string, about: string}[]}} */
    const report = await api("policy/check", "POST", await chosenPolicy());
    return [`${report.name} passed the check.`, [
      ["About", report.about],
      ["Cost", `${count(report.ns_per_item)} ns/item · ${size(report.memory_bytes)} of memory`],
      ["Asks for", report.inputs.join(", ")],
      ...report.parameters.map((parameter) => [parameter.name, joined(parameter.about, `default “${parameter.default}”`)]),
    ]];
  },
  async try(path) {
    const body = { ...(await chosenPolicy()), duration_seconds: Number(field("duration").value) };
    return [`Started a trial of ${(await api(`${path}/trial`, "POST", body)).candidate}.`];
  },
  async load(path) {
    const { policy, changed } = await api(`${path}/policy`, "PUT", await chosenPolicy());
    return [changed ? `Loaded ${policy}.` : `Started ${policy} afresh; it was loaded already.`];
  },
  "roll-back": async (path) => [`Rolled back to ${(await api(`${path}/policy/rollback`, "POST")).policy}.`],
  "stop-trial": (path) => api(`${path}/trial`, "DELETE").then(() => ["Stopped the trial."]),
};

/** @param {string} id */
async function act(id) {
  if (state.acting || byId(id).ariaDisabled === "true") return;
  const name = state.tenant;
  state.acting = true;
  tell("Working…");
  try {
    const [outcome, report] = await ACTIONS[id](tenantPath());
    if (name === state.tenant) tell(outcome, report);
  } catch (error) {
    tell(`That failed for ${name}: ${reason(error)}`, [], true);
  }
  state.acting = false;
  await refresh();
}

// Wiring

COLUMNS.forEach(({ title, key }, column) => {
  const heading = byId("headings").appendChild(Object.assign(document.createElement("th"), { scope: "col" }));
  if (!key) return write(heading, title);
  const button = heading.appendChild(Object.assign(document.createElement("button"), { textContent: title }));
  button.onclick = () => {
    const descending = state.sort.column === column ? !state.sort.descending : !["Tenant", "Policy"].includes(title);
    state.sort = { column, descending };
    drawTable();
  };
});
for (const id of Object.keys(ACTIONS)) byId(id).onclick = () => act(id);
byId("filter").oninput = drawTable;
byId("more").onclick = () => {
  state.shown *= 4;
  drawTable();
};
byId("file").onchange = () => (field("source").value = "");
byId("source").onchange = () => field("source").value && (field("file").value = "");
byId("change").onsubmit = (event) => event.preventDefault();
byId("pause").onclick = () => {
  state.paused = !state.paused;
  write("pause", state.paused ? "Resume" : "Pause");
  refresh();
};
byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem(TOKEN_KEY, field("token").value.trim());
  field("token").value = "";
  refresh();
};
byId("sign-out").onclick = () => {
  sessionStorage.removeItem(TOKEN_KEY);
  location.reload();
};
window.onhashchange = refresh;
document.onvisibilitychange = () => document.hidden || state.paused || refresh();
refresh();
