// Numbers as text.

/* exported NOTHING, size, duration, shortTime, count, percent, signedPercent, joined, errorText */

/** Stands in for a figure that is not known. */
const NOTHING = "–";
const SIZE_UNITS = ["B", "KiB", "MiB", "GiB", "TiB"];
const MINUTE = 60;
const HOUR = 60 * MINUTE;
const DAY = 24 * HOUR;

/** @param {number} bytes */
function size(bytes) {
  const power = Math.min(SIZE_UNITS.length - 1, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  const value = bytes / 1024 ** power;
  const decimals = value >= 100 || Number.isInteger(value) ? 0 : 1;
  return `${value.toFixed(decimals)} ${SIZE_UNITS[power]}`;
}

/** @param {number} seconds */
function duration(seconds) {
  if (seconds < 2 * MINUTE) return `${Math.floor(seconds)} s`;
  if (seconds < 2 * HOUR) return `${Math.floor(seconds / MINUTE)} min`;
  if (seconds < 2 * DAY) return `${Math.floor(seconds / HOUR)} h`;
  return `${Math.floor(seconds / DAY)} days`;
}

/** @param {number} micros */
function shortTime(micros) {
  return micros < 1000 ? `${Math.round(micros)} µs` : `${(micros / 1000).toFixed(1)} ms`;
}

/** @param {number} number */
function count(number) {
  return Math.round(number).toLocaleString("en-US");
}

/** @param {?number} ratio */
function percent(ratio) {
  return ratio === null ? NOTHING : `${(ratio * 100).toFixed(1)}%`;
}

/** @param {number} ratio */
function signedPercent(ratio) {
  return (ratio < 0 ? "−" : "+") + percent(Math.abs(ratio));
}

/**
 * Leaves out the parts that are false, so that one can be written as `condition && text`.
 * @param {unknown[]} parts
 */
function joined(...parts) {
  return parts.filter(Boolean).join(" · ");
}

/** @param {unknown} error */
function errorText(error) {
  return error instanceof Error ? error.message : String(error);
}
