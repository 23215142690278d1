// What compression saves the tenants on show, or would save them.

/* global size, duration, joined, byId, writeFacts, writeList, missChange */
/* exported drawCompression */

/** A smaller gain is not worth a mention. */
const LEAST_GAIN = 1.1;
/** Only those that hold the most are named. */
const MOST_COMPRESSION_ROWS = 8;

/** @param {Tenant[]} tenants */
function drawCompression(tenants) {
  const shown = tenants
    .filter((tenant) => tenant.compression.enabled || tenant.compression.items > 0 || wouldGain(tenant))
    .sort((a, b) => b.bytes - a.bytes)
    .slice(0, MOST_COMPRESSION_ROWS);
  byId("compression-card").hidden = shown.length === 0;
  writeFacts("compression", shown.map((tenant) => [tenant.name, compressionText(tenant)]));
  writeList("compression-commands", ["code"], shown.filter(wouldGain).map(compressCommand));
}

/** @param {Tenant} tenant */
function wouldGain(tenant) {
  return (tenant.compression.estimated_gain ?? 1) >= LEAST_GAIN;
}

/** @param {Tenant} tenant */
function compressionText(tenant) {
  const { compression, locality } = tenant;
  if (wouldGain(tenant)) {
    const misses = locality?.miss_ratio_if_compressed ?? null;
    const change = locality && misses !== null && missChange(locality.miss_ratio_at_target, misses);
    const gain = `Off. About ${compression.estimated_gain?.toFixed(1)}× as many items would fit`;
    return joined(gain, change && change.toLowerCase());
  }
  if (compression.items === 0) return "On. It begins when memory is short, with values that shrink.";
  return joined(
    `${compression.enabled ? "On" : "Off now"}. ${compression.ratio.toFixed(2)}× less room`,
    `${size(compression.saved_bytes)} saved`,
    `dictionaries take ${size(compression.dictionary_bytes)}`,
    `${duration(compression.busy_seconds)} of processor time so far`,
  );
}

/**
 * As a shell takes it, whatever the name.
 * @param {Tenant} tenant
 */
function compressCommand({ name }) {
  const word = /^[\w.-]+$/.test(name) ? name : `'${name.replaceAll("'", "'\\''")}'`;
  return name.startsWith("-") ? `tenure tenant set --compress -- ${word}` : `tenure tenant set ${word} --compress`;
}
