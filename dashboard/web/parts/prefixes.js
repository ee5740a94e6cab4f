// The tree of key prefixes: which families of keys have the memory and the requests.

import { h } from "../dom.js";
import { prefixesFeed } from "../feeds.js";
import { ago, bytes, count, percent, rate, short } from "../format.js";
import { changing } from "../state.js";
import { table } from "./table.js";
import { card, gaps, meter, muted, noRows } from "./widgets.js";

/** @typedef {Api["Prefix"] & {hasChildren: boolean}} Row */

/** @type {Set<string>} the patterns whose children are shown, beside the whole keyspace's */
const opened = new Set();

export function prefixesCard() {
  const { answer } = prefixesFeed;
  const whole = answer?.prefixes[0];
  if (!answer || !whole || answer.prefixes.length === 1) {
    return card("Prefixes", null, gaps(prefixesFeed), noRows(prefixesFeed, "No keys and no requests."));
  }
  /** @type {(it: Api["Estimate"], total: Api["Estimate"], format: (value: number) => string) => import("../dom.js").Tag} */
  const share = (it, total, format) => meter(it.value / total.value, estimate(it, format));
  /** @type {Column<Row>[]} */
  const columns = [
    ["Prefix", name, "fills"],
    ["Keys", (row) => share(row.keys, whole.keys, short), "estimate"],
    ["Memory", (row) => share(row.memory, whole.memory, bytes), "estimate"],
    ["Requests", (row) => share(row.requests_per_second, whole.requests_per_second, rate), "estimate"],
    ["No deadline", ({ share_without_deadline: it }) => (it === null ? muted("–") : percent(it)), "number"],
  ];
  const sample = `${count(answer.sampled_keys, "key")} and ${count(answer.sampled_requests, "request")}`;
  const method = `From a sample of ${sample}, taken ${ago(answer.unix_ms)}. The errors hold 19 times in 20.`;
  const list = table(columns, visible(answer.prefixes));
  return card("Prefixes", muted("In all databases"), gaps(prefixesFeed), list, h("p.note", {}, method));
}

/**
 * @param {Api["Prefix"][]} prefixes each followed by those within it
 * @returns {Row[]}
 */
function visible(prefixes) {
  let deepest = 1;
  return prefixes.flatMap((prefix, at) => {
    if (prefix.depth > deepest) return [];
    deepest = prefix.depth === 0 || opened.has(prefix.pattern) ? prefix.depth + 1 : prefix.depth;
    return [{ ...prefix, hasChildren: prefixes[at + 1]?.depth > prefix.depth }];
  });
}

/** @param {Row} row */
function name({ pattern, depth, is_rest, hasChildren }) {
  if (depth === 0) return h("strong", {}, "All keys");
  const isOpen = opened.has(pattern);
  const onclick = changing(() => opened.delete(pattern) || opened.add(pattern));
  const toggle = hasChildren
    ? h("button.quiet", { onclick, "aria-expanded": isOpen, "aria-label": `Within ${pattern}` }, isOpen ? "▾" : "▸")
    : h("span");
  return h(
    "div.branch",
    { "--depth": depth - 1 },
    toggle,
    h("code.key", { title: pattern }, pattern, is_rest && muted(" (others)")),
  );
}

/**
 * @param {Api["Estimate"]} estimate
 * @param {(value: number) => string} format
 */
function estimate({ value, error }, format) {
  const percents = Math.round((100 * error) / value);
  return [format(value), percents > 0 && muted(` ±${percents}%`)];
}
