// The frame around the pages, and the polling that keeps them live.

import { noticeView } from "./actions.js";
import { get, orError, Unreachable } from "./api.js";
import { auditPage } from "./audit.js";
import { datasetPage } from "./dataset.js";
import { h, patch } from "./dom.js";
import { clock } from "./format.js";
import { overviewPage } from "./overview.js";
import { pluginsPage } from "./plugins.js";
import { currentRoute, href } from "./route.js";
import { dot, heading, problem } from "./widgets.js";

/** @import { Context, Dataset, Route, Server, View } from "./types.js" */

const POLL_MS = 2000;

const root = document.body.appendChild(document.createElement("div"));
root.className = "app";

/** @type {{ server: Server, datasets: Dataset[], route: Route, view: View, at: number } | null} */
let shown = null;
/** @type {Error | null} */
let fault = null;
let navigating = true;
let latestPoll = 0;
let timer = 0;

/**
 * @param {Context} context
 * @returns {Promise<View>}
 */
async function loadPage(context) {
  const [section = "datasets", name] = context.route.path;
  if (section === "datasets") return name ? datasetPage(context) : overviewPage(context);
  if (section === "plugins") return pluginsPage();
  if (section === "audit") return auditPage(context);
  return () => heading("No such page", h("a", { href: "#/" }, "See all datasets"));
}

/** @param {Route} route */
async function load(route) {
  /** @type {[Server, { datasets: Dataset[] }]} */
  const [server, { datasets }] = await Promise.all([get(""), get("datasets")]);
  const page = await orError(loadPage({ route, datasets, admin: server.caller.role === "admin" }));
  const view = page instanceof Error ? () => problem("This page could not be read", page.message) : page;
  return { server, datasets, route, view, at: Date.now() };
}

async function poll() {
  clearTimeout(timer);
  const turn = ++latestPoll;
  const result = await load(currentRoute()).catch((/** @type {Error} */ error) => error);
  // A slow answer must not replace that of a page opened since.
  if (turn !== latestPoll) return;
  if (!document.hidden) timer = setTimeout(poll, POLL_MS);
  const previous = shown;
  fault = result instanceof Error ? result : null;
  if (!(result instanceof Error)) shown = result;
  navigating = false;
  draw();
  if (previous && shown && pageKey(previous.route) !== pageKey(shown.route)) {
    scrollTo(0, 0);
    focusHeading();
  }
}

/**
 * The same for every tab of a page.
 * @param {Route} route
 */
function pageKey({ path, query }) {
  return href(path.slice(0, 2), { member: query.get("member") });
}

function focusHeading() {
  root.querySelector("h1")?.focus({ preventScroll: true });
}

function draw() {
  patch(root, [
    h("button.skip", { type: "button", onclick: focusHeading }, "Skip to the page"),
    sidebar(),
    h("main", { "aria-busy": navigating && "true" },
      fault && faultView(fault),
      shown && h("div.stack", { key: pageKey(shown.route), class: fault && "stale" }, shown.view())),
    noticeView(),
  ]);
  document.title = [root.querySelector("h1")?.textContent, "Alluvium"].filter(Boolean).join(" · ");
}

/** @param {Error} error */
function faultView(error) {
  const title = error instanceof Unreachable ? "Connection lost" : "The server refused";
  const age = shown ? ` This page is as of ${clock(shown.at)}.` : "";
  return h("div.fault", {}, problem(title, `${error.message}\nTrying again.${age}`));
}

function sidebar() {
  const [section = "datasets", name] = shown?.route.path ?? [];
  const link = (/** @type {string} */ id, /** @type {string} */ label) =>
    h("a", { href: href([id]), "aria-current": id === section && !name && "page" }, label);
  return h("header.sidebar", {},
    h("a.brand", { href: "#/" }, h("img", { src: "console/icon.svg", alt: "" }), "Alluvium"),
    h("nav.sections", { "aria-label": "Sections" },
      link("datasets", "Datasets"), link("plugins", "Plugins"), link("audit", "Audit trail")),
    h("nav.datasets", { "aria-label": "Datasets" }, shown?.datasets.map((dataset) => h("a", {
      key: dataset.name,
      href: href(["datasets", dataset.name]),
      "aria-current": section === "datasets" && dataset.name === name && "page",
    }, dot(dataset.state), h("span.clip", {}, dataset.name),
    dataset.state !== "running" && h("span.state", {}, dataset.state)))),
    shown && h("div.session", {},
      h("div", {}, identity(shown.server.caller)),
      h("div", {}, `Version ${shown.server.version} · `, h("a", { href: "openapi.json" }, "OpenAPI"))));
}

/** @param {Server["caller"]} caller */
function identity({ name, role }) {
  if (role === "reader") return `${name} · read only`;
  return name === role ? name : `${name} · ${role}`;
}

addEventListener("hashchange", () => {
  navigating = true;
  draw();
  poll();
});
addEventListener("console:redraw", draw);
addEventListener("console:refresh", poll);
document.addEventListener("visibilitychange", () => document.hidden || poll());
draw();
poll();
