import assert from "node:assert/strict";
import { test } from "node:test";
import { run } from "alluvium/testing";
import plugin from "./plugin.ts";

test("names are upper-cased, and null stays null", () => {
  const output = run(plugin, { types: { name: "string" }, rows: [{ name: "ada" }, { name: null }] });
  assert.deepEqual(output.rows, [{ name: "ADA" }, { name: null }]);
});
