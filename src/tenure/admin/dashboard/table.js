// The table of tenants, which can be sorted and filtered.

/* global NOTHING, size, count, percent, joined, readRate, recentHitRatio, lifetimeHitRatio,
   verdict, policyCost, byId, field, addChild, write, tenantLink, viewSetting, keepViewSetting */
/* exported table, setUpTable, drawTable */

const FIRST_ROWS = 25;
/** Each press of "Show more" shows this many times as many rows. */
const MORE_ROWS_FACTOR = 4;
/** So that an empty tenant's bookkeeping does not fill its bar. */
const LEAST_BAR_BYTES = 64 << 10;
/** Has shard-2 before shard-10. */
const NATURAL_ORDER = new Intl.Collator("en", { numeric: true });

/**
 * @typedef {object} Column
 * @property {string} title
 * @property {(tenant: Tenant) => number | string} [key] What it sorts by, if it does.
 * @property {boolean} [ascending] Whether its first sort has the lowest at the top.
 * @property {(tenant: Tenant) => string} [text] Absent where `newRow` fills the cell.
 */

/** @type {Column[]} */
const COLUMNS = [
  { title: "Tenant", key: (t) => t.name, ascending: true },
  { title: "Memory" },
  { title: "Held", key: (t) => t.bytes, text: (t) => size(t.bytes) },
  { title: "Target", key: (t) => t.target_bytes, text: (t) => size(t.target_bytes) },
  {
    title: "Reserved",
    key: (t) => t.reserved_bytes,
    text: (t) => (t.reserved_bytes ? size(t.reserved_bytes) : NOTHING),
  },
  { title: "Reads/s", key: readRate, text: (t) => count(readRate(t)) },
  {
    title: "Hits now",
    key: (t) => recentHitRatio([t]) ?? -1,
    text: (t) => percent(recentHitRatio([t])),
  },
  {
    title: "Hits overall",
    key: (t) => lifetimeHitRatio([t]) ?? -1,
    text: (t) => percent(lifetimeHitRatio([t])),
  },
  {
    title: "Policy",
    // Failing policies come first.
    key: (t) => `${Number(t.policy_healthy)} ${t.policy}`,
    ascending: true,
    text: (t) => joined(t.policy, t.policy_healthy ? policyCost(t) : "failing"),
  },
  {
    title: "Trial",
    // Running trials come first, then those that have ended.
    key: (t) => (t.trial ? 1 + Number(t.trial.running) : 0),
    text: ({ trial }) => (trial ? `${trial.candidate}: ${verdict(trial)}` : NOTHING),
  },
];

const table = {
  /** @type {?{tenants: Tenant[], legend: string[]}} From the last refresh. */
  data: null,
  /** @type {Map<string, HTMLTableRowElement>} The rows on show, in order, by tenant. */
  rows: new Map(),
  sort: { column: columnNumber("Held"), descending: true },
  mostRows: FIRST_ROWS,
};

/** @param {string} title */
function columnNumber(title) {
  return COLUMNS.findIndex((column) => column.title === title);
}

function setUpTable() {
  for (const [column, { title, key }] of COLUMNS.entries()) {
    const heading = addChild(byId("headings"), "th", { scope: "col" });
    if (key) addChild(heading, "button", { textContent: title, onclick: () => sortBy(column) });
    else write(heading, title);
  }
  const column = COLUMNS.findIndex(({ title, key }) => key && title === viewSetting("sort"));
  if (column >= 0) table.sort = { column, descending: viewSetting("order") === "descending" };
  field("filter").value = viewSetting("filter") ?? "";
  byId("filter").oninput = () => {
    keepViewSetting("filter", field("filter").value);
    drawTable();
  };
  byId("more").onclick = () => {
    table.mostRows *= MORE_ROWS_FACTOR;
    drawTable();
  };
}

