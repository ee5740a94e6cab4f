// All 1,024 slots as a grid, in which a range is picked by dragging, or with the arrow keys and Shift.
//
// Nothing rests on colour: each stretch of one group starts with its number, heat runs from light to dark, slots
// that are moving are striped, those not served are crossed, and a selection is outlined.

import { h } from "../dom.js";
import { SLOT_COUNT, listOf } from "../slots.js";
import { changing, redraw } from "../state.js";
import { hueOf } from "./widgets.js";

const narrow = matchMedia("(width < 960px)");
narrow.addEventListener("change", redraw);
const columns = () => (narrow.matches ? 32 : 64);
/** @returns {Record<string, number>} */
const steps = () => ({
  ArrowLeft: -1,
  ArrowRight: 1,
  ArrowUp: -columns(),
  ArrowDown: columns(),
  Home: -SLOT_COUNT,
  End: SLOT_COUNT,
});
/**
 * @typedef {object} Picture
 * @property {number[]} owners
 * @property {number[]} targets where each slot is moving, or 0
 * @property {Set<number>} down the groups that do not serve
 * @property {(number | null)[] | null} heat each slot's from 0 to 1, where it is known; or `null` to colour by group
 * @property {Set<number>} selected
 * @property {(slots: number[]) => void} select
 */

/** @type {number | null} the slot under the pointer or the keyboard's cursor */
export let pointedSlot = null;
/** @type {{anchor: number, kept: number[]} | null} the range being drawn, and the selection that it adds to */
let stretch = null;

/** @param {Picture} picture */
export function slotMap(picture) {
  const rows = Array.from({ length: SLOT_COUNT / columns() }, (_, row) => h("span", {}, row * columns()));
  const props = {
    tabindex: 0,
    "--columns": columns(),
    role: "application",
    "aria-label": "Slot map. Arrow keys go from slot to slot, Shift selects a range, Space adds a slot, Escape clears.",
    class: picture.selected.size > 0 && "has-selection",
    onpointerdown: changing((/** @type {PointerEvent} */ event) => press(event, picture)),
    onpointermove: (/** @type {PointerEvent} */ event) => drag(event, picture),
    onlostpointercapture: () => (stretch = null),
    onpointerleave: changing(() => (pointedSlot = null)),
    onkeydown: changing((/** @type {KeyboardEvent} */ event) => type(event, picture)),
  };
  const cells = picture.owners.map((_, slot) => cell(slot, picture));
  return h("div.slot-map", {}, h("div.rows", { "aria-hidden": true }, rows), h("div.cells", props, cells));
}
/**
 * @param {number} slot
 * @param {Picture} picture
 */
function cell(slot, { owners, targets, down, heat, selected }) {
  const owner = owners[slot];
  const column = slot % columns();
  const starts = owner !== owners[slot - 1];
  const shade = heat?.[slot] ?? null;
  const edge = (/** @type {string} */ side, /** @type {boolean} */ isEdge) => selected.has(slot) && isEdge && side;
  const classes = [
    owner === 0 || down.has(owner)
      ? "unserved"
      : heat && (shade === null ? "unserved" : shade > 0.55 ? "heat hot" : "heat"),
    starts && column > 0 && "starts",
    targets[slot] > 0 && "moving",
    slot === pointedSlot && "pointed",
    selected.has(slot) && "selected",
    edge("top", !selected.has(slot - columns())),
    edge("bottom", !selected.has(slot + columns())),
    edge("left", column === 0 || !selected.has(slot - 1)),
    edge("right", column === columns() - 1 || !selected.has(slot + 1)),
  ];
  const style = {
    "--hue": hueOf(owner),
    "--to": targets[slot] ? hueOf(targets[slot]) : null,
    "--heat": shade?.toFixed(2),
  };
  const props = { "data-slot": slot, class: classes.filter(Boolean).join(" "), ...style };
  return h(
    "span",
    props,
    owner > 0 && (starts || column === 0) ? owner : down.has(owner) ? "×" : heat && shade === null && "?",
  );
}

/**
 * From the position and not the target, so that a drag goes on over the gaps and beyond the edges.
 * @param {PointerEvent} event
 */
function slotAt({ currentTarget, clientX, clientY }) {
  const { left, top, width, height } = /** @type {Element} */ (currentTarget).getBoundingClientRect();
  /** @type {(share: number, count: number) => number} */
  const index = (share, count) => Math.min(count - 1, Math.max(0, Math.floor(share * count)));
  return (
    index((clientY - top) / height, SLOT_COUNT / columns()) * columns() + index((clientX - left) / width, columns())
  );
}

/**
 * @param {PointerEvent} event
 * @param {Picture} picture
 */
function press(event, picture) {
  if (event.button !== 0) return;
  /** @type {Element} */ (event.currentTarget).setPointerCapture(event.pointerId);
  const adds = event.ctrlKey || event.metaKey || event.shiftKey;
  stretch = { anchor: slotAt(event), kept: adds ? [...picture.selected] : [] };
  goTo(stretch.anchor, picture);
}

/**
 * @param {PointerEvent} event
 * @param {Picture} picture
 */
function drag(event, picture) {
  if (event.buttons === 0) stretch = null;
  if (slotAt(event) === pointedSlot) return;
  goTo(slotAt(event), picture);
  redraw();
}

/**
 * @param {KeyboardEvent} event
 * @param {Picture} picture
 */
function type(event, picture) {
  const from = pointedSlot ?? 0;
  if (event.key in steps()) {
    stretch = event.shiftKey ? (stretch ?? { anchor: from, kept: [...picture.selected] }) : null;
    goTo(Math.min(SLOT_COUNT - 1, Math.max(0, from + steps()[event.key])), picture);
  } else if (event.key === " ") {
    const others = [...picture.selected].filter((slot) => slot !== from);
    picture.select(picture.selected.has(from) ? others : [...others, from]);
  } else if (event.key === "Escape") {
    stretch = null;
    picture.select([]);
  } else return;
  event.preventDefault();
}

/**
 * @param {number} slot
 * @param {Picture} picture
 */
function goTo(slot, picture) {
  pointedSlot = slot;
  if (!stretch) return;
  picture.select([...stretch.kept, ...listOf([[Math.min(stretch.anchor, slot), Math.max(stretch.anchor, slot)]])]);
}
