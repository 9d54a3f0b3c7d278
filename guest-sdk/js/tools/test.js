// node test.js [FILE...]: bundles test files, so that TypeScript and `alluvium` load, and runs them.

import { spawnSync } from "node:child_process";
import { readdirSync } from "node:fs";
import { basename, join } from "node:path";
import { bundle, fail, scratchFolder } from "./toolchain.js";

const given = process.argv.slice(2);
const files = given.length > 0 ? given : readdirSync(".").filter((file) => /\.test\.[jt]s$/.test(file));
if (files.length === 0) fail(`There is no *.test.js or *.test.ts in ${process.cwd()}.`);

const outdir = scratchFolder();
const entryPoints = files.map((file, index) => ({ in: file, out: `${index}-${basename(file)}` }));
await bundle({
  entryPoints,
  outdir,
  outExtension: { ".js": ".mjs" },
  platform: "node",
  sourcemap: "inline",
  // For CommonJS dependencies that require node's own modules.
  banner: { js: 'const require = (await import("node:module")).createRequire(import.meta.url);' },
});
const bundles = entryPoints.map(({ out }) => join(outdir, `${out}.mjs`));
const options = ["--enable-source-maps", "--test", "--test-reporter=spec"];
process.exit(spawnSync(process.execPath, [...options, ...bundles], { stdio: "inherit" }).status ?? 1);
