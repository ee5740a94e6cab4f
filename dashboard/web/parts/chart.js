// A figure over time. Pointing at one chart shows that moment in all of them.

import { h } from "../dom.js";
import { clock } from "../format.js";
import { changing } from "../state.js";

/**
 * @typedef {object} Chart
 * @property {string} title
 * @property {[label: string, field: Field][]} lines the first is the headline
 * @property {(point: Api["Point"]) => string | false} [remark] stands after the figures
 * @property {(value: number) => string} format
 * @property {(values: number[]) => Scale} [scale]
 */
/** @typedef {Exclude<keyof Api["Point"], "unknown">} Field */
/** @typedef {{marks: number[], share: (value: number) => number}} Scale `marks` are top, middle and bottom */
/** @typedef {{from: number, to: number}} Span in Unix milliseconds */

const [WIDTH, HEIGHT] = [1000, 100];
/** More steps than this would be closer than a chart's pixels. */
const MOST_STEPS = 180;
/** A longer silence is drawn as a gap. */
const GAP_MS = 10_000;

/** @type {number | null} how far across the pointer is, from 0 to 1 */
let pointer = null;

const point = changing((/** @type {PointerEvent & {currentTarget: Element}} */ event) => {
  const { left, width } = event.currentTarget.getBoundingClientRect();
  pointer = event.type === "pointerleave" ? null : Math.min(1, Math.max(0, (event.clientX - left) / width));
});

/**
 * @param {number} top
 * @returns {Scale}
 */
export const upTo = (top) => ({ marks: [top, top / 2, 0], share: (value) => value / top });

/** @param {number[]} values */
function countScale(values) {
  const highest = Math.max(1.5, ...values);
  const magnitude = 10 ** Math.floor(Math.log10(highest));
  return upTo(magnitude * ([2, 3, 4, 6, 8, 10].find((step) => step * magnitude >= highest * 1.05) ?? 12));
}

/** @param {number[]} values */
export const bytesScale = (values) => upTo(2 ** Math.ceil(Math.log2(1.05 * Math.max(512, ...values))));

/**
 * For latency, where one stall would otherwise flatten an hour.
 * @param {number[]} values
 * @returns {Scale}
 */
export function logScale(values) {
  const power = (/** @type {number} */ value) => Math.log10(Math.max(1, value));
  const low = Math.floor(power(Math.min(1000, ...values)));
  const half = Math.max(1, Math.ceil((power(Math.max(...values)) - low) / 2));
  return {
    marks: [2, 1, 0].map((halves) => 10 ** (low + halves * half)),
    share: (value) => (power(value) - low) / (2 * half),
  };
}

/**
 * @param {Chart} figure
 * @param {Api["Point"][]} points those within `span`
 * @param {Span} span
 */
export function chart({ title, lines, remark, format, scale = countScale }, points, span) {
  const runs = lines.map(([, field]) => runsOf(points, field, span));
  const { marks, share } = scale(runs.flat(2).map((step) => step.value));
  const pointedMs = pointer === null ? null : span.from + pointer * (span.to - span.from);
  const shown = pointedMs === null ? points.at(-1) : points.find((it) => Math.abs(it.unix_ms - pointedMs) < 2000);
  const readings = lines.map(([label, field], at) => {
    const value = shown?.[field] ?? null;
    const text = shown?.unknown.includes(field) ? "Unknown" : value === null ? "–" : format(value);
    const name =
      label && text !== "Unknown" && h("span.muted", { class: lines.length > 1 && `legend line-${at}` }, label);
    return h("span", {}, h(at === 0 ? "strong" : "span", {}, text), name);
  });
  const paths = runs.map((line, at) => {
    const strokes = line.map((run) => run.map(({ x, value }) => `${x},${(HEIGHT * (1 - share(value))).toFixed(1)}`));
    const area = line.map((run, n) => `M${run[0].x},${HEIGHT}L${strokes[n].join("L")}V${HEIGHT}z`).join("");
    const d = strokes.map((stroke) => `M${stroke.join("L")}h0`).join("");
    return [at === 0 && h("path.area", { d: area }), h(`path.line.line-${at}`, { d })];
  });
  const plot = h(
    "div.plot",
    { onpointermove: point, onpointerleave: point },
    h("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": true }, paths),
    pointer !== null && h("span.cursor", { "--at": pointer }),
  );
  return h(
    "section.card.chart",
    { "aria-label": title },
    h("header", {}, h("h3", {}, title), pointedMs !== null && h("span.muted", {}, clock(pointedMs))),
    h("div.readings", {}, readings, shown && remark && h("span.muted", {}, remark(shown))),
    h("div.axes", {}, plot, labels("values", marks.map(format)), labels("times", [span.from, span.to].map(clock))),
  );
}

/**
 * @param {string} axis
 * @param {string[]} texts
 */
function labels(axis, texts) {
  const spans = texts.map((text) => h("span", {}, text));
  return h(`div.${axis}`, { "aria-hidden": true }, spans);
}

/**
 * The line's unbroken stretches. Each step is the highest of its points, so that a spike is never averaged away.
 * @param {Api["Point"][]} points
 * @param {Field} field
 * @param {Span} span
 */
function runsOf(points, field, { from, to }) {
  const stepMs = 2000 * Math.ceil((to - from) / MOST_STEPS / 2000);
  /** @type {{x: number, value: number}[][]} */
  const runs = [];
  let lastMs = -Infinity;
  for (const it of points) {
    const value = it[field];
    if (it.unknown.includes(field)) lastMs = -Infinity;
    if (value === null || it.unknown.includes(field)) continue;
    if (it.unix_ms - lastMs > Math.max(GAP_MS, stepMs)) runs.push([]);
    const run = runs[runs.length - 1];
    const merged = Math.floor(it.unix_ms / stepMs) === Math.floor(lastMs / stepMs) ? run.pop() : undefined;
    run.push({
      x: Math.round((WIDTH * (it.unix_ms - from)) / (to - from)),
      value: Math.max(value, merged?.value ?? 0),
    });
    lastMs = it.unix_ms;
  }
  return runs;
}
