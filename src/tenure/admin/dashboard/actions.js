// The buttons that check, try, load and roll back the policy of the tenant on show.

/* global size, count, joined, errorText, policyText, byId, field, api, tenantPath, chosenPolicy,
   drawOutcome, session, refresh */
/* exported setUpActions */

/**
 * By the id of its button. Each is given the tenant's path in the API.
 * @type {Record<string, (path: string) => Promise<Outcome>>}
 */
const ACTIONS = {
  async check() {
    /** @type {Checked} */
    const checked = await api("policy/check", "POST", await chosenPolicy());
    return { text: `${checked.name} passed the check.`, report: checkFacts(checked) };
  },
  async try(path) {
    const body = { ...(await chosenPolicy()), duration_seconds: Number(field("duration").value) };
    const trial = await api(`${path}/trial`, "POST", body);
    return { text: `Started a trial of ${policyText(trial.candidate, trial.candidate_params)}.` };
  },
  async load(path) {
    return loadOutcome(path, await api(`${path}/policy`, "PUT", await chosenPolicy()));
  },
  async "load-tried"(path) {
    return loadOutcome(path, await api(`${path}/trial/load`, "POST"));
  },
  async "roll-back"(path) {
    const { policy, params } = await api(`${path}/policy/rollback`, "POST");
    return { text: `Rolled back to ${policyText(policy, params)}.` };
  },
  async "stop-trial"(path) {
    await api(`${path}/trial`, "DELETE");
    return { text: "Stopped the trial." };
  },
};

/** One action runs at a time. */
let isActing = false;

function setUpActions() {
  for (const id of Object.keys(ACTIONS)) {
    byId(id).onclick = ({ detail: clicks }) => {
      // The first click of a double one may have been carried out already.
      if (clicks <= 1) act(id);
    };
  }
  // Enter in a field presses Check, which is the form's own button.
  byId("change").onsubmit = (event) => event.preventDefault();
}

/** @param {string} id */
async function act(id) {
  if (isActing || byId(id).ariaDisabled === "true") return;
  const name = session.tenant;
  const place = byId("change").contains(byId(id)) ? "outcome" : "policy-outcome";
  isActing = true;
  drawOutcome(place, { text: "Working…" });
  try {
    const outcome = await ACTIONS[id](tenantPath(name ?? ""));
    // The user may have gone to another tenant meanwhile. Only a failure follows them there.
    if (name === session.tenant) drawOutcome(place, outcome);
  } catch (error) {
    drawOutcome(place, { text: `That failed for ${name}: ${errorText(error)}`, failed: true });
  }
  isActing = false;
  await refresh();
}

/**
 * @param {string} path
 * @param {{changed: boolean}} reply
 */
async function loadOutcome(path, { changed }) {
  const { policy, params } = await api(path);
  const loaded = policyText(policy, params);
  return { text: changed ? `Loaded ${loaded}.` : `Started ${loaded} afresh; it was loaded already.` };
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
