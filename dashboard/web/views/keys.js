// One key looked up by name, the tree of prefixes, the hottest and the biggest keys, and the slow log.

import { Inquiry, call } from "../api.js";
import { h } from "../dom.js";
import { biggestFeed, hottestFeed, prefixesFeed, slowLogFeed } from "../feeds.js";
import { ago, bytes, count, duration, micros, moment, rate, short } from "../format.js";
import { prefixesCard } from "../parts/prefixes.js";
import { table } from "../parts/table.js";
import { card, failure, form, gaps, groupName, input, keyLink, meter, muted, noRows } from "../parts/widgets.js";
import { state } from "../state.js";

/** A longer look-up is left out of the page's address. */
const LONGEST_QUERY = 2000;
const HOTTEST_SHOWN = 10;

let name = "";
let db = "0";
/** @type {Inquiry<Api["Key"]>} */
const found = new Inquiry();

/** @type {Column<Api["Key"]>[]} */
const PLACE_COLUMNS = [
  ["Key", (key) => keyLink(key), "fills"],
  ["Type", (key) => key.value?.type ?? muted("absent")],
  ["DB", (key) => key.db, "number"],
  ["Slot", (key) => h("a", { href: `#slots?select=${key.slot}` }, key.slot), "number"],
  ["Group", (key) => groupName(key.group)],
];

/** @type {View} */
export const keys = {
  title: "Keys",
  feeds: [prefixesFeed, hottestFeed, biggestFeed, slowLogFeed],
  enter(query) {
    const id = query.get("id");
    [name, db] = [query.get("name") ?? "", query.get("db") ?? "0"];
    if (id !== null) lookUp({ id });
    else if (query.has("name")) lookUp({ name });
    else found.clear();
  },
  draw: () => [lookUpCard(), prefixesCard(), h("div.columns", {}, hottest(), biggest()), slowLog()],
};

/** @param {{name: string} | {id: string}} which */
function lookUp(which) {
  const query = String(new URLSearchParams({ ...which, db }));
  history.replaceState(null, "", query.length > LONGEST_QUERY ? "#keys" : `#keys?${query}`);
  void found.follow(call("POST", "/key", { body: { ...which, db: Number(db) } }));
}

/** What is shown is always the answer to what the fields hold. */
function edit(/** @type {string} */ typedName, /** @type {string} */ typedDb) {
  [name, db] = [typedName, typedDb];
  found.clear();
}

function lookUpCard() {
  const fields = [
    input(name, (typed) => edit(typed, db), { class: "grows", "aria-label": "Key", placeholder: "user:{42}:cart" }),
    h(
      "label.row",
      {},
      muted("Database"),
      input(db, (typed) => edit(name, typed), { type: "number", min: 0, required: true }),
    ),
    h("button.primary", {}, "Look up"),
  ];
  const hint = muted("Write any byte as \\xNN");
  return card(
    "Look up a key",
    hint,
    form("form.row.padded", () => lookUp({ name }), fields),
    failure(found.error),
    h("div", { role: "status" }, found.answer && facts(found.answer)),
  );
}

/** @param {Api["Key"]} key */
function facts({ name, db, slot, group, value }) {
  /** @type {(term: string, detail: import("../dom.js").Content) => import("../dom.js").Tag} */
  const fact = (term, detail) => h("div", {}, h("dt", {}, term), h("dd", {}, detail));
  const held = value && [
    fact("Length", count(value.length, value.type === "string" ? "byte" : "element")),
    fact("Memory", bytes(value.memory)),
    fact("Expires", value.ttl_ms === null ? "Never" : `In ${duration(value.ttl_ms / 1000)}`),
  ];
  return h(
    "dl.facts",
    {},
    fact("Key", h("code", {}, name || '""')),
    fact("Database", db),
    fact("Slot", h("a", { href: `#slots?select=${slot}` }, slot)),
    fact("Group", groupName(group)),
    fact("Type", value?.type ?? "No such key"),
    held,
  );
}

function hottest() {
  const rows = hottestFeed.answer?.keys.slice(0, HOTTEST_SHOWN) ?? [];
  /** @type {Column<Api["Key"]>} */
  const load = [
    "Requests",
    (key) => meter(key.requests_per_second / rows[0].requests_per_second, rate(key.requests_per_second)),
  ];
  const list = rows.length > 0 ? table([...PLACE_COLUMNS, load], rows) : noRows(hottestFeed, "No key is in demand.");
  return card("Hottest keys", muted("From sampled requests"), gaps(hottestFeed), list);
}

function biggest() {
  const { keys: rows = [], examined = 0, total = 0 } = biggestFeed.answer ?? {};
  const memoryOf = (/** @type {Api["Key"]} */ key) => key.value?.memory ?? 0;
  /** @type {Column<Api["Key"]>} */
  const size = ["Memory", (key) => meter(memoryOf(key) / memoryOf(rows[0]), bytes(memoryOf(key)))];
  const reach =
    examined < total ? `Among ${short(examined)} of ${short(total)} keys so far` : `Among all ${short(total)} keys`;
  const list = rows.length > 0 ? table([...PLACE_COLUMNS, size], rows) : noRows(biggestFeed, "No keys.");
  return card("Biggest keys", total > 0 && muted(reach), gaps(biggestFeed), list);
}

function slowLog() {
  /** @type {Column<Api["SlowEntry"]>[]} */
  const columns = [
    ["When", (entry) => h("time", { title: moment(entry.unix_ms) }, ago(entry.unix_ms))],
    ["Took", (entry) => h("strong", {}, micros(entry.micros)), "number"],
    ["Command", (entry) => h("code.key", { title: entry.arguments.join(" ") }, entry.arguments.join(" ")), "fills"],
    ["Group", (entry) => groupName(entry.group)],
    ["Client", (entry) => h("code", {}, entry.client)],
  ];
  const rows = slowLogFeed.answer?.entries ?? [];
  const list =
    rows.length > 0
      ? table(columns, rows)
      : noRows(slowLogFeed, "No command has taken longer than slowlog-log-slower-than.");
  const scope = state.session?.read_only ? "Of all groups. A reader sees ? for each value" : "Of all groups";
  return card("Slow log", muted(scope), gaps(slowLogFeed), list);
}
