// A definition as the way that its records take: source, plugins, table.

import { h } from "./dom.js";
import { count, counted, duration } from "./format.js";

/** @import { Content, Dataset, Definition, Metrics } from "./types.js" */

/**
 * Whether the dataset stands for one table in each folder. It may have no members yet.
 * @param {Dataset} dataset
 */
export function isTemplate({ members, definition }) {
  return members.length > 0 || String(definition.source.files).includes("{table}");
}

/** @param {Definition} definition */
function sourceOf({ source }) {
  if (source.kafka) return { kind: "Kafka", name: source.kafka.topic ?? "" };
  if (source.delta) return { kind: "Delta table", name: source.delta };
  if (source.sql) return { kind: "SQL", name: source.sql };
  return { kind: "Files", name: source.files ?? "" };
}

/** @param {string} use */
function shortName(use) {
  return use.replace(/^builtin:|^.*\//, "");
}

/** @param {Definition} definition */
export function flowLine(definition) {
  const source = sourceOf(definition);
  const arrow = h("span.arrow", {}, "→");
  return h("div.flow-line", {},
    h("code", { title: `${source.kind}: ${source.name}` }, source.name),
    arrow,
    definition.plugins?.map(({ use }) => [h("span.chip", { title: use }, shortName(use)), arrow]),
    h("code", { title: definition.table.path }, definition.table.path));
}

/**
 * @param {string} kind
 * @param {string} name
 * @param {Content} note
 * @param {string} [style]
 */
function stage(kind, name, note, style) {
  return h("li", { class: style }, h("div.stage", {},
    h("span.kind", {}, kind), h("span.name", { title: name }, name), h("span.note", {}, note)));
}

/**
 * @param {Definition} definition
 * @param {Metrics | null} metrics
 */
export function flowDiagram(definition, metrics) {
  const { plugins, derive, expect, table } = definition;
  const source = sourceOf(definition);
  const derived = Object.keys(derive ?? {});
  const rules = expect?.map((rule) => rule.name) ?? [];
  const version = metrics?.table_version;
  return h("ol.flow", { "aria-label": "From source to table" },
    stage([source.kind, definition.source.envelope].filter((part) => part && part !== "none").join(" · "),
      source.name, metrics && `${count(metrics.records.read)} read`),
    plugins?.map(({ use }, index) => {
      const timed = metrics?.plugins[index];
      const note = timed?.records ? `${duration(timed.seconds / timed.records)} a record` : null;
      return stage("Plugin", use, note, "plugin");
    }),
    derived.length > 0 && stage("Derive", derived.join(", "), counted(derived.length, "columns")),
    rules.length > 0 && stage("Expect", rules.join(", "), counted(rules.length, "rules")),
    stage(`Table · ${table.mode ?? "append"}`, table.path,
      metrics && `${count(metrics.records.written)} written${version == null ? "" : ` · version ${version}`}`));
}
