// Small pieces that every view uses.

import { h } from "../dom.js";
import { changing, state } from "../state.js";
import { icon } from "./icons.js";

/** @typedef {import("../dom.js").Content} Content */
/** @typedef {"good" | Api["Level"]} Tone */

/**
 * @param {string} title
 * @param {Content} aside what stands at the other end of the title's line
 * @param {Content[]} body
 */
export function card(title, aside, ...body) {
  const head = h("header", {}, h("h2", {}, title), h("div.row", {}, aside));
  return h("section.card", { "aria-label": title }, head, ...body);
}

/** @param {Content[]} content */
export const muted = (...content) => h("span.muted", {}, ...content);

/** @param {string} text */
export const empty = (text) => h("p.empty", {}, text);

/** @param {string | undefined} reason */
export const failure = (reason) => !!reason && h("p.failure", { role: "alert" }, icon("critical"), reason);

/**
 * @param {Tone} tone
 * @param {string} text
 * @param {string | null} [detail]
 */
export const mark = (tone, text, detail) => h(`span.mark.${tone}`, { title: detail }, icon(tone), text);

/** Stands where a figure would, if anybody could give it. */
export const unknown = () => h("span.muted.unknown", {}, "unknown");

/**
 * A figure of an answer that lists which of its figures are unknown.
 * @template {string} Name
 * @param {{unknown: string[]} & Record<NoInfer<Name>, number>} holder
 * @param {Name} name
 * @returns {number | null}
 */
export const known = (holder, name) => (holder.unknown.includes(name) ? null : holder[name]);

/**
 * @template Shown
 * @param {number | null | undefined} value
 * @param {(value: number) => Shown} format
 */
export const figure = (value, format) => (typeof value === "number" ? format(value) : unknown());

/**
 * What a list lacks: all, if its request has failed, or some groups' part.
 * @param {{answer: {silent_groups: number[]} | null, error: string}} feed
 */
export function gaps({ answer, error }) {
  const silent = answer?.silent_groups ?? [];
  return failure(
    error || (silent.length > 0 ? `Without group ${silent.join(", ")}: its primary gives no answer.` : ""),
  );
}

/**
 * What stands in place of a list with no rows. It says `none` only where that is known.
 * @param {{answer: object | null, error: string}} feed
 * @param {string} none
 */
export function noRows({ answer, error }, none) {
  const isPartial = Object.entries(answer ?? {}).some(([name, list]) => name.startsWith("silent_") && list.length > 0);
  return !error && !isPartial && empty(answer ? none : "Asking…");
}

/** Neighbours are far apart, and the first two differ for every kind of colour blindness. */
const HUES = [258, 62, 172, 312, 22, 218, 132, 348, 95, 288];

/** @param {number} group */
export const hueOf = (group) => HUES[(group + HUES.length - 1) % HUES.length];

/** @param {number} group */
export const groupName = (group) => h("span.group-name", { "--hue": hueOf(group) }, `Group ${group}`);

/**
 * A bar with its figure beside it.
 * @param {number} share from 0 to 1
 * @param {Content} text
 * @param {number} [group] whose colour it takes
 */
export function meter(share, text, group) {
  const style = { "--share": Math.min(1, share || 0).toFixed(3), "--hue": group && hueOf(group) };
  return h("span.meter", {}, h("span.bar", { ...style, "aria-hidden": true }), h("span", {}, text));
}

/**
 * A button that changes the cluster. It is off for a read-only session, and while the connection is lost.
 * @param {Content} label
 * @param {(() => unknown) | null} onclick `null` submits the form
 * @param {{kind?: string, name?: string, unless?: string | false}} [options] `unless` is a reason for it to be off
 */
export function action(label, onclick, { kind, name, unless } = {}) {
  const reason = (state.lost && "The connection is lost") || (state.session?.read_only && "Read-only") || unless;
  const type = onclick ? "button" : "submit";
  return h("button", { type, class: kind, onclick, disabled: !!reason, title: reason, "aria-label": name }, label);
}

/**
 * One of a few, as radio buttons that look like tabs.
 * @template {string | number} Value
 * @param {string} name
 * @param {[Value, string][]} options
 * @param {Value} chosen
 * @param {(value: Value) => unknown} choose
 */
export function choice(name, options, chosen, choose) {
  const buttons = options.map(([value, label]) => {
    const onchange = changing(() => choose(value));
    return h("label", {}, h("input", { type: "radio", name, checked: value === chosen, onchange }), label);
  });
  return h("div.choice", { role: "radiogroup", "aria-label": name }, buttons);
}

/**
 * @param {string} value
 * @param {(value: string) => unknown} change
 * @param {import("../dom.js").Props} [props]
 */
export function input(value, change, props) {
  const oninput = changing((/** @type {{target: HTMLInputElement}} */ event) => change(event.target.value));
  return h("input", { value, oninput, autocomplete: "off", spellcheck: "false", ...props });
}

/**
 * @param {string} label
 * @param {boolean} checked
 * @param {(checked: boolean) => unknown} change
 */
export function checkbox(label, checked, change) {
  const onchange = changing(() => change(!checked));
  return h("label.row.tick", {}, h("input", { type: "checkbox", checked, onchange }), label);
}

/**
 * @param {string} label
 * @param {[number, string][]} options
 * @param {number} chosen
 * @param {(value: number) => unknown} choose
 */
export function select(label, options, chosen, choose) {
  const onchange = changing((/** @type {{target: HTMLSelectElement}} */ event) => choose(Number(event.target.value)));
  const list = options.map(([value, text]) => h("option", { value: String(value) }, text));
  return h("select", { "aria-label": label, value: String(chosen), onchange }, list);
}

/**
 * @param {string} selector
 * @param {() => unknown} submit
 * @param {Content[]} content
 */
export function form(selector, submit, ...content) {
  const onsubmit = (/** @type {SubmitEvent} */ event) => {
    event.preventDefault();
    submit();
  };
  return h(selector, { onsubmit }, ...content);
}

/** @param {Api["Key"]} key whose name may be cut */
export function keyLink({ name, id, db }) {
  const query = new URLSearchParams({ ...(id ? { id } : { name }), db: String(db) });
  return h("a.key", { href: `#keys?${query}`, title: name }, name || '""');
}
