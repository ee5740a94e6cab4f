// Asks before an action, and stays open with the reason if the action fails.

import { reasonOf } from "../api.js";
import { h, render } from "../dom.js";
import { statusFeed } from "../feeds.js";
import { redraw, state } from "../state.js";
import { action, failure, form } from "./widgets.js";

/**
 * @typedef {object} Question
 * @property {string} title
 * @property {() => import("../dom.js").Content} body
 * @property {() => import("../dom.js").Tag} [aside] a setting that stands beside the buttons
 * @property {string} verb the label of the button that goes ahead
 * @property {() => Promise<unknown>} act
 * @property {boolean} [destructive]
 * @property {boolean} [wide]
 * @property {() => string | false} [unless] a reason not to go ahead yet
 */

const element = /** @type {HTMLDialogElement} */ (document.querySelector("dialog"));

/** @typedef {{question: Question, isActing: boolean, error: string}} Asked */
/** @type {Asked | null} */
let open = null;

/** @param {Question} question */
export function ask(question) {
  open = { question, isActing: false, error: "" };
  redraw();
}

function close() {
  open = null;
  redraw();
}

element.addEventListener("cancel", close);

/** @param {Asked} asked */
async function goAhead(asked) {
  if (asked.isActing) return;
  Object.assign(asked, { isActing: true, error: "" });
  redraw();
  try {
    await asked.question.act();
    await statusFeed.refresh();
    if (open === asked) open = null;
  } catch (error) {
    Object.assign(asked, { isActing: false, error: reasonOf(error) });
  }
  redraw();
}

export function drawDialog() {
  const asked = state.needsPassword ? null : open;
  if (!asked) {
    element.close();
    return render(element);
  }
  const { title, body, aside, verb, destructive, wide, unless } = asked.question;
  const kind = destructive ? "destructive" : "primary";
  const buttons = [
    aside?.(),
    h("button", { type: "button", onclick: close, autofocus: destructive }, "Back"),
    action(asked.isActing ? "Working…" : verb, null, { kind, unless: unless?.() }),
  ];
  const content = [h("h2", { id: "dialog-title" }, title), h("div.stack", {}, body()), failure(asked.error)];
  render(
    element,
    form("form.stack", () => goAhead(asked), content, h("footer.row", {}, buttons)),
  );
  element.classList.toggle("wide", !!wide);
  if (!element.open) element.showModal();
}
