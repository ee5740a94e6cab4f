// The moves under way: progress, rate and time left, with pause, speed and cancel. And how the latest have ended.

import { call, reasonOf } from "../api.js";
import { h } from "../dom.js";
import { statusFeed } from "../feeds.js";
import { ago, bytes, count, duration, moment } from "../format.js";
import { summaryOf } from "../slots.js";
import { redraw, state } from "../state.js";
import { ask } from "./dialog.js";
import { icon } from "./icons.js";
import { table } from "./table.js";
import { action, card, failure, groupName, hueOf, known, mark, muted, select } from "./widgets.js";

const MOST_SHOWN = 8;
const MIB = 1 << 20;
/** In bytes a second; 0 is no limit. */
const SPEEDS = [0, 100 * MIB, 10 * MIB, MIB];

/** @param {number | null} limit */
const speedOf = (limit) => (limit ? `${bytes(limit)}/s` : "No limit");

/**
 * @param {number} chosen
 * @param {(speed: number) => unknown} choose
 */
export function speedField(chosen, choose, present = 0) {
  /** @type {[number, string][]} */
  const options = [...new Set([...SPEEDS, present])].map((speed) => [speed, speedOf(speed)]);
  return h("label.row", {}, muted("Speed"), select("Speed", options, chosen, choose));
}

/** @type {Map<string, string>} why the last pause or resume at each path failed */
const errors = new Map();

/** @param {Api["MoveStatus"][]} moves */
export function movesCard(moves) {
  if (moves.length === 0) return null;
  const begunFirst = moves.toSorted((a, b) => Number(a.phase === "waiting") - Number(b.phase === "waiting"));
  const hidden = moves.length - MOST_SHOWN;
  return card(
    "Moves",
    moves.length > 1 && controls("/moves", "all moves", moves, " all"),
    failure(errors.get("/moves")),
    h("ul.moves", {}, begunFirst.slice(0, MOST_SHOWN).map(row)),
    hidden > 0 && h("p.note", {}, `And ${hidden} more.`),
  );
}

/** @param {Api["MoveStatus"]} move */
function row(move) {
  const { id, from, to, slots_done, slots_total, bytes_done } = move;
  const bytesLeft = known(move, "bytes_left");
  const share = bytesLeft ? bytes_done / (bytes_done + bytesLeft) : slots_done / slots_total;
  const done = Math.floor(share * 100);
  const progress = { role: "progressbar", "aria-label": `Move ${id}`, "aria-valuenow": done };
  const amount =
    bytesLeft === null
      ? `${bytes(bytes_done)} sent, of an unknown size`
      : `${done}% · ${bytes(bytes_done)} of about ${bytes(bytes_done + bytesLeft)} sent`;
  const sent = `${amount} · ${slots_done} of ${count(slots_total, "slot")} handed over`;
  return h(
    "li",
    { key: id },
    h(
      "div",
      {},
      route(from, to),
      h("strong", {}, `Move ${id}`),
      muted(` · Slots ${summaryOf(move.slots, 2)}`, move.evicts && " · may evict"),
    ),
    h(
      "div",
      {},
      h("span.bar", { ...progress, class: move.phase, "--share": share.toFixed(3), "--hue": hueOf(to) }),
      h("div.row.apart", {}, muted(sent), h("span", {}, pace(move))),
    ),
    h("div.row", {}, controls(`/moves/${id}`, `move ${id}`, [move])),
    failure(errors.get(`/moves/${id}`)),
  );
}

/** @type {(from: number, to: number) => import("../dom.js").Tag} */
const route = (from, to) => h("div.row.route", {}, groupName(from), icon("arrow"), groupName(to));

/** @param {Api["MoveStatus"]} move */
function pace({ phase, waiting_for_group, bytes_per_second, seconds_left, retries }) {
  if (phase === "paused") return "Paused";
  if (waiting_for_group) return `Waiting for group ${waiting_for_group}'s primary`;
  if (phase === "sealed") return "Handing over";
  if (phase === "waiting") return "Waiting for its turn";
  const left = seconds_left === null ? "" : ` · ${duration(Math.max(1, seconds_left))} left`;
  return `${bytes(bytes_per_second)}/s${left}${retries > 0 ? ` · try ${retries + 1}` : ""}`;
}

