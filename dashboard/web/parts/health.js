// The cluster's health in plain words: what is wrong, and what to do.

import { h } from "../dom.js";
import { count } from "../format.js";
import { icon } from "./icons.js";
import { mark } from "./widgets.js";

const VERDICTS = {
  good: ["Healthy", "The cluster is healthy"],
  warning: ["Needs attention", "The cluster is serving, but needs attention"],
  critical: ["Clients affected", "Clients are affected"],
};

/** Where to go about each kind of problem. Those not named here are dealt with among the groups. */
const PLACES = new Map([
  ["hot_group", ["#slots?paint=requests", "See the heat"]],
  ["memory_full", ["#slots?paint=memory", "See the memory"]],
  ["no_share", ["#slots", "Open the slot map"]],
  ["move_stuck", ["#slots", "See the moves"]],
  ["move_paused", ["#slots", "See the moves"]],
  ["move_failed", ["#slots", "See the moves"]],
  ["cache_misses", ["#keys", "See the prefixes"]],
  ["many_errors", ["#clients?sort=errors", "See who gets them"]],
  ["requests_failing", ["#clients?sort=errors", "See who gets them"]],
  ["script_busy", []],
  ["long_command", ["#keys", "See the slow log"]],
  ["coordinator_down", []],
  ["coordinator_refuses", []],
]);

/** @param {Api["Status"]} status */
function toneOf(status) {
  const worst = status.problems[0]?.level;
  return worst === "critical" || worst === "warning" ? worst : "good";
}

/** @param {Api["Status"]} status */
export function healthMark(status) {
  return mark(toneOf(status), VERDICTS[toneOf(status)][0]);
}

/** @param {Api["Status"]} status */
export function health(status) {
  const tone = toneOf(status);
  const servers = status.groups.flatMap((group) => group.servers);
  const served = status.groups.reduce((sum, group) => sum + (group.ready ? group.slot_count : 0), 0);
  const facts = [
    `${served.toLocaleString("en")} of 1,024 slots served`,
    count(status.groups.length, "group"),
    `${servers.filter((server) => server.up).length} of ${count(servers.length, "server")} up`,
    count(status.proxies.length, "proxy", "proxies"),
  ];
  const verdict = h("div", {}, h("h2", {}, VERDICTS[tone][1]), h("p.muted", {}, facts.join(" · ")));
  return h(
    "section.card.health",
    { "aria-label": "Health" },
    h("div.verdict", {}, h(`span.emblem.${tone}`, {}, icon(tone)), verdict),
    status.problems.length > 0 && h("ul", {}, status.problems.map(problem)),
  );
}

/** @param {Api["Problem"]} problem */
function problem({ level, kind, what, advice }) {
  const [href, label] = PLACES.get(kind) ?? ["#groups", "See the groups"];
  return h(
    "li",
    {},
    h(`span.mark.${level}`, { role: "img", "aria-label": level }, icon(level)),
    h("p", {}, h("strong", {}, what), " ", h("span.muted", {}, advice)),
    href && h("a", { href }, label),
  );
}
