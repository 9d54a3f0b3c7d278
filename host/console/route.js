// The address after `#`, and the ways for a view to ask for a new picture.

/** @import { Route } from "./types.js" */
/** @typedef {Record<string, string | number | null>} Query */

/** @returns {Route} */
export function currentRoute() {
  const [path, ...query] = location.hash.slice(1).split("?");
  return { path: path.split("/").filter(Boolean).map(decode), query: new URLSearchParams(query.join("?")) };
}

/** @param {string} part */
function decode(part) {
  try {
    return decodeURIComponent(part);
  } catch {
    return part;
  }
}

/**
 * @param {string[]} path
 * @param {Query} query empty values are left out
 */
export function href(path, query = {}) {
  const pairs = Object.entries(query).flatMap(([name, value]) => (value ? [[name, String(value)]] : []));
  return `#/${path.map(encodeURIComponent).join("/")}${pairs.length ? `?${new URLSearchParams(pairs)}` : ""}`;
}

/**
 * Changes the query of this page, without a step for the Back button.
 * @param {Query} changes
 */
export function setQuery(changes) {
  const { path, query } = currentRoute();
  location.replace(href(path, { ...Object.fromEntries(query), ...changes }));
}

/**
 * @param {Route} route
 * @param {string} name
 * @param {number} otherwise
 */
export function positiveParameter(route, name, otherwise) {
  const value = Number(route.query.get(name));
  return Number.isSafeInteger(value) && value > 0 ? value : otherwise;
}

/** Draws the page again from what was last fetched. */
export function redraw() {
  // Deferred, because a handler can run in the middle of drawing: removing a focused node blurs it.
  queueMicrotask(() => dispatchEvent(new Event("console:redraw")));
}

/** Fetches now, without waiting for the next poll. */
export function refresh() {
  dispatchEvent(new Event("console:refresh"));
}
