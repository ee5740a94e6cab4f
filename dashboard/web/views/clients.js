// Who causes the load: the clients of all proxies, and the rate limits that hold their users back.

import { call } from "../api.js";
import { h } from "../dom.js";
import { Feed, get, rateLimitsFeed } from "../feeds.js";
import { bytes, count, rate, whole } from "../format.js";
import { ask } from "../parts/dialog.js";
import { sectionedTable, table, tableRows } from "../parts/table.js";
import { action, card, choice, failure, input, mark, meter, muted, noRows } from "../parts/widgets.js";

/** @type {[Api["Grouping"], string][]} */
const GROUPINGS = [
  ["connection", "Connection"],
  ["name", "Name"],
  ["user", "User"],
  ["library", "Library"],
  ["address", "Address"],
];
/** @type {[Api["Ranking"], string][]} */
const RANKINGS = [
  ["requests", "Requests"],
  ["bytes", "Bytes"],
  ["errors", "Errors"],
  ["buffered", "Buffered"],
];

/** @type {{by: Api["Grouping"], sort: Api["Ranking"], filter: string}} */
const query = { by: "connection", sort: "requests", filter: "" };
/** @type {Feed<Api["ClientList"]>} */
const clientsFeed = new Feed(2000, () => get(`/clients?${new URLSearchParams(query)}`));

/** @param {Partial<typeof query>} change */
function refine(change) {
  Object.assign(query, change);
  void clientsFeed.refresh();
}

/** @type {View} */
export const clients = {
  title: "Clients",
  feeds: [clientsFeed, rateLimitsFeed],
  enter(address) {
    query.sort = RANKINGS.find(([name]) => name === address.get("sort"))?.[0] ?? query.sort;
  },
  draw: () => [clientsCard(), rateLimitsCard()],
};

/** @param {string | null} field `null` where a row's connections differ */
const text = (field) => (field ? h("code.key", { title: field }, field) : muted(field === null ? "several" : "–"));

function clientsCard() {
  const { answer, error } = clientsFeed;
  const rows = answer?.clients ?? [];
  const most = Math.max(...rows.map((row) => row.per_second.requests));
  /** @type {Column<Api["Clients"]>[]} */
  const columns = [
    ["Name", (row) => text(row.name), "fills"],
    ["User", (row) => text(row.user), "bounded"],
    ["Library", (row) => text(row.library), "bounded"],
    ["Address", (row) => text(row.addr ?? row.host)],
    ["Open", (row) => whole(row.connections), "number"],
    [
      "Requests",
      ({ per_second: it, slowed }) => meter(it.requests / most, [rate(it.requests), slowed > 0 && muted(" limited")]),
    ],
    ["Errors", (row) => rate(row.per_second.errors), "number"],
    ["In", (row) => `${bytes(Math.round(row.per_second.input_bytes))}/s`, "number"],
    ["Out", (row) => `${bytes(Math.round(row.per_second.output_bytes))}/s`, "number"],
    ["Buffered", (row) => bytes(row.buffered_bytes), "number"],
    [
      "",
      (row) =>
        row.id !== null &&
        action("Disconnect…", () => disconnect(row), { kind: "quiet", name: `Disconnect ${row.name || row.addr}` }),
      "number",
    ],
  ];
  const props = { type: "search", placeholder: "Name, user or address", "aria-label": "Filter clients" };
  const tools = [
    h(
      "div.row",
      {},
      muted("By"),
      choice("Group by", GROUPINGS, query.by, (by) => refine({ by })),
    ),
    h(
      "div.row",
      {},
      muted("Most"),
      choice("Sort by", RANKINGS, query.sort, (sort) => refine({ sort })),
    ),
    input(query.filter, (filter) => refine({ filter }), props),
  ];
  const body = h(
    "tbody",
    {},
    tableRows(columns, rows, (row) => String(row.id)),
  );
  const missing = answer?.silent_proxies.map(({ addr, reason }) => `Without the proxy ${addr}: ${reason}.`) ?? [];
  return card(
    "Clients",
    tools,
    failure(error || missing.join(" ")),
    rows.length > 0 ? sectionedTable(columns, [body]) : noRows(clientsFeed, "No client to show."),
    answer &&
      rows.length > 0 &&
      h("p.note", {}, `${count(answer.connections, "connection")} in all. Rates are of the last few seconds.`),
  );
}

/** @param {Api["Clients"]} client */
function disconnect({ id, name, user, addr, proxy }) {
  const who = `It is user ${user}, at ${addr}, through the proxy ${proxy}.`;
  ask({
    title: `Disconnect ${name || addr}?`,
    body: () => h("p", {}, `${who} Requests that it has sent may still run, and most clients connect again at once.`),
    verb: "Disconnect",
    destructive: true,
    act: () => call("DELETE", `/clients/${id}`).then(() => void clientsFeed.refresh()),
  });
}

function rateLimitsCard() {
  /** @type {Column<Api["RateLimit"]>[]} */
  const columns = [
    ["User", (row) => text(row.user), "fills"],
    [
      "Limit",
      ({ requests_per_second: limit }) =>
        limit ? mark("notice", `${whole(limit)} requests/s at each proxy`) : muted("None"),
    ],
    ["", (row) => action("Set a limit…", () => setLimit(row), { kind: "quiet", name: `Limit ${row.user}` }), "number"],
  ];
  const { answer, error } = rateLimitsFeed;
  const hint = muted("A limit slows a user's clients, and gives them no errors");
  return card("Rate limits", hint, failure(error), answer && h("div.limited", {}, table(columns, answer.users)));
}

/** @param {Api["RateLimit"]} limit */
function setLimit({ user, requests_per_second }) {
  let typed = String(requests_per_second ?? "");
  const props = { type: "number", min: 0, max: 1e9, placeholder: "None" };
  ask({
    title: `The rate limit of user ${user}`,
    body: () => [
      h("p", {}, "Each proxy takes so many from all of this user's clients together. Leave it empty for no limit."),
      h(
        "label.field",
        {},
        "Requests a second",
        input(typed, (it) => (typed = it), props),
      ),
    ],
    verb: "Set the limit",
    act: () =>
      call("PATCH", "/rate-limits", { body: { user, requests_per_second: Number(typed) } }).then(() =>
        rateLimitsFeed.refresh(),
      ),
  });
}
