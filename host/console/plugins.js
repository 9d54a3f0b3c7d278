// The page of registered plugins.

import { base, get } from "./api.js";
import { h } from "./dom.js";
import { bytes } from "./format.js";
import { href } from "./route.js";
import { empty, heading, table, timestamp } from "./widgets.js";

/** @import { Plugin, View } from "./types.js" */

const FIRST_PLUGIN = `alluvium plugin build price -o price.wasm
alluvium plugin push price.wasm price@1 --server ${base}`;

/** @returns {Promise<View>} */
export async function pluginsPage() {
  /** @type {{ plugins: Plugin[] }} */
  const { plugins } = await get("plugins");
  return () => [
    heading("Plugins", h("span.muted", {},
      "A definition names one as ", h("code", {}, "use: NAME@VERSION"),
      ", and a ready-made one as ", h("code", {}, "use: builtin:mask"), ".")),
    h("div.card", {}, plugins.length === 0
      ? empty("No plugins registered", "Build one, and push it. A token goes in ALLUVIUM_TOKEN.", FIRST_PLUGIN)
      : table("Plugins", ["Plugin", "Version", "Used by", "SHA-256", "#Size", "Pushed"], plugins.map(pluginView))),
  ];
}

/** @param {Plugin} plugin */
function pluginView({ name, version, sha256, bytes: size, created_at, actor, used_by }) {
  return h("tr", { key: `${name}@${version}` },
    h("td.tight.name", {}, name),
    h("td.tight", {}, version),
    h("td.wide", {}, used_by.length === 0
      ? h("span.muted", {}, "unused")
      : used_by.map((dataset, index) => [index > 0 && ", ", h("a", { href: href(["datasets", dataset]) }, dataset)])),
    h("td", {}, h("code.digest", { title: sha256 }, sha256)),
    h("td.number", {}, bytes(size)),
    h("td.tight.muted", {}, timestamp(created_at), ` by ${actor}`));
}
