// What the page knows of the cluster. Whoever changes it, or a view's own state, calls `redraw`.

export const state = {
  /** @type {Api["Session"] | null} */
  session: null,
  needsPassword: false,
  /** @type {Api["Status"] | null} */
  status: null,
  /** When the status last came, in Unix milliseconds. */
  heardAt: 0,
  /** Why it has not come since. */
  lost: "",
};

/** @type {() => void} */
let draw = () => {};
let isScheduled = false;

/** @param {() => void} drawPage */
export function drawWith(drawPage) {
  draw = drawPage;
}

/** Draws once, after the present event's handlers have run. */
export function redraw() {
  if (isScheduled) return;
  isScheduled = true;
  queueMicrotask(() => {
    isScheduled = false;
    draw();
  });
}

/**
 * A handler that makes a change and then redraws.
 * @template {unknown[]} Arguments
 * @param {(...args: Arguments) => unknown} change
 * @returns {(...args: Arguments) => void}
 */
export function changing(change) {
  return (...args) => {
    change(...args);
    redraw();
  };
}
