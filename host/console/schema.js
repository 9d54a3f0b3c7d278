// The versions of a table's schema, and the approval of a blocked one.

import { actionButton } from "./actions.js";
import { get, url } from "./api.js";
import { h } from "./dom.js";
import { counted } from "./format.js";
import { badge, card, empty, table, timestamp } from "./widgets.js";

/** @import { Change, Schema, TabContext, View } from "./types.js" */

/** @type {Record<Change["change"], [sign: string, tone: string, meaning: string]>} */
const CHANGES = {
  added: ["+", "good", "added"],
  dropped: ["−", "bad", "dropped; gets NULL from now on"],
  retyped: ["~", "warn", "changes type"],
  nullable: ["~", "info", "becomes nullable"],
  absent: ["−", "bad", "may be missing, and then gets NULL"],
  layout: ["~", "warn", "changes the layout"],
};

/** @param {string} name */
export async function getSchemas(name) {
  /** @type {{ versions: Schema[] }} */
  const { versions } = await get(url`datasets/${name}/schema/versions`);
  return versions;
}

/** @param {Change[]} changes */
function difference(changes) {
  return changes.length > 0 && h("ul.changes", {}, changes.map(({ column, change, from, to }) => {
    const [sign, tone, meaning] = CHANGES[change];
    return h("li", { class: tone },
      h("span.sign", { "aria-hidden": "true" }, sign),
      h("code.column", {}, column),
      h("code", {}, from && to ? [h("del", {}, from), " → ", h("ins", {}, to)] : from ?? to),
      h("span.muted", {}, meaning));
  }));
}

/**
 * The change that waits for approval or is being made, if there is one.
 * @param {TabContext} context
 */
export function proposalPanel({ table: { name, error }, schemas, admin }) {
  const proposal = schemas.findLast(({ status }) => status === "BLOCKED" || status === "PENDING");
  if (!proposal) return null;
  const { version, status, reason } = proposal;
  const pending = status === "PENDING";
  const fixed = proposal.difference.some(({ change, column }) => change === "layout" && column !== "partition_by");
  const rewrites = proposal.difference.some(({ change }) => change === "retyped" || change === "layout");
  const effect = rewrites
    ? "Approving rewrites every data file of the table, in one commit. If a stored value would not survive, "
      + "nothing changes."
    : "Approving changes only the schema. The data files stay as they are.";
  const standing = pending ? "is being applied" : fixed ? "cannot be approved" : "needs approval";
  return h("section.callout", { class: pending ? "info" : "warn", "aria-label": "Proposed schema change" },
    h("h2", {}, `Schema version ${version} ${standing}`, badge(status)),
    h("pre", {}, pending ? reason : error ?? reason),
    difference(proposal.difference),
    fixed ? h("p", {}, "A table cannot change its mode, its keys or the order of its history.") : h("footer", {},
      h("p", {}, pending ? "The table is being changed. If that was interrupted, approve again." : effect),
      actionButton(admin, {
        label: pending ? "Approve again" : "Approve",
        path: url`datasets/${name}/schema/versions/${version}/approve`,
        primary: !pending,
        done: `Approved schema version ${version} of ${name}`,
        failed: `Schema version ${version} of ${name} was not approved`,
        confirm: {
          title: `Approve schema version ${version} of ${name}?`,
          body: [difference(proposal.difference), h("p", {}, effect)],
        },
      })));
}

/**
 * @param {TabContext} context
 * @returns {Promise<View>}
 */
export async function schemaTab({ schemas }) {
  const active = schemas.find(({ status }) => status === "ACTIVE");
  return () => schemas.length === 0
    ? h("div.card", {}, empty("No schema yet", "The first commit creates the table, and its schema."))
    : h("div.pair.ragged", {},
      active && card("Columns", `version ${active.version} · ${active.mode}`, columns(active)),
      card("History", counted(schemas.length, "versions"), schemas.toReversed().map(versionView)));
}

/** @param {Schema} schema */
function columns(schema) {
  return table("Columns", ["Name", "Type", "Notes"], schema.columns.map(({ name, type, nullable }) => {
    const notes = [
      schema.keys.includes(name) && "key",
      schema.partition_by.includes(name) && "partition",
      !nullable && "not null",
      ...schema.dropped.map((path) => path === name ? "dropped" : path.startsWith(`${name}.`) && `${path} dropped`),
    ];
    return h("tr", { key: name },
      h("td.wrap", {}, h("code", {}, name)),
      h("td.wrap.muted", {}, h("code", {}, type)),
      h("td.tight", {}, notes.map((note) => note && h("span.chip", {}, note))));
  }));
}

/** @param {Schema} schema */
function versionView(schema) {
  // The first version adds every column, which its list of columns says as well.
  const changes = schema.version === 1 ? [] : schema.difference;
  return h("article.entry", { key: schema.version },
    h("header", {},
      h("h3", {}, `Version ${schema.version}`), badge(schema.status), h("div.aside", {}, timestamp(schema.created_at))),
    h("p.reason", {}, schema.reason),
    difference(changes),
    h("details", {}, h("summary", {}, counted(schema.columns.length, "columns")), columns(schema)));
}
