// The slot map, the form that moves what is selected on it, and the moves under way.

import { h } from "../dom.js";
import { biggestFeed, hottestFeed, slotsFeed } from "../feeds.js";
import { bytes, count, percent, rate, short } from "../format.js";
import { icon } from "../parts/icons.js";
import { endedMovesCard, movesCard } from "../parts/moves.js";
import { planMove, planRebalance } from "../parts/plan.js";
import { pointedSlot, slotMap } from "../parts/slot-map.js";
import { table } from "../parts/table.js";
import {
  action,
  card,
  choice,
  failure,
  figure,
  form,
  gaps,
  groupName,
  input,
  keyLink,
  meter,
  muted,
  noRows,
  select,
} from "../parts/widgets.js";
import { groupsBySlot, listOf, ownersOf, parse, rangesOf, textOf } from "../slots.js";
import { changing } from "../state.js";

/** @typedef {(Api["SlotUsage"] | null)[]} Usage by slot, as far as it is known */
/** @typedef {{figure: "keys" | "memory" | "requests_per_second", format: (value: number) => string}} Heat */
/** @type {Record<string, Heat | undefined>} */
const HEATS = {
  keys: { figure: "keys", format: short },
  memory: { figure: "memory", format: bytes },
  requests: { figure: "requests_per_second", format: rate },
};
/** @type {[string, string][]} */
const PAINTS = [
  ["group", "Group"],
  ["keys", "Keys"],
  ["memory", "Memory"],
  ["requests", "Requests"],
];
const BUSIEST_SHOWN = 5;

let paint = "group";
/** The selection. Dragging writes it as typing does. */
let typed = "";
let chosenTarget = 0;

/** @param {Iterable<number>} slots */
const selectSlots = (slots) => void (typed = textOf(rangesOf(slots)));

/** @type {View} */
export const slots = {
  title: "Slots",
  // The search for big keys makes the slots' memory more exact.
  get feeds() {
    return paint === "memory" ? [slotsFeed, hottestFeed, biggestFeed] : [slotsFeed, hottestFeed];
  },
  enter(query) {
    paint = PAINTS.find(([name]) => name === query.get("paint"))?.[0] ?? paint;
    typed = query.get("select") ?? typed;
  },
  draw(status) {
    const unknown = new Set(listOf(slotsFeed.answer?.unknown_slots ?? []));
    const usage = (slotsFeed.answer?.slots ?? []).map((it) => (unknown.has(it.slot) ? null : it));
    const owners = ownersOf(status);
    const targets = groupsBySlot(status.moves, (move) => move.to);
    const down = new Set(status.groups.filter((group) => !group.ready).map((group) => group.id));
    const selection = parse(typed);
    const heat = HEATS[paint];
    const values = owners.map((_, slot) => (heat && usage[slot]?.[heat.figure]) ?? 0);
    // An even spread should look mild, so the scale ends well above the mean.
    const most = Math.max(...values, (5 * values.reduce((all, value) => all + value)) / values.length);
    // The square root keeps ordinary slots apart beside one that dwarfs them.
    const shades = heat ? values.map((value, slot) => (usage[slot] ? Math.sqrt(value / (most || 1)) : null)) : null;

    const tools = [
      choice("Colour by", PAINTS, paint, (chosen) => (paint = chosen)),
      action([icon("balance"), "Rebalance…"], planRebalance),
    ];
    return [
      card(
        "Slot map",
        tools,
        slotMap({ owners, targets, down, heat: shades, selected: selection.slots, select: selectSlots }),
        h(
          "div.row.apart.caption",
          {},
          readout(owners, targets, usage),
          heat && usage.some(Boolean) && scale(heat.format(most)),
        ),
        gaps(slotsFeed),
        moveForm(status, selection, owners, usage),
      ),
      movesCard(status.moves),
      endedMovesCard(status.ended_moves),
      h("div.columns", {}, shares(status, usage), busiestSlots(owners, usage)),
    ];
  },
};

/**
 * It is `null` if any of them is unknown.
 * @param {Usage} usage
 * @param {Iterable<number>} slots
 */
function sum(usage, slots) {
  const total = { keys: 0, memory: 0, requests: 0 };
  for (const slot of slots) {
    const it = usage[slot];
    if (!it) return null;
    total.keys += it.keys;
    total.memory += it.memory;
    total.requests += it.requests_per_second;
  }
  return total;
}

/** @param {ReturnType<typeof sum>} total */
const inWords = (total) =>
  total
    ? `${count(total.keys, "key")} · ${bytes(total.memory)} · ${short(total.requests)} requests/s`
    : "keys and memory unknown";
/**
 * @param {number[]} owners
 * @param {number[]} targets
 * @param {Usage} usage
 */
