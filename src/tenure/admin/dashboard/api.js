// Requests to the server, and the token that goes with them.

/* exported token, Unauthorized, Forbidden, byteString, api, tenantPath */

const REQUEST_TIMEOUT_MILLIS = 60_000;
const TOKEN_KEY = "tenure-token";

/** Kept until the tab closes. */
const token = {
  get: () => sessionStorage.getItem(TOKEN_KEY),
  set: (/** @type {string} */ text) => sessionStorage.setItem(TOKEN_KEY, text),
  forget: () => sessionStorage.removeItem(TOKEN_KEY),
};

class Unauthorized extends Error {}
class Forbidden extends Error {}

/**
 * One character for each byte, which is how headers and `btoa` take bytes.
 * @param {Uint8Array} bytes
 */
function byteString(bytes) {
  return Array.from(bytes, (byte) => String.fromCharCode(byte)).join("");
}

/**
 * Returns the reply's JSON, or throws the server's reason for refusing.
 * @param {string} path Below `v1/`.
 * @param {string} [method]
 * @param {object} [body]
 * @returns {Promise<any>}
 */
async function api(path, method = "GET", body = undefined) {
  const headers = new Headers();
  const secret = token.get();
  if (secret) {
    // The server compares a token's UTF-8.
    headers.set("Authorization", `Bearer ${byteString(new TextEncoder().encode(secret))}`);
  }
  const response = await fetch(`v1/${path}`, {
    method,
    headers,
    signal: AbortSignal.timeout(REQUEST_TIMEOUT_MILLIS),
    body: body && JSON.stringify(body),
  });
  const answer = await response.json().catch(() => null);
  if (response.ok) return answer;
  const message = answer?.error ?? `status ${response.status}`;
  if (response.status === 401) throw new Unauthorized(message);
  throw response.status === 403 ? new Forbidden(message) : new Error(message);
}

/** @param {string} name */
function tenantPath(name) {
  return `tenants/${encodeURIComponent(name)}`;
}
