// The servers' settings: each one's value, where that comes from, and which servers differ.

import { call } from "../api.js";
import { h } from "../dom.js";
import { settingsFeed } from "../feeds.js";
import { bytes, count } from "../format.js";
import { ask } from "../parts/dialog.js";
import { sectionedTable, tableRows } from "../parts/table.js";
import { action, card, choice, failure, input, mark, muted, noRows } from "../parts/widgets.js";

/** @type {[string, string][]} */
const SCOPES = [
  ["changed", "Changed"],
  ["all", "All"],
];
const SOURCES = { default: "the default", server: "the server's own", cluster: "the cluster's" };

let scope = "changed";
let filter = "";

/** @type {Column<Api["Setting"]>[]} */
const COLUMNS = [
  [
    "Setting",
    ({ name, summary }) => [
      h("code", {}, name),
      h(
        "div.muted",
        {},
        summary.split("`").map((part, at) => (at % 2 ? h("code", {}, part) : part)),
      ),
    ],
    "wraps",
  ],
  ["Value", values, "wraps"],
  ["", warnings],
  [
    "",
    (it) => it.cluster !== null && action("Unset…", () => unset(it), { kind: "quiet", name: `Unset ${it.name}` }),
    "number",
  ],
];

/** @type {View} */
export const settings = {
  title: "Settings",
  feeds: [settingsFeed],
  draw() {
    const { answer, error } = settingsFeed;
    const isChanged = (/** @type {Api["Setting"]} */ it) =>
      it.cluster !== null || it.values.some(({ source }) => source !== "default");
    const wanted = filter.trim().toLowerCase();
    const rows =
      answer?.settings.filter((it) => (wanted ? it.name.includes(wanted) : scope === "all" || isChanged(it))) ?? [];
    const tools = [
      input(filter, (typed) => (filter = typed), {
        type: "search",
        placeholder: "Name",
        "aria-label": "Filter settings",
      }),
      choice("Show", SCOPES, scope, (chosen) => (scope = chosen)),
    ];
    const silent = answer?.silent_servers ?? [];
    const body = h(
      "tbody",
      {},
      tableRows(COLUMNS, rows, (it) => it.name),
    );
    return card(
      "Settings",
      tools,
      failure(error || (silent.length > 0 ? `Unknown at ${silent.join(", ")}, for want of an answer.` : "")),
      rows.length > 0 ? sectionedTable(COLUMNS, [body]) : noRows(settingsFeed, "No setting to show."),
      h("p.note", {}, "CONFIG SET through a proxy sets the cluster's value, which wins over each server's own."),
    );
  },
};

/**
 * @param {string} name
 * @param {string} value
 */
function quoted(name, value) {
  const isSize =
    /^maxmemory(-clients)?$|-(min-size|backlog-size|bytes|buffer-limit|bulk-len)$/.test(name) && Number(value) >= 1024;
  return h("code", { title: isSize && value }, isSize ? bytes(Number(value)) : value || '""');
}
/** @param {Api["SettingValue"]} value */
function holders({ servers, server_count }) {
  const more = server_count - servers.length;
  return servers.join(", ") + (more > 0 ? ` and ${more} more` : "");
}

/** @param {Api["Setting"]} setting */
function values({ name, values, own_values, cluster, differs }) {
  const lines = values.map((it) => {
    const where = differs ? holders(it) : count(it.server_count, "server");
    return h("div", {}, quoted(name, it.value), muted(` ${SOURCES[it.source]}, at ${where}`));
  });
  const isUnconfirmed = cluster !== null && !values.some(({ source }) => source === "cluster");
  const overridden = own_values.filter(
    ({ source, value }) => source === "server" && !values.some((it) => it.value === value),
  );
  return [
    lines,
    isUnconfirmed && h("div", {}, quoted(name, cluster), muted(" the cluster's, in effect at no server that answers")),
    overridden.map((it) =>
      h("div", {}, h("s", {}, quoted(name, it.value)), muted(` ${SOURCES.server}, at ${holders(it)}`)),
    ),
  ];
}

/** @param {Api["Setting"]} setting */
function warnings({ differs, overrides }) {
  return h(
    "div.row",
    {},
    differs && mark("warning", "Servers differ"),
    overrides && mark("notice", "Overrides a server's own"),
  );
}

/** @param {Api["Setting"]} setting */
function unset({ name, own_values }) {
  const after = own_values.map((it) =>
    h("li", {}, quoted(name, it.value), muted(` ${SOURCES[it.source]}, at ${holders(it)}`)),
  );
  ask({
    title: `Unset the cluster's ${name}?`,
    body: () => [h("p", {}, "Each server goes back to its own value at once."), h("ul", {}, after)],
    verb: "Unset",
    destructive: true,
    act: () => call("DELETE", `/settings/${encodeURIComponent(name)}`).then(() => settingsFeed.refresh()),
  });
}
