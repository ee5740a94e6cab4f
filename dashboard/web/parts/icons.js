// Line icons. Each state has a shape of its own, so that none rests on colour.

import { h } from "../dom.js";

const RING = "M8 1.75a6.25 6.25 0 1 0 0 12.5 6.25 6.25 0 0 0 0-12.5";
const PATHS = {
  good: `${RING}M5.3 8.2l1.9 1.9 3.5-3.9`,
  notice: `${RING}M8 7.5v3.3M8 5.2v.1`,
  warning: "M8 2 1.6 13.5h12.8zM8 6.5v3.2M8 11.6v.1",
  critical: "M5.4 1.75h5.2l3.65 3.65v5.2l-3.65 3.65H5.4L1.75 10.6V5.4zM6 6l4 4M10 6l-4 4",
  arrow: "M2.5 8h11M9.5 4l4 4-4 4",
  plus: "M8 3v10M3 8h10",
  balance: "M2.5 5h11l-3-3M13.5 11h-11l3 3",
  theme: `${RING}M8 1.75v12.5M8 5l3-2.2M8 8.3l5.2-3.6M8 11.6l6.2-4.2`,
  lock: "M3.5 7h9v6.5h-9zM5.5 7V5a2.5 2.5 0 0 1 5 0v2",
};

/** @param {keyof typeof PATHS} name */
export function icon(name) {
  return h("svg.icon", { viewBox: "0 0 16 16", "aria-hidden": true }, h("path", { d: PATHS[name] }));
}
