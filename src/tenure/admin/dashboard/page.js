// Changing the page. Two rules hold here and in every view:
//
// - Whatever a user wrote reaches the page by textContent alone, so it can never become markup.
// - A refresh changes nodes in place, so that focus, selections and forms survive it.

/* exported byId, field, addChild, write, writeList, writeFacts, writeRows, drawChart */

/** @typedef {(string | null)[][]} Facts Terms and their values. */
/** @typedef {{text: string, report?: Facts, failed?: boolean}} Outcome What came of a button. */

/** @param {string} id */
function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/** @param {string} id */
function field(id) {
  return /** @type {HTMLInputElement} */ (byId(id));
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Element} parent
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 */
function addChild(parent, tag, properties) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

/**
 * @param {string | Element} target An element or its id.
 * @param {string} text
 */
function write(target, text) {
  const element = typeof target === "string" ? byId(target) : target;
  if (element.textContent !== text) element.textContent = text;
}

/**
 * Gives a list one child for each text, and returns the children.
 * @param {string} id
 * @param {string[]} tags Used in turn.
 * @param {string[]} texts
 */
function writeList(id, tags, texts) {
  const list = byId(id);
  while (list.children.length > texts.length) list.lastElementChild?.remove();
  return texts.map((text, index) => {
    const tag = tags[index % tags.length];
    const child = list.children[index] ?? list.appendChild(document.createElement(tag));
    write(child, text);
    return child;
  });
}

/**
 * A term without a value is left out.
 * @param {string} id
 * @param {Facts} facts
 */
function writeFacts(id, facts) {
  const known = facts.filter(([, value]) => value);
  writeList(id, ["dt", "dd"], known.flat().map(String));
}

/**
 * Gives a table's body one row for each list of texts, and returns the rows.
 * @param {string} id
 * @param {string[][]} rows
 */
function writeRows(id, rows) {
  const body = /** @type {HTMLTableSectionElement} */ (byId(id));
  while (body.rows.length > rows.length) body.deleteRow(-1);
  return rows.map((texts, place) => {
    const row = body.rows[place] ?? body.insertRow();
    for (const [column, text] of texts.entries()) write(row.cells[column] ?? row.insertCell(), text);
    return row;
  });
}

/**
 * This is markup, but the server puts only numbers and its own labels in a chart.
 * @param {string} id
 * @param {?string} svg
 */
function drawChart(id, svg) {
  if (!svg) return byId(id).replaceChildren();
  byId(id).replaceChildren(new DOMParser().parseFromString(svg, "image/svg+xml").documentElement);
}