/**
 * @param {string} path
 * @param {string} name
 * @param {Api["MoveStatus"][]} moves
 */
function controls(path, name, moves, suffix = "") {
  const isPaused = moves.every((move) => move.phase === "paused");
  const verb = isPaused ? "Resume" : "Pause";
  const limits = moves.map((move) => move.max_bytes_per_second);
  const speed = moves.length > 1 ? "Speed" : limits[0] ? `Limit ${speedOf(limits[0])}` : "No limit";
  return [
    action(verb + suffix, () => pause(path, !isPaused), { name: `${verb} ${name}` }),
    action(`${speed}…`, () => limit(path, name, limits[0] ?? 0), { name: `${speed} for ${name}` }),
    action(`Cancel${suffix}…`, () => cancel(path, name, moves), { name: `Cancel ${name}` }),
  ];
}

/**
 * @param {string} path
 * @param {boolean} paused
 */
async function pause(path, paused) {
  errors.delete(path);
  await call("PATCH", path, { body: { paused } }).catch((error) => errors.set(path, reasonOf(error)));
  redraw();
  await statusFeed.refresh();
}

/**
 * @param {string} path
 * @param {string} name
 * @param {number} present
 */
function limit(path, name, present) {
  let speed = present;
  ask({
    title: `The speed of ${name}`,
    body: () => [
      h("p", {}, "The most that a move sends in a second."),
      speedField(speed, (chosen) => (speed = chosen), present),
    ],
    verb: "Set the speed",
    act: () => call("PATCH", path, { body: { max_bytes_per_second: speed } }),
  });
}

/**
 * @param {string} path
 * @param {string} name
 * @param {Api["MoveStatus"][]} moves those that begin while the question is open are spared
 */
function cancel(path, name, moves) {
  const fate =
    "Slots that were handed over stay with their new group, and the rest with their old one. No data is lost.";
  const drained = state.status?.groups.filter(({ id, drain }) => drain && moves.some((move) => move.from === id)) ?? [];
  const weights = drained.map(({ id, drain }) =>
    typeof drain?.weight_before === "number"
      ? `That ends the drain of group ${id}, which gets its weight of ${drain.weight_before} back.`
      : `Group ${id} keeps the weight 0, so the next rebalance empties it. Set a weight to prevent that.`,
  );
  ask({
    title: `Cancel ${name}?`,
    body: () => [fate, ...weights].map((text) => h("p", {}, text)),
    verb: `Cancel ${name}`,
    destructive: true,
    act: () => call("DELETE", `${path}?up_to=${Math.max(...moves.map((move) => move.id))}`),
  });
}

/** @param {Api["EndedMove"][]} oldestFirst */
export function endedMovesCard(oldestFirst) {
  /** @param {Api["EndedMove"]} move */
  const ending = ({ outcome, reason }) =>
    outcome === "given_up"
      ? [mark("critical", "Given up"), `: ${reason}`]
      : outcome === "cancelled"
        ? mark("notice", "Cancelled")
        : mark("good", "Finished");
  /** @type {Column<Api["EndedMove"]>[]} */
  const columns = [
    ["Move", (move) => move.id],
    ["Groups", (move) => route(move.from, move.to)],
    ["Handed over", (move) => `${move.slots_done} of ${count(move.slots_total, "slot")}`],
    ["Outcome", ending, "wraps"],
    ["Ended", (move) => h("time.muted", { title: moment(move.unix_ms) }, ago(move.unix_ms)), "number"],
  ];
  const list = h("div.limited", {}, table(columns, oldestFirst.toReversed()));
  return oldestFirst.length > 0 && card("Ended moves", muted("In the last 15 minutes"), list);
}
