// The tab of rejected records.

import { actionButton } from "./actions.js";
import { get, url } from "./api.js";
import { h } from "./dom.js";
import { count, counted, effects, outcome } from "./format.js";
import { positiveParameter, refresh, setQuery } from "./route.js";
import { button, card, code, empty, facts, timestamp } from "./widgets.js";

/** @import { Reject, Retried, TabContext, View } from "./types.js" */

const PAGE = 25;
const TYPING_MS = 300;

/**
 * The page on show. It holds still, or new rejects would push away the one being read.
 * @type {{ path: string, counter: number, total: number, rejects: Reject[] } | null}
 */
let held = null;
let typing = 0;

addEventListener("hashchange", () => {
  held = null;
  clearTimeout(typing);
});

function reload() {
  held = null;
  refresh();
}

/** @param {{ target: HTMLInputElement }} event */
function onSearch({ target }) {
  clearTimeout(typing);
  typing = setTimeout(() => setQuery({ search: target.value, offset: null }), TYPING_MS);
}

/**
 * @param {TabContext} context
 * @returns {Promise<View>}
 */
export async function rejectsTab(context) {
  const { route, table, metrics } = context;
  const search = route.query.get("search") ?? "";
  const offset = positiveParameter(route, "offset", 0);
  const path = url`datasets/${table.name}/rejects?limit=${PAGE}&offset=${offset}&search=${search}`;
  const counter = metrics?.records.rejected ?? 0;
  if (held?.path !== path || (held.total === 0 && !search && held.counter !== counter)) {
    /** @type {{ total: number, rejects: Reject[] }} */
    const page = await get(path);
    held = { ...page, path, counter };
  }
  const { total, rejects } = held;
  const newer = counter - held.counter;
  const tools = [
    newer > 0 && h("span", {}, `${count(newer)} more since this was loaded`),
    button("Refresh", reload),
    (total > 0 || search !== "") && retryButton(context),
    h("input", {
      type: "search", placeholder: "Search", "aria-label": "Search the rejects", value: search, oninput: onSearch,
    }),
  ];
  return () => card(counted(total, search ? "matching records" : "rejected records"), tools,
    rejects.map(rejectView),
    total === 0 && (search
      ? empty("Nothing matches", `No reject contains “${search}”.`)
      : empty("No rejects", "A record that cannot go into the table is kept here, with the reason.")),
    total > 0 && h("footer", {},
      h("span.muted", {},
        rejects.length > 0 ? `${count(offset + 1)}–${count(offset + rejects.length)} of ${count(total)}` : "No more"),
      button("Newer", () => setQuery({ offset: Math.max(0, Math.min(offset, total) - PAGE) }), offset > 0),
      button("Older", () => setQuery({ offset: offset + PAGE }), offset + PAGE < total)));
}

/** @param {TabContext} context */
function retryButton({ admin, dataset, table: { name }, routes }) {
  return actionButton(admin, {
    label: "Retry",
    path: url`datasets/${name}/rejects/retry`,
    done: (/** @type {Retried} */ retried) => {
      const counts = outcome(retried, routes ? "routed" : "written") + (effects(retried) && ` (${effects(retried)})`);
      return retried.problem === null
        ? { title: `Retried the rejects of ${name}: ${counts}` }
        : { title: `The retry of ${name} met a problem`, detail: `${counts}\n${retried.problem}` };
    },
    failed: `The rejects of ${name} were not retried`,
    after: () => {
      held = null;
    },
    confirm: {
      title: `Retry the rejects of ${name}?`,
      body: h("p", {}, `All of them go through revision ${dataset.revision}, whatever the search shows. `
        + "Those that pass are written and leave this list. The others stay, with their new reasons."),
    },
  });
}

/** @param {Reject} reject */
function rejectView({ id, position, stage, reason, payload, payload_base64, rejected_at, table_version }) {
  return h("details.reject", { key: id },
    h("summary", {},
      h("span.muted", {}, timestamp(rejected_at)),
      h("span.clip", {}, h("span.chip", {}, stage)),
      h("span.clip", {}, reason),
      h("code.clip.muted", {}, position)),
    h("div.body", {}, facts([
      ["Reason", h("p.reason", {}, reason)],
      ["Position", h("code", {}, position)],
      ["Table version", table_version],
      // Shown as it came: parsing it to indent it would round large numbers.
      payload === null && payload_base64 !== null
        ? ["Payload, in Base64", code(payload_base64)]
        : ["Payload", payload === null ? h("span.muted", {}, "Not kept, or withheld from you") : code(payload)],
    ])));
}
