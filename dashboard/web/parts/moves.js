// The moves under way: progress, rate and time left, with pause and cancel.

import { call, reasonOf } from "../api.js";
import { h } from "../dom.js";
import { statusFeed } from "../feeds.js";
import { bytes, count, duration } from "../format.js";
import { summaryOf } from "../slots.js";
import { redraw } from "../state.js";
import { ask } from "./dialog.js";
import { icon } from "./icons.js";
import { action, card, failure, groupName, hueOf, muted } from "./widgets.js";

const MOST_SHOWN = 8;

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
  const { id, from, to, slots_done, slots_total, bytes_done, bytes_left } = move;
  const share = bytes_left > 0 ? bytes_done / (bytes_done + bytes_left) : slots_done / slots_total;
  const done = Math.floor(share * 100);
  const progress = { role: "progressbar", "aria-label": `Move ${id}`, "aria-valuenow": done };
  const sent = `${done}% · ${bytes(bytes_done)} sent · ${slots_done} of ${count(slots_total, "slot")} handed over`;
  return h(
    "li",
    { key: id },
    h(
      "div",
      {},
      h("div.row", {}, groupName(from), icon("arrow"), groupName(to)),
      muted(`Slots ${summaryOf(move.slots, 2)}`),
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
  return [
    action(verb + suffix, () => pause(path, !isPaused), { name: `${verb} ${name}` }),
    action(`Cancel${suffix}…`, () => cancel(path, name), { name: `Cancel ${name}` }),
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
 */
function cancel(path, name) {
  ask({
    title: `Cancel ${name}?`,
    body: () =>
      h(
        "p",
        {},
        "Slots that were handed over stay with their new group, and the rest with their old one. No data is lost.",
      ),
    verb: `Cancel ${name}`,
    destructive: true,
    act: () => call("DELETE", path),
  });
}
