// node build.js OUTPUT: bundles the plugin in the working folder, and makes a component of it.

import { appendFileSync, existsSync, readFileSync, writeFileSync } from "node:fs";
import { SourceMap } from "node:module";
import { basename, join, relative, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { bundle, fail, packages, scratchFolder, sdk } from "./toolchain.js";

const HOST = "alluvium:plugin/host@1.0.0";

const source = ["plugin.ts", "plugin.js"].find((file) => existsSync(file));
if (source === undefined) fail(`There is no plugin.ts or plugin.js in ${process.cwd()}.`);
const name = process.env.ALLUVIUM_PLUGIN_NAME ?? basename(process.cwd());
const scratch = scratchFolder();
// src/failure.ts knows stack frames by this name.
const bundled = join(scratch, "alluvium-bundle.js");

await bundle({
  stdin: {
    resolveDir: process.cwd(),
    contents: `
      import * as host from "${HOST}";
      import { createTransform } from ${JSON.stringify(join(sdk, "src/component.ts"))};
      import plugin from "./${source}";
      export const transform = createTransform(plugin, ${JSON.stringify(name)}, host);`,
  },
  external: [HOST],
  platform: "browser",
  outfile: bundled,
  sourcemap: "external",
});
appendFileSync(bundled, `\nglobalThis.alluviumSourceLines = ${JSON.stringify(sourceLines())};\n`);

const componentizer = join(packages, "@bytecodealliance/componentize-js/src/componentize.js");
const { componentize } = await import(pathToFileURL(componentizer).href);
try {
  const { component } = await componentize({
    sourcePath: bundled,
    witPath: resolve(sdk, "../../wit"),
    worldName: "plugin",
    disableFeatures: ["http", "fetch-event"],
  });
  writeFileSync(process.argv[2], component);
} catch (error) {
  fail(`${source} could not be made a component. Its top level runs during the build.\n${error}`);
}

/** For each line of the bundle, where the author wrote it, or 0. */
function sourceLines() {
  const map = new SourceMap(JSON.parse(readFileSync(`${bundled}.map`, "utf8")));
  return readFileSync(bundled, "utf8").split("\n").map((text, line) => {
    const entry = map.findEntry(line, text.length);
    if (!("originalSource" in entry)) return 0;
    const file = resolve(scratch, entry.originalSource);
    const isOurs = file.startsWith(join(sdk, "src")) || file.startsWith(packages) || file.endsWith("<stdin>");
    return isOurs ? 0 : `${relative(".", file)}:${entry.originalLine + 1}`;
  });
}
