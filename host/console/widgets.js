// The pieces that pages share.

import { h } from "./dom.js";
import { ago, dateTime, NONE } from "./format.js";

/** @import { Content } from "./types.js" */

/** @type {Record<string, string>} */
const TONES = {
  running: "good",
  starting: "info",
  retrying: "warn",
  blocked: "warn",
  failed: "bad",
  ACTIVE: "good",
  PENDING: "info",
  BLOCKED: "warn",
};

/** @param {string} state a dataset's state or a schema's status */
export function badge(state) {
  return h("span.badge", { class: TONES[state] }, state);
}

/** @param {string} state */
export function dot(state) {
  return h("span.dot", { class: TONES[state], "aria-hidden": "true" });
}

/**
 * @param {Content} title
 * @param {Content} aside
 * @param {Content[]} body
 */
export function card(title, aside, ...body) {
  return h("section.card", {}, h("header", {}, h("h2", {}, title), h("div.aside", {}, aside)), body);
}

/**
 * @param {string} title
 * @param {Content[]} rest
 */
export function heading(title, ...rest) {
  return h("header.heading", {}, h("h1", { tabindex: -1 }, title), rest);
}

/**
 * @param {string} label
 * @param {string[]} columns a heading that starts with `#` is of numbers
 * @param {Content} rows
 */
export function table(label, columns, rows) {
  const headings = columns.map((name) =>
    h("th", { scope: "col", class: name.startsWith("#") && "number" }, name.replace(/^#/, "")));
  return h("div.scroll", { tabindex: 0, role: "group", "aria-label": label },
    h("table", {}, h("thead", {}, h("tr", {}, headings)), h("tbody", {}, rows)));
}

/** @param {[label: string, value: Content, note?: Content][]} figures */
export function figureRow(figures) {
  return h("dl.figures", {}, figures.map(([label, value, note]) =>
    h("div", {}, h("dt", {}, label), h("dd.figure", {}, value), h("dd.note", {}, note))));
}

/** @param {[label: string, value: Content][]} pairs */
export function facts(pairs) {
  return h("dl.facts", {}, pairs.map(([label, value]) => [h("dt", {}, label), h("dd", {}, value)]));
}

/**
 * @param {string} title
 * @param {Content} advice
 * @param {string} [command]
 */
export function empty(title, advice, command) {
  return h("div.empty", {}, h("h3", {}, title), h("p", {}, advice), command && code(command));
}

/**
 * @param {string} title
 * @param {string} detail
 * @param {string} tone
 */
export function problem(title, detail, tone = "bad") {
  return h("div.callout", { class: tone, role: "alert" }, h("h2", {}, title), h("pre", {}, detail));
}

/** @param {Content} text */
export function code(text) {
  return h("pre.code", { tabindex: 0 }, text);
}

/** @param {string} unified */
export function diff(unified) {
  const lines = unified.trimEnd().split("\n");
  return h("pre.code.diff", { tabindex: 0 }, lines.map((line) =>
    h({ "+": "ins", "-": "del", "@": "span.muted" }[line[0]] ?? "span", {}, `${line}\n`)));
}

/** @param {string} time */
export function timestamp(time) {
  return h("time", { datetime: time, title: time }, dateTime(time));
}

/** @param {string | null | undefined} time */
export function since(time) {
  return time ? h("time", { datetime: time, title: dateTime(time) }, ago(time)) : NONE;
}

/**
 * @param {string} label
 * @param {() => unknown} onclick
 * @param {boolean} enabled
 */
export function button(label, onclick, enabled = true) {
  // Not `disabled`, which would drop the keyboard's focus on reaching the last page.
  return h("button", { type: "button", onclick: enabled ? onclick : null, "aria-disabled": !enabled && "true" }, label);
}
