// The notice that the figures on show are old.

/* global duration, write */
/* exported freshness, drawFreshness */

/** A refresh that takes longer than this is reported while it goes on. */
const SILENCE_MILLIS = 3000;

/** The times are those of `performance.now()`. */
const freshness = {
  /** @type {?number} When the first request went that the server has not answered. */
  askedAt: null,
  /** @type {?number} When the figures on show came. */
  drawnAt: null,
  /** Why the last refresh failed, if it did. */
  failure: "",
};

function drawFreshness() {
  const { askedAt, drawnAt, failure } = freshness;
  const now = performance.now();
  const isSilent = askedAt !== null && now - askedAt > SILENCE_MILLIS;
  const cause = isSilent ? "the server does not answer" : failure;
  const age = drawnAt === null ? "" : ` These figures are ${duration((now - drawnAt) / 1000)} old.`;
  write("trouble", cause && `Cannot refresh: ${cause}.${age}`);
  document.body.classList.toggle("stale", cause !== "");
}