function readout(owners, targets, usage) {
  const slot = pointedSlot;
  const hint = muted(
    "Drag over a range to select it, and hold Ctrl to add another. By keyboard: Shift and the arrows.",
  );
  const facts = slot !== null && [
    h("strong", {}, `Slot ${slot}`),
    owners[slot] > 0 && groupName(owners[slot]),
    targets[slot] > 0 && h("span.row", {}, "moving to", groupName(targets[slot])),
    muted(inWords(sum(usage, [slot]))),
  ];
  return h("p.row", { role: "status" }, facts || hint);
}

/** @param {string} most */
const scale = (most) => h("span.row.muted", {}, "0", h("span.scale"), `${most} in a slot`);

/**
 * @param {Api["Status"]} status
 * @param {ReturnType<typeof parse>} selection
 * @param {number[]} owners
 * @param {Usage} usage
 */
function moveForm(status, { slots, error }, owners, usage) {
  const sources = new Set([...slots].map((slot) => owners[slot]));
  const emptiestFirst = status.groups
    .filter((it) => it.ready && it.weight > 0)
    .sort((a, b) => a.slot_count - b.slot_count);
  const suggested = emptiestFirst.find((group) => !sources.has(group.id)) ?? status.groups[0];
  const target = (status.groups.find((group) => group.id === chosenTarget) ?? suggested)?.id;
  /** @type {[number, string][]} */
  const options = status.groups.map(({ id, slot_count }) => [id, `Group ${id} (${count(slot_count, "slot")})`]);
  const props = { "aria-label": "Slots to move", placeholder: "0-99,512", "aria-invalid": !!error };
  return form(
    "form.row.move-form",
    () => planMove(textOf(rangesOf(slots)), target, () => (typed = "")),
    h("strong", {}, "Move slots"),
    input(typed, (text) => (typed = text), props),
    "to",
    select("Target group", options, target, (group) => (chosenTarget = group)),
    action("Review…", null, { kind: "primary", unless: slots.size === 0 && "Select some slots first" }),
    failure(error),
    slots.size > 0 && muted(`${count(slots.size, "slot")} selected · ${inWords(sum(usage, slots))}`),
  );
}

/**
 * The map's legend, with each group's figures.
 * @param {Api["Status"]} status
 * @param {Usage} usage
 */
function shares(status, usage) {
  const rows = status.groups.map((group) => ({ ...group, total: sum(usage, listOf(group.slots)) }));
  /** @type {Column<(typeof rows)[0]>[]} */
  const columns = [
    ["Group", ({ id }) => groupName(id)],
    ["Slots", (row) => row.slot_count, "number"],
    ["Keys", (row) => figure(row.total?.keys, short), "number"],
    ["Memory", (row) => figure(row.total?.memory, bytes), "number"],
    ["Requests", (row) => figure(row.total?.requests, rate), "number"],
    ["", (row) => selector(listOf(row.slots), `the slots of group ${row.id}`), "number"],
  ];
  return card("Shares", null, h("div.limited", {}, table(columns, rows)));
}

/**
 * @param {number[]} owners
 * @param {Usage} usage
 */
function busiestSlots(owners, usage) {
  const measured = usage.filter((it) => it !== null);
  const all = measured.reduce((total, it) => total + it.requests_per_second, 0);
  const busy = measured.filter((it) => it.requests_per_second >= 0.1);
  const rows = busy.sort((a, b) => b.requests_per_second - a.requests_per_second).slice(0, BUSIEST_SHOWN);
  const hottestIn = (/** @type {number} */ slot) =>
    hottestFeed.answer?.keys.filter((key) => key.slot === slot).slice(0, 1);
  /** @type {Column<Api["SlotUsage"]>[]} */
  const columns = [
    ["Slot", ({ slot }) => slot],
    ["Group", ({ slot }) => groupName(owners[slot])],
    [
      "Of all requests",
      (it) => meter(it.requests_per_second / rows[0].requests_per_second, percent(it.requests_per_second / all)),
    ],
    ["Hottest key", ({ slot }) => hottestIn(slot)?.map(keyLink), "fills"],
    ["", ({ slot }) => selector([slot], `slot ${slot}`), "number"],
  ];
  return card(
    "Busiest slots",
    null,
    gaps(slotsFeed),
    rows.length > 0 ? table(columns, rows) : noRows(slotsFeed, "No requests in the last few seconds."),
  );
}

/**
 * @param {number[]} slots
 * @param {string} name
 */
function selector(slots, name) {
  const props = {
    onclick: changing(() => selectSlots(slots)),
    "aria-label": `Select ${name}`,
    disabled: slots.length === 0,
  };
  return h("button.quiet", props, "Select");
}
