// Shows what a move, a rebalance or a drain would do, before and after, and starts it once that is confirmed.

import { call, reasonOf } from "../api.js";
import { h } from "../dom.js";
import { bytes, count, rate, short, whole } from "../format.js";
import { groupsBySlot, ownersOf } from "../slots.js";
import { redraw, state } from "../state.js";
import { ask } from "./dialog.js";
import { icon } from "./icons.js";
import { table } from "./table.js";
import { choice, empty, failure, groupName, hueOf, mark, muted, select } from "./widgets.js";

const MIB = 1 << 20;
/** @type {[number, string][]} */
const SPEEDS = [
  [0, "No limit"],
  [100 * MIB, "100 MiB/s"],
  [10 * MIB, "10 MiB/s"],
  [MIB, "1 MiB/s"],
];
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
  /** @type {Omit<Api["Migrate"], "dry_run">} */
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
  review({ title: `Drain group ${group}`, verb: "Start draining", path: `/groups/${group}/drain`, request: {} });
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
  /** @type {{plan?: Api["Plan"], error?: string}} */
  let preview = {};
  let speed = 0;
  const replan = async () => {
    // An answer that comes after the next question fills an object that is no longer shown.
    const asked = /** @type {typeof preview} */ ({});
    preview = asked;
    try {
      asked.plan = await call("POST", path, { body: { ...request, dry_run: true } });
    } catch (error) {
      asked.error = reasonOf(error);
    }
    redraw();
  };
  const limit = () =>
    h(
      "label.row",
      {},
      muted("Speed"),
      select("Speed", SPEEDS, speed, (chosen) => (speed = chosen)),
    );
  void replan();
  ask({
    title,
    verb,
    wide: true,
    aside: limit,
    body: () => [
      options?.(replan),
      failure(preview.error),
      preview.plan && state.status ? describe(preview.plan, state.status) : !preview.error && empty("Measuring…"),
    ],
    unless: () => !preview.plan?.moves.length && "There is nothing to start",
    act: () => call("POST", path, { body: { ...request, max_bytes_per_second: speed || null } }).then(started),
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
function room({ id, before, after }, status) {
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
