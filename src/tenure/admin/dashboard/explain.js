// The box that says where a key is, or why it is gone.

/* global duration, errorText, byId, field, write, writeFacts, api */
/* exported setUpExplain, askAboutKeysOf */

/** @type {Record<string, string>} Other states are shown as the API names them. */
const STATE_TEXTS = {
  cached: "cached, in memory",
  flash: "cached, on flash",
  unknown: "unknown: it is not cached, and no removal of it is remembered",
};

const question = {
  /** @type {?string} Null to let the server find the tenant. */
  tenant: null,
  /** Counts questions, so that a slow answer cannot pass for that to a later one. */
  turn: 0,
};

function setUpExplain() {
  byId("explain").onsubmit = async (event) => {
    event.preventDefault();
    const turn = clearAnswer();
    try {
      const report = await api("explain", "POST", { key: field("key").value.trim(), tenant: question.tenant });
      if (turn === question.turn) writeFacts("whereabouts", keyFacts(report));
    } catch (error) {
      if (turn === question.turn) write("explain-error", errorText(error));
    }
  };
}

/** @param {?Tenant} tenant The one on show. */
function askAboutKeysOf(tenant) {
  // Any key may be a private tenant's, whereas a prefix tells whose it is.
  const isPrivate = tenant && tenant.prefixes.length === 0 && tenant.name !== "default";
  question.tenant = isPrivate ? tenant.name : null;
  clearAnswer();
}

/** Returns the turn of the next. */
function clearAnswer() {
  write("explain-error", "");
  writeFacts("whereabouts", []);
  return ++question.turn;
}

/**
 * @param {KeyReport} report
 * @returns {Facts}
 */
function keyFacts(report) {
  const state = STATE_TEXTS[report.state] ?? report.state;
  const isGone = report.state !== "cached" && report.state !== "flash";
  return [
    ["State", report.seconds_ago === null ? state : `${state} ${duration(report.seconds_ago)} ago`],
    ["Tenant", report.tenant],
    ["By policy", report.policy],
    ["With rank", report.rank],
    ["Note", report.remark],
    ["Also known in", report.also_in.join(", ")],
    ["Remembered", isGone ? `removals of the last ${duration(report.remembered_seconds)}` : null],
  ];
}
