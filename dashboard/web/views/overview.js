// Health, the last hour in charts, and which groups carry the load.

import { h } from "../dom.js";
import { historyFeed, hottestFeed, recentEventsFeed } from "../feeds.js";
import { bytes, duration, micros, percent, rate, short } from "../format.js";
import { bytesScale, chart, logScale, upTo } from "../parts/chart.js";
import { health } from "../parts/health.js";
import { movesCard } from "../parts/moves.js";
import { table } from "../parts/table.js";
import { card, choice, empty, failure, figure, groupName, keyLink, known, meter, muted } from "../parts/widgets.js";
import { eventList } from "./events.js";

const MINUTE_MS = 60_000;
const BUSIEST_SHOWN = 6;
/** @type {[number, string][]} */
const SPANS = [
  [5, "5 min"],
  [15, "15 min"],
  [60, "1 hour"],
];

/** @type {import("../parts/chart.js").Chart[]} */
const CHARTS = [
  { title: "Requests", lines: [["a second", "requests_per_second"]], format: short },
  {
    title: "Latency",
    lines: [
      ["p50", "p50_micros"],
      ["p99", "p99_micros"],
      ["p99.9", "p999_micros"],
    ],
    format: micros,
    scale: logScale,
  },
  { title: "Errors", lines: [["a second", "errors_per_second"]], format: short },
  { title: "Memory", lines: [["on primaries", "used_memory"]], format: bytes, scale: bytesScale },
  {
    title: "Hit rate",
    lines: [["of reads", "hit_rate"]],
    format: percent,
    scale: () => upTo(1),
    remark: ({ evictions_per_second: evicted }) => !!evicted && `${short(evicted)} evictions a second`,
  },
  { title: "Keys", lines: [["", "keys"]], format: short },
];

let minutes = 60;

/** @type {View} */
export const overview = {
  title: "Overview",
  feeds: [historyFeed, hottestFeed, recentEventsFeed],
  draw: (status) => [
    health(status),
    archiveAge(status.archive_age_seconds),
    movesCard(status.moves),
    h(
      "div.row.apart",
      {},
      h("h2", {}, "Traffic"),
      choice("Time span", SPANS, minutes, (chosen) => (minutes = chosen)),
    ),
    failure(historyFeed.error),
    charts(historyFeed.answer ?? []),
    h("div.columns.wider-first", {}, busiestGroups(status), recentEvents()),
  ],
};

/** @param {number | null | undefined} seconds */
function archiveAge(seconds) {
  if (typeof seconds !== "number") return null;
  return h("p", {}, muted(`Archive: the latest moment that can be restored is ${duration(seconds)} old.`));
}

/** @param {Api["Point"][]} points */
function charts(points) {
  const to = points.at(-1)?.unix_ms ?? Date.now();
  // A young history fills the charts rather than huddling at their right edge.
  const from = Math.max(to - minutes * MINUTE_MS, Math.min(points[0]?.unix_ms ?? to, to - MINUTE_MS));
  const within = points.filter((point) => point.unix_ms >= from);
  const drawn = CHARTS.map((it) => chart(it, within, { from, to }));
  return h("div.charts", {}, drawn);
}

/** @param {Api["Status"]} status */
function busiestGroups(status) {
  const rows = status.groups.map(({ id, servers, requests_per_second }) => ({
    id,
    requests: requests_per_second,
    memory: servers[0]?.role === "primary" ? known(servers[0], "used_memory") : null,
    hottest: hottestFeed.answer?.keys.find((key) => key.group === id),
  }));
  rows.sort((a, b) => (b.requests ?? -1) - (a.requests ?? -1) || a.id - b.id);
  const mostMemory = Math.max(...rows.map((row) => row.memory ?? 0));
  /** @type {Column<(typeof rows)[0]>[]} */
  const columns = [
    ["Group", ({ id }) => groupName(id)],
    ["Requests", ({ id, requests }) => figure(requests, (it) => meter(it / (rows[0].requests ?? 0), rate(it), id))],
    ["Memory", ({ id, memory }) => figure(memory, (it) => meter(it / mostMemory, bytes(it), id))],
    ["Hottest key", ({ hottest }) => (hottest ? keyLink(hottest) : muted("–")), "fills"],
    ["", ({ hottest }) => hottest && muted(rate(hottest.requests_per_second)), "number"],
  ];
  return card(
    "Busiest groups",
    h("a", { href: "#groups" }, rows.length > BUSIEST_SHOWN ? `All ${rows.length} groups` : "All groups"),
    rows.length > 0 ? table(columns, rows.slice(0, BUSIEST_SHOWN)) : empty("No server has joined yet."),
  );
}

function recentEvents() {
  const { answer, error } = recentEventsFeed;
  return card(
    "Recent events",
    h("a", { href: "#events" }, "All events"),
    failure(error),
    answer && eventList(answer.events),
  );
}
