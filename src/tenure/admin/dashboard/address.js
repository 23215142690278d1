// What the page's address says, so that a reload or a link shows the same view.

/* exported tenantLink, linkedTenant, viewSetting, keepViewSetting */

const TENANT_FRAGMENT = "#tenant/";

/** @param {string} name */
function tenantLink(name) {
  return TENANT_FRAGMENT + encodeURIComponent(name);
}

/** Null if the address names none. */
function linkedTenant() {
  if (!location.hash.startsWith(TENANT_FRAGMENT)) return null;
  const written = location.hash.slice(TENANT_FRAGMENT.length);
  try {
    return decodeURIComponent(written);
  } catch {
    return written;
  }
}

/** @param {string} name */
function viewSetting(name) {
  return new URLSearchParams(location.search).get(name);
}

/**
 * @param {string} name
 * @param {string} value Empty for none.
 */
function keepViewSetting(name, value) {
  const address = new URL(location.href);
  if (value) address.searchParams.set(name, value);
  else address.searchParams.delete(name);
  history.replaceState(null, "", address);
}
