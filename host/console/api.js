// Requests to the server that served this page.

const PATIENCE_MS = 30_000;
const KEEP_MS = 30_000;

/** Leaves out any `user:password@` of the page's address, which `fetch` refuses. */
export const base = new URL(".", location.origin + location.pathname).href;

/** The server gave no answer. Any other error carries the server's own words. */
export class Unreachable extends Error {}

/**
 * A template tag that escapes what is put into a path or query.
 * @param {TemplateStringsArray} parts
 * @param {(string | number)[]} values
 */
export function url(parts, ...values) {
  return String.raw(parts, ...values.map(encodeURIComponent));
}

/**
 * @template T
 * @param {string} path
 * @returns {Promise<T>}
 */
export function get(path) {
  return request(path, { headers: { Accept: "application/json" }, signal: AbortSignal.timeout(PATIENCE_MS) });
}

/**
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<unknown>}
 */
export function post(path, body) {
  const headers = { Accept: "application/json", "Content-Type": "application/json" };
  return request(path, { method: "POST", headers, body: body && JSON.stringify(body) });
}

/** @type {{ key: string, until: number, answer: unknown } | null} */
let kept = null;

/**
 * For answers that cost the server reads of a table: asks again only when `stamp` changes, or after a while.
 * @template T
 * @param {string} path
 * @param {unknown} stamp
 * @returns {Promise<T>}
 */
export async function getWhenChanged(path, stamp) {
  const key = JSON.stringify([path, stamp]);
  if (kept?.key !== key || Date.now() > kept.until) {
    kept = { key, answer: await get(path), until: Date.now() + KEEP_MS };
  }
  return /** @type {T} */ (kept.answer);
}

/**
 * Gives the server's refusal as a value, so that the rest of a page can still be shown.
 * @template T
 * @param {Promise<T>} answer
 * @returns {Promise<T | Error>}
 */
export function orError(answer) {
  return answer.catch((error) => {
    if (error instanceof Unreachable) throw error;
    return error instanceof Error ? error : new Error(String(error));
  });
}

/**
 * @param {string} path
 * @param {RequestInit} options
 */
async function request(path, options) {
  let response, text;
  try {
    // Uncached, as `/` is both this page and JSON, and the Back button must not show the JSON.
    response = await fetch(base + path, { ...options, cache: "no-store" });
    text = await response.text();
  } catch {
    throw new Unreachable("The server did not answer.");
  }
  if (response.ok) return JSON.parse(text);
  if (response.headers.get("Content-Type")?.startsWith("application/problem+json")) {
    const problem = JSON.parse(text);
    throw new Error(problem.detail || problem.title);
  }
  // Not in the server's format, so a proxy is speaking for it.
  const message = `The answer was HTTP ${response.status}.`;
  throw response.status >= 502 ? new Unreachable(message) : new Error(message);
}
