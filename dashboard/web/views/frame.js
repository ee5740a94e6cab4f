// What surrounds every view: the tabs, the cluster's state, and word of a lost connection.

import { h } from "../dom.js";
import { clock } from "../format.js";
import { healthMark } from "../parts/health.js";
import { icon } from "../parts/icons.js";
import { state } from "../state.js";
import { signOut } from "./sign-in.js";

const THEME_ITEM = "kiloslot-theme";
const root = document.documentElement;
root.dataset.theme = localStorage.getItem(THEME_ITEM) ?? "";

function switchTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const next = (root.dataset.theme || system) === "dark" ? "light" : "dark";
  root.dataset.theme = next === system ? "" : next;
  localStorage.setItem(THEME_ITEM, root.dataset.theme);
}

/**
 * @param {View[]} views
 * @param {View} shown
 * @param {import("../dom.js").Content} content
 */
export function frame(views, shown, content) {
  const { status, session, lost } = state;
  const tab = (/** @type {View} */ { title }) =>
    h("a", { href: `#${title.toLowerCase()}`, "aria-current": title === shown.title ? "page" : null }, title);
  const tools = [
    session?.read_only && h("span.pill", {}, icon("lock"), "Read-only"),
    status && !lost && h("a.pill", { href: "#overview" }, healthMark(status)),
    session?.signed_in && h("button.quiet", { onclick: signOut }, "Sign out"),
    h("button.quiet", { onclick: switchTheme, "aria-label": "Switch between light and dark" }, icon("theme")),
  ];
  const bar = h(
    "div",
    {},
    h("span.brand", {}, h("img", { src: "icon.svg", alt: "" }), "Kiloslot", h("span.muted", {}, status?.cluster)),
    h("nav", {}, views.map(tab)),
    h("div.row", {}, tools),
  );
  return [
    h("header.masthead", {}, bar, lost && lostConnection()),
    h("main.stack", { key: shown.title, class: lost && "stale" }, h("h1.unseen", {}, shown.title), content),
  ];
}

function lostConnection() {
  const age = state.status ? ` This is the cluster as it was at ${clock(state.heardAt)}.` : "";
  const text = ` ${state.lost}${age} Trying again every second.`;
  return h("p.lost", { role: "alert" }, icon("critical"), h("span", {}, h("strong", {}, "Connection lost."), text));
}
