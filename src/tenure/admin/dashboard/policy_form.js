// The form in which a policy is chosen.

/* global size, byId, field, byteString */
/* exported setUpPolicyForm, resetPolicyForm, chosenPolicy */

/** The server's own limit. Checking it here spares an upload that would be refused. */
const MAX_POLICY_BYTES = 2 << 20;

function setUpPolicyForm() {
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
}

/**
 * Has it show what was last tried, if anything.
 * @param {?Trial} trial
 */
function resetPolicyForm(trial) {
  /** @type {HTMLFormElement} */ (byId("change")).reset();
  if (!trial || trial.automatic) return;
  field("source").value = trial.candidate_built_in ? trial.candidate : "";
  const params = { ...trial.candidate_params };
  if (field("source").value === "formula") {
    field("formula").value = params.rank ?? "";
    delete params.rank;
  }
  field("params").value = Object.entries(params).map(([key, value]) => `${key}=${value}`).join("\n");
}

/** The form's policy and parameters, as the API takes them. */
async function chosenPolicy() {
  const lines = field("params").value.split("\n").filter((line) => line.trim());
  const params = Object.fromEntries(lines.map(parseParameter));
  const builtIn = field("source").value;
  if (field("formula").value.trim()) params.rank = field("formula").value;
  if (builtIn === "formula" && Object.keys(params).length === 0) throw new Error("type a formula first");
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
