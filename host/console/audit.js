// The page of who changed what.

import { get, url } from "./api.js";
import { h } from "./dom.js";
import { NONE } from "./format.js";
import { href, positiveParameter, setQuery } from "./route.js";
import { button, diff, empty, heading, table, timestamp } from "./widgets.js";

/** @import { AuditEntry, Context, View } from "./types.js" */

const PAGE = 50;

/**
 * @param {Context} context
 * @returns {Promise<View>}
 */
export async function auditPage({ route, datasets }) {
  const chosen = route.query.get("dataset") ?? "";
  const before = positiveParameter(route, "before", 0);
  // One more than is shown tells whether there is an older page.
  /** @type {{ entries: AuditEntry[] }} */
  const { entries } = await get(
    `audit?limit=${PAGE + 1}${chosen && url`&dataset=${chosen}`}${before ? `&before=${before}` : ""}`);
  const hasOlder = entries.length > PAGE;
  const names = new Set(["", ...datasets.flatMap((each) => [each, ...each.members]).map(({ name }) => name), chosen]);
  return () => [
    heading("Audit trail", h("div.buttons", {}, h("select", {
      "aria-label": "Dataset",
      value: chosen,
      onchange: (/** @type {{ target: HTMLSelectElement }} */ { target }) =>
        setQuery({ dataset: target.value, before: null }),
    }, [...names].map((name) => h("option", { key: name, value: name }, name || "All datasets"))))),
    h("div.card", {},
      entries.length === 0
        ? empty("Nothing recorded", "Each change made through the API or this console is listed here.")
        : table("Audit trail", ["Time", "Who", "Action", "Dataset", "Detail"], entries.slice(0, PAGE).map(entryView)),
      (before > 0 || hasOlder) && h("footer", {},
        button("Newest", () => setQuery({ before: null }), before > 0),
        button("Older", () => setQuery({ before: entries[PAGE - 1].id }), hasOlder))),
  ];
}

/** @param {string} detail a text, which for a changed definition ends in a difference */
function detailView(detail) {
  const start = detail.indexOf("\n@@ ");
  return start < 0
    ? h("p.reason", {}, detail)
    : h("details", {}, h("summary", {}, detail.slice(0, start)), diff(detail.slice(start + 1)));
}

/** @param {AuditEntry} entry */
function entryView({ id, at, actor, action, dataset, detail }) {
  return h("tr.top", { key: id },
    h("td.tight.muted", {}, timestamp(at)),
    h("td.tight", {}, actor),
    h("td.tight", {}, h("span.chip", {}, action)),
    h("td.tight", {}, dataset ? h("a", { href: href(["datasets", dataset]) }, dataset) : NONE),
    h("td.wide", {}, detailView(detail)));
}
