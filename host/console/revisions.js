// The tab of a definition's revisions, and rolling back to one.

import { actionButton } from "./actions.js";
import { getWhenChanged, url } from "./api.js";
import { h } from "./dom.js";
import { counted } from "./format.js";
import { card, code, diff, timestamp } from "./widgets.js";

/** @import { Revision, TabContext, View } from "./types.js" */

/**
 * @param {TabContext} context
 * @returns {Promise<View>}
 */
export async function revisionsTab({ dataset, admin }) {
  /** @type {{ revisions: Revision[] }} */
  const { revisions } = await getWhenChanged(url`datasets/${dataset.name}/revisions`, dataset.revision);
  return () => card("Revisions", counted(revisions.length, "revisions"), revisions.map((each) =>
    h("article.entry", { key: each.revision },
      h("header", {},
        h("h3", {}, `Revision ${each.revision}`),
        h("span.muted", {}, timestamp(each.created_at), ` by ${each.actor}`),
        h("div.aside", {}, each === revisions[0]
          ? h("span.badge.good", {}, "current")
          : rollBackButton(dataset.name, each, admin))),
      each.difference ? diff(each.difference) : h("p.muted", {}, "The same as the revision before."),
      h("details", {}, h("summary", {}, "Definition"), definition(each)))));
}

/** @param {Revision} revision */
function definition(revision) {
  return code(JSON.stringify(revision.definition, null, 2));
}

/**
 * @param {string} name
 * @param {Revision} target
 * @param {boolean} admin
 */
function rollBackButton(name, target, admin) {
  const { revision } = target;
  return actionButton(admin, {
    label: "Roll back",
    path: url`datasets/${name}/rollback`,
    body: { revision },
    done: `Rolled ${name} back to revision ${revision}`,
    failed: `${name} was not rolled back`,
    confirm: {
      title: `Roll ${name} back to revision ${revision}?`,
      body: [
        h("p", {}, "This definition becomes a new revision. Rows that are already in the table stay as they are."),
        definition(target),
      ],
    },
  });
}
