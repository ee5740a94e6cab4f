// Shows what a move, a rebalance or a drain would do, before and after, and starts it once that is confirmed.

import { Inquiry, Refusal, call } from "../api.js";
import { h } from "../dom.js";
import { bytes, count, rate, short, whole } from "../format.js";
import { groupsBySlot, ownersOf } from "../slots.js";
import { state } from "../state.js";
import { ask } from "./dialog.js";
import { icon } from "./icons.js";
import { speedField } from "./moves.js";
import { table } from "./table.js";
import { checkbox, choice, empty, failure, groupName, hueOf, mark, muted } from "./widgets.js";

/** @type {[Api["Measure"], string][]} */
const MEASURES = [
  ["slots", "Slots"],
  ["memory", "Memory"],
  ["load", "Requests"],
];

/**
 * @param {string} slots
 * @param {number} to
 * @param {() => void} started
 */
export function planMove(slots, to, started) {
  /** @type {Pick<Api["Migrate"], "slots" | "to">} */
  const request = { slots, to };
  review({ title: `Move slots to group ${to}`, verb: "Start the move", path: "/moves", request, started });
}

export function planRebalance() {
  /** @type {{by: Api["Measure"]}} */
  const request = { by: "slots" };
  /** @param {() => void} replan */
  const options = (replan) => {
    const measures = choice("Even out", MEASURES, request.by, (by) => {
      request.by = by;
      replan();
    });
    return h("div.row", {}, muted("Even out"), measures);
  };
  review({ title: "Rebalance", verb: "Start the rebalance", path: "/rebalance", request, options });
}

/** @param {number} group */
export function planDrain(group) {
  const options = () => h("p", {}, "It gets the weight 0, so that no rebalance gives it slots again.");
  review({
    title: `Drain group ${group}`,
    verb: "Start draining",
    path: `/groups/${group}/drain`,
    request: {},
    options,
  });
}

/**
 * @param {object} order
 * @param {string} order.title
 * @param {string} order.verb
 * @param {string} order.path
 * @param {object} order.request
 * @param {(replan: () => void) => import("../dom.js").Tag} [order.options] controls that change `request`
 * @param {() => void} [order.started]
 */
function review({ title, verb, path, request, options, started }) {
  /** @type {Inquiry<Api["Plan"]>} */
  const preview = new Inquiry();
  let [speed, evict] = [0, false];
  const replan = () => void preview.follow(call("POST", path, { body: { ...request, evict, dry_run: true } }));
  const start = async () => {
    const body = { ...request, evict, max_bytes_per_second: speed || null, plan: preview.answer?.token };
    try {
      await call("POST", path, { body });
    } catch (error) {
      if (!(error instanceof Refusal && error.plan)) throw error;
      preview.answer = error.plan;
      throw new Error(`${error.message}. This is the plan that holds now`, { cause: error });
    }
    started?.();
  };
  const isCache = state.status?.groups.some(({ servers }) => servers[0]?.evicts && servers[0].max_memory > 0);
  const allowEviction = (/** @type {boolean} */ checked) => {
    evict = checked;
    replan();
  };
  replan();
  ask({
    title,
    verb,
    wide: true,
    aside: () => speedField(speed, (chosen) => (speed = chosen)),
    body: () => [
      options?.(replan),
      isCache && checkbox("Let a group that is full evict keys to make room", evict, allowEviction),
      failure(preview.error),
      preview.answer && state.status
        ? describe(preview.answer, state.status)
        : preview.isPending && empty("Measuring…"),
    ],
    unless: () => !preview.answer?.moves.length && "There is nothing to start",
    act: start,
  });
}
/**
 * @param {Api["Plan"]} plan
 * @param {Api["Status"]} status
 */
function describe({ moves, groups }, status) {
  if (moves.length === 0) return empty("Nothing would move: the slots are where they should be.");
  /** @param {keyof Api["Size"]} figure */
  const total = (figure) => moves.reduce((sum, move) => sum + move.size[figure], 0);
  const size = `${count(total("keys"), "key")}, about ${bytes(total("memory"))}`;
  const before = ownersOf(status);
  const after = groupsBySlot(moves, (move) => move.to).map((to, slot) => to || before[slot]);
  /** @type {(heading: string, figure: keyof Api["Size"], format: (value: number) => string) => Column<Api["GroupChange"]>} */
  const change = (heading, figure, format) => [
    heading,
    (group) => h("span.change", {}, muted(format(group.before[figure])), icon("arrow"), format(group.after[figure])),
  ];
  /** @type {Column<Api["GroupChange"]>[]} */
  const columns = [
    ["Group", (group) => groupName(group.id)],
    change("Slots", "slots", whole),
    change("Keys", "keys", short),
    change("Memory", "memory", bytes),
    change("Requests", "requests_per_second", rate),
    ["Room", (group) => room(group, status)],
  ];
  return h(
    "div.stack",
    {},
    h(
      "p",
      {},
      h("strong", {}, `${count(total("slots"), "slot")} would move`),
      `: ${size}. Clients are served throughout.`,
    ),
    h("div.strips", {}, muted("Before"), strip(before), muted("After"), strip(after)),
    table(columns, groups),
  );
}

/**
 * A plan that does not fit is refused, so this only says how well it does.
 * @param {Api["GroupChange"]} group
 * @param {Api["Status"]} status
 */
function room({ id, before, after, evicted_memory }, status) {
  if (evicted_memory > 0) return mark("warning", `Evicts about ${bytes(evicted_memory)}`);
  const primary = status.groups.find((group) => group.id === id)?.servers[0];
  if (!primary || (after.slots <= before.slots && after.memory <= before.memory)) return "";
  if (primary.max_memory === 0) return mark("good", "No maxmemory");
  const left = primary.max_memory - primary.used_memory - (after.memory - before.memory);
  return mark(left < primary.max_memory / 10 ? "warning" : "good", `Fits, ${bytes(Math.max(0, left))} to spare`);
}

/** @param {number[]} owners */
function strip(owners) {
  const starts = [...owners.keys()].filter((slot) => owners[slot] !== owners[slot - 1]);
  const runs = starts.map((start, at) => {
    const length = (starts[at + 1] ?? owners.length) - start;
    return h("span", { "--length": length, "--hue": hueOf(owners[start]) }, length >= 24 && owners[start]);
  });
  return h("div.strip", { "aria-hidden": true }, runs);
}