/** @param {number} column */
function sortBy(column) {
  const isAgain = table.sort.column === column;
  const descending = isAgain ? !table.sort.descending : !COLUMNS[column].ascending;
  table.sort = { column, descending };
  keepViewSetting("sort", COLUMNS[column].title);
  keepViewSetting("order", descending ? "descending" : "ascending");
  drawTable();
}

function drawTable() {
  if (!table.data) return;
  const { tenants, legend } = table.data;
  const wanted = field("filter").value.trim().toLowerCase();
  const matching = tenants.filter((t) => `${t.name} ${t.policy}`.toLowerCase().includes(wanted));
  matching.sort(compareTenants);
  // A row that has the focus stays, even if it has slipped past the last place.
  const shown = matching.filter(
    (t, place) => place < table.mostRows || table.rows.get(t.name)?.matches(":focus-within"),
  );

  const sizes = tenants.map((t) => Math.max(t.bytes, t.target_bytes, t.reserved_bytes));
  const fullBarBytes = Math.max(LEAST_BAR_BYTES, ...sizes);
  /** @type {typeof table.rows} */
  const rows = new Map();
  for (const tenant of shown) {
    const row = table.rows.get(tenant.name) ?? newRow(tenant.name);
    row.dataset.colour = String(legend.indexOf(tenant.name));
    drawRow(row, tenant, fullBarBytes);
    rows.set(tenant.name, row);
  }
  table.rows = rows;
  arrangeRows([...rows.values()]);

  markSortedHeading();
  write("count", `${shown.length} of ${count(matching.length)} ${wanted ? "that match" : "shown"}`);
  byId("more").hidden = shown.length === matching.length;
}

/**
 * @param {Tenant} a
 * @param {Tenant} b
 */
function compareTenants(a, b) {
  const key = COLUMNS[table.sort.column].key ?? (() => 0);
  const [first, second] = table.sort.descending ? [key(b), key(a)] : [key(a), key(b)];
  const order = typeof first === "number"
    ? first - Number(second)
    : NATURAL_ORDER.compare(first, String(second));
  return order || NATURAL_ORDER.compare(a.name, b.name);
}

/** @param {string} name */
function newRow(name) {
  const row = document.createElement("tr");
  const heading = addChild(row, "th", { scope: "row" });
  addChild(heading, "a", { href: tenantLink(name), title: name, textContent: name });
  while (row.cells.length < COLUMNS.length) row.insertCell();
  addChild(row.cells[columnNumber("Memory")], "div", { className: "bar" });
  return row;
}

/**
 * @param {HTMLTableRowElement} row
 * @param {Tenant} tenant
 * @param {number} fullBarBytes
 */
function drawRow(row, tenant, fullBarBytes) {
  for (const [column, { text }] of COLUMNS.entries()) {
    if (text) write(row.cells[column], text(tenant));
  }
  row.cells[columnNumber("Policy")].classList.toggle("bad", !tenant.policy_healthy);
  // The style sheet draws the bar from these.
  row.style.setProperty("--held", percent(tenant.bytes / fullBarBytes));
  row.style.setProperty("--target", percent(tenant.target_bytes / fullBarBytes));
  row.style.setProperty("--reserved", percent(tenant.reserved_bytes / fullBarBytes));
}

/**
 * Moving a node takes the focus from it, so rows move around the one that has it.
 * @param {Element[]} rows
 */
function arrangeRows(rows) {
  const body = byId("rows");
  const present = [...body.children];
  if (rows.length === present.length && rows.every((row, place) => present[place] === row)) return;

  const focused = rows.findIndex((row) => row.contains(document.activeElement));
  if (focused < 0) return body.replaceChildren(...rows);
  for (const row of present) {
    if (row !== rows[focused]) row.remove();
  }
  body.prepend(...rows.slice(0, focused));
  body.append(...rows.slice(focused + 1));
}

function markSortedHeading() {
  const direction = table.sort.descending ? "descending" : "ascending";
  for (const [column, heading] of [...byId("headings").children].entries()) {
    heading.ariaSort = column === table.sort.column ? direction : null;
  }
}
