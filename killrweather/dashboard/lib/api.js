// Requests to this page's node. Their outcomes keep `connection` up to date.

const TOKEN_KEY = "killrweather.token";
const TIMEOUT_MS = 30_000;
/** The Date header has whole seconds and arrives late, so a smaller difference means nothing. */
const LEAST_SKEW_MS = 10_000;

/** @typedef {Record<string, string | number | null | undefined>} Query */
/** @typedef {"connecting" | "online" | "lost" | "locked"} State */

/** The node's own refusal, whose message names the cause and the remedy. */
export class ApiError extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** Fires `change`. */
export const connection = Object.assign(new EventTarget(), { state: /** @type {State} */ ("connecting") });

/** @param {State} state */
function enter(state) {
  if (connection.state === state) return;
  connection.state = state;
  connection.dispatchEvent(new Event("change"));
}

/** @type {<T>(use: () => T) => T | undefined} */
export function ifStorageAllowed(use) {
  try {
    return use();
  } catch {
    return undefined;
  }
}

let token = ifStorageAllowed(() => sessionStorage.getItem(TOKEN_KEY) ?? localStorage.getItem(TOKEN_KEY));
let skew = 0;

export const hasToken = () => Boolean(token);

export function forgetToken() {
  ifStorageAllowed(() => [sessionStorage, localStorage].forEach((storage) => storage.removeItem(TOKEN_KEY)));
}

/** @param {string} given @param {boolean} remember */
export function useToken(given, remember) {
  forgetToken();
  token = given;
  ifStorageAllowed(() => (remember ? localStorage : sessionStorage).setItem(TOKEN_KEY, given));
  enter("connecting");
}

/** The node's time, so that a wrong clock here does not make stations look silent. */
export const now = () => Date.now() + skew;

/** @type {(secret?: string | null) => Record<string, string>} */
const headersFor = (secret) => (secret ? { authorization: `Bearer ${secret}` } : {});

/** @param {AbortSignal} signal */
const withTimeout = (signal) => AbortSignal.any([signal, AbortSignal.timeout(TIMEOUT_MS)]);

/** @type {(response: Response) => Promise<string | undefined>} */
const refusalIn = async (response) => (await response.json().catch(() => ({}))).error;

/** @param {Response} response @param {string | undefined} refusal */
const failure = ({ status }, refusal) => new ApiError(status, refusal ?? `the answer was HTTP ${status}`);

/**
 * Paths are relative, so the page also works under a proxy's prefix.
 * @param {string} path @param {Query} query @param {AbortSignal} signal
 */
export async function request(path, query, signal) {
  const url = new URL(path, location.href);
  for (const [name, value] of Object.entries(query)) {
    if (value !== undefined && value !== null && value !== "") url.searchParams.set(name, String(value));
  }
  const sent = token;
  const response = await fetch(url, { headers: headersFor(sent), signal, cache: "no-store" }).catch((error) => {
    if (error.name !== "AbortError") enter("lost");
    throw error;
  });
  const ahead = Date.parse(response.headers.get("date") ?? "") - Date.now();
  skew = Math.abs(ahead) > LEAST_SKEW_MS ? ahead : 0;
  const refusal = response.ok ? undefined : await refusalIn(response);
  signal.throwIfAborted();
  // A failure that is not in the node's words comes from a proxy that cannot reach it.
  if (sent === token) {
    enter(response.status === 401 ? "locked" : response.status >= 500 && !refusal ? "lost" : "online");
  }
  if (!response.ok) throw failure(response, refusal);
  return response;
}

/**
 * A refusal leaves `connection` as it is, since the page's own token is still good for reading.
 * @param {string} path @param {object} body @param {string} otherToken Sent in place of the page's, unless empty.
 * @param {AbortSignal} signal
 */
export async function post(path, body, otherToken, signal) {
  const headers = { ...headersFor(otherToken || token), "content-type": "application/json" };
  const response = await fetch(path, {
    method: "POST",
    headers,
    body: JSON.stringify(body),
    signal: withTimeout(signal),
  });
  if (!response.ok) throw failure(response, await refusalIn(response));
}

/**
 * Never resolves once `signal` has aborted, so a late reply cannot overwrite a newer one.
 * @param {string} path @param {Query} query @param {AbortSignal} signal @returns {Promise<any>}
 */
export async function get(path, query, signal) {
  const response = await request(path, query, withTimeout(signal));
  const body = await response.json();
  signal.throwIfAborted();
  return body;
}
