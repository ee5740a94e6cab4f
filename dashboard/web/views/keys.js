// One key looked up by name, the hottest and the biggest keys, and the slow log.

import { call, reasonOf } from "../api.js";
import { h } from "../dom.js";
import { biggestFeed, hottestFeed, slowLogFeed } from "../feeds.js";
import { ago, bytes, count, duration, micros, moment, rate, short } from "../format.js";
import { table } from "../parts/table.js";
import { card, empty, failure, form, groupName, input, keyLink, meter, muted } from "../parts/widgets.js";
import { redraw } from "../state.js";

const HOTTEST_SHOWN = 10;

let name = "";
let db = "0";
/** @type {{key?: Api["Key"], error?: string}} */
let found = {};

/** @type {Column<Api["Key"]>[]} */
const PLACE_COLUMNS = [
  ["Key", (key) => keyLink(key.name, key.db), "fills"],
  ["Type", (key) => key.value?.type ?? muted("absent")],
  ["Group", (key) => groupName(key.group)],
];

/** @type {View} */
export const keys = {
  title: "Keys",
  feeds: [hottestFeed, biggestFeed, slowLogFeed],
  enter(query) {
    if (!query.has("name")) return;
    [name, db] = [query.get("name") ?? "", query.get("db") ?? "0"];
    void lookUp();
  },
  draw: () => [lookUpCard(), h("div.columns", {}, hottest(), biggest()), slowLog()],
};

async function lookUp() {
  const query = new URLSearchParams({ name, db });
  // An answer that comes after the next question fills an object that is no longer shown.
  const asked = { ...found };
  found = asked;
  history.replaceState(null, "", `#keys?${query}`);
  try {
    Object.assign(asked, { key: await call("GET", `/key?${query}`), error: "" });
  } catch (error) {
    Object.assign(asked, { key: undefined, error: reasonOf(error) });
  }
  redraw();
}

function lookUpCard() {
  const fields = [
    input(name, (typed) => (name = typed), { class: "grows", "aria-label": "Key", placeholder: "user:{42}:cart" }),
    h(
      "label.row",
      {},
      muted("Database"),
      input(db, (typed) => (db = typed), { type: "number", min: 0, required: true }),
    ),
    h("button.primary", {}, "Look up"),
  ];
  const hint = muted("Write any byte as \\xNN");
  return card(
    "Look up a key",
    hint,
    form("form.row.padded", lookUp, fields),
    failure(found.error),
    h("div", { role: "status" }, found.key && facts(found.key)),
  );
}

/** @param {Api["Key"]} key */
function facts({ name, slot, group, value }) {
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
    fact("Slot", h("a", { href: `#slots?select=${slot}` }, slot)),
    fact("Group", groupName(group)),
    fact("Type", value?.type ?? "No such key"),
    held,
  );
}

/** @param {{answer: {silent_groups: number[]} | null, error: string}} feed */
function gaps({ answer, error }) {
  const silent = answer?.silent_groups ?? [];
  return failure(
    error || (silent.length > 0 ? `Without group ${silent.join(", ")}: its primary does not answer.` : ""),
  );
}

function hottest() {
  const rows = hottestFeed.answer?.keys.slice(0, HOTTEST_SHOWN) ?? [];
  /** @type {Column<Api["Key"]>} */
  const load = [
    "Requests",
    (key) => meter(key.requests_per_second / rows[0].requests_per_second, rate(key.requests_per_second)),
  ];
  const list = rows.length > 0 ? table([...PLACE_COLUMNS, load], rows) : empty("No key is in demand.");
  return card("Hottest keys", muted("From sampled requests"), gaps(hottestFeed), list);
}

function biggest() {
  const { keys: rows = [], examined = 0, total = 0 } = biggestFeed.answer ?? {};
  const memoryOf = (/** @type {Api["Key"]} */ key) => key.value?.memory ?? 0;
  /** @type {Column<Api["Key"]>} */
  const size = ["Memory", (key) => meter(memoryOf(key) / memoryOf(rows[0]), bytes(memoryOf(key)))];
  const reach =
    examined < total ? `Among ${short(examined)} of ${short(total)} keys so far` : `Among all ${short(total)} keys`;
  const list =
    rows.length > 0 ? table([...PLACE_COLUMNS, size], rows) : empty(biggestFeed.answer ? "No keys." : "Searching…");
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
    rows.length > 0 ? table(columns, rows) : empty("No command has taken longer than slowlog-log-slower-than.");
  return card("Slow log", muted("Of all groups"), gaps(slowLogFeed), list);
}
