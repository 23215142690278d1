// The buttons that check, try, load and roll back the policy of the tenant on show.

/* global size, count, joined, errorText, byId, field, byteString, api, tenantPath, drawOutcome,
   session, refresh */
/* exported setUpActions */

/** The server's own limit. Checking it here spares an upload that would be refused. */
const MAX_POLICY_BYTES = 2 << 20;

/**
 * By the id of its button. Each is given the tenant's path in the API.
 * @type {Record<string, (path: string) => Promise<{text: string, report?: Facts}>>}
 */
const ACTIONS = {
  async check() {
    /** @type {Checked} */
    const checked = await api("policy/check", "POST", await chosenPolicy());
    return { text: `${checked.name} passed the check.`, report: checkFacts(checked) };
  },
  async try(path) {
    const body = { ...(await chosenPolicy()), duration_seconds: Number(field("duration").value) };
    const { candidate } = await api(`${path}/trial`, "POST", body);
    return { text: `Started a trial of ${candidate}.` };
  },
  async load(path) {
    const { policy, changed } = await api(`${path}/policy`, "PUT", await chosenPolicy());
    if (changed) return { text: `Loaded ${policy}.` };
    return { text: `Started ${policy} afresh; it was loaded already.` };
  },
  async "roll-back"(path) {
    const { policy } = await api(`${path}/policy/rollback`, "POST");
    return { text: `Rolled back to ${policy}.` };
  },
  async "stop-trial"(path) {
    await api(`${path}/trial`, "DELETE");
    return { text: "Stopped the trial." };
  },
};

/** One action runs at a time. */
let isActing = false;

function setUpActions() {
  for (const id of Object.keys(ACTIONS)) byId(id).onclick = () => act(id);
  // A policy is a built-in, a file or a formula, so choosing one clears the others.
  byId("file").onchange = () => {
    field("source").value = "";
    field("formula").value = "";
  };
  byId("formula").oninput = () => {
    field("source").value = "formula";
    field("file").value = "";
  };
  byId("source").onchange = () => {
    if (field("source").value) field("file").value = "";
    if (field("source").value !== "formula") field("formula").value = "";
  };
  byId("change").onsubmit = (event) => event.preventDefault();
}

/** @param {string} id */
async function act(id) {
  if (isActing || byId(id).ariaDisabled === "true") return;
  const name = session.tenant;
  isActing = true;
  drawOutcome({ text: "Working…" });
  try {
    const outcome = await ACTIONS[id](tenantPath(name ?? ""));
    // The user may have gone to another tenant meanwhile. Only a failure follows them there.
    if (name === session.tenant) drawOutcome(outcome);
  } catch (error) {
    drawOutcome({ text: `That failed for ${name}: ${errorText(error)}`, failed: true });
  }
  isActing = false;
  await refresh();
}

/** The form's policy and parameters, as the API takes them. */
async function chosenPolicy() {
  const lines = field("params").value.split("\n").filter((line) => line.trim());
  const params = Object.fromEntries(lines.map(parseParameter));
  const builtIn = field("source").value;
  if (field("formula").value.trim()) params.rank = field("formula").value;
  if (builtIn) return { policy: builtIn, params };

  const file = field("file").files?.[0];
  if (!file) throw new Error("choose a .wasm file first");
  if (file.size > MAX_POLICY_BYTES) {
    throw new Error(`${file.name} is larger than ${size(MAX_POLICY_BYTES)}`);
  }
  const bytes = new Uint8Array(await file.arrayBuffer());
  return { policy: { wasm: btoa(byteString(bytes)) }, params };
}

/** @param {string} line */
function parseParameter(line) {
  const at = line.indexOf("=");
  if (at < 1) throw new Error(`write the parameter “${line}” as key=value`);
  return [line.slice(0, at).trim(), line.slice(at + 1).trim()];
}

/**
 * @param {Checked} checked
 * @returns {Facts}
 */
function checkFacts(checked) {
  const parameters = checked.parameters.map((parameter) => [
    parameter.name,
    joined(parameter.about, `default “${parameter.default}”`),
  ]);
  return [
    ["About", checked.about],
    ["Cost", `${count(checked.ns_per_item)} ns/item · ${size(checked.memory_bytes)} of memory`],
    ["Asks for", [...checked.inputs, ...checked.extras].join(", ")],
    ...parameters,
  ];
}
