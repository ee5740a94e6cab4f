// Sets of slots: as the API's ranges, as lists, and as the text that operators type.

export const SLOT_COUNT = 1024;

/** @typedef {number[][]} Ranges `[first, last]` pairs */

/** @param {Ranges} ranges */
export function listOf(ranges) {
  return ranges.flatMap(([first, last]) => Array.from({ length: last - first + 1 }, (_, at) => first + at));
}

/**
 * @param {Iterable<number>} slots
 * @returns {Ranges}
 */
export function rangesOf(slots) {
  /** @type {Ranges} */
  const ranges = [];
  for (const slot of [...new Set(slots)].sort((a, b) => a - b)) {
    const open = ranges.at(-1);
    if (open && open[1] === slot - 1) open[1] = slot;
    else ranges.push([slot, slot]);
  }
  return ranges;
}

/**
 * `0-511,700`
 * @param {Ranges} ranges
 */
export function textOf(ranges) {
  return ranges.map(([first, last]) => (first === last ? first : `${first}-${last}`)).join(",");
}

/**
 * Cut short where a rebalance has scattered them.
 * @param {Ranges} ranges
 */
export function summaryOf(ranges, shown = 3) {
  const rest = ranges.length > shown ? ` and ${ranges.length - shown} more` : "";
  return textOf(ranges.slice(0, shown)).replaceAll("-", "–").replaceAll(",", ", ") + rest;
}

/**
 * @param {string} text
 * @returns {{slots: Set<number>, error: string}}
 */
export function parse(text) {
  const ranges = [];
  for (const part of text.split(",").map((part) => part.trim())) {
    if (part === "") continue;
    const match = /^(\d+)(?:\s*[-–]\s*(\d+))?$/.exec(part);
    const [first, last] = [Number(match?.[1]), Number(match?.[2] ?? match?.[1])];
    const error =
      (!match && `“${part}” is neither a slot nor a range such as 0-99.`) ||
      (last >= SLOT_COUNT && `There is no slot ${last}: the last is ${SLOT_COUNT - 1}.`) ||
      (first > last && `The range ${part} ends before it starts.`);
    if (error) return { slots: new Set(), error };
    ranges.push([first, last]);
  }
  return { slots: new Set(listOf(ranges)), error: "" };
}

/**
 * For each slot, the group of the part that holds it, or 0.
 * @template {{slots: Ranges}} Part
 * @param {Part[]} parts
 * @param {(part: Part) => number} groupOf
 */
export function groupsBySlot(parts, groupOf) {
  /** @type {number[]} */
  const groups = new Array(SLOT_COUNT).fill(0);
  for (const part of parts) for (const [first, last] of part.slots) groups.fill(groupOf(part), first, last + 1);
  return groups;
}

/** @param {Api["Status"]} status */
export const ownersOf = (status) => groupsBySlot(status.groups, (group) => group.id);
