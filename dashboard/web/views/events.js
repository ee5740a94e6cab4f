// Each move, failover and operator's action, newest first.

import { h } from "../dom.js";
import { eventsFeed } from "../feeds.js";
import { ago, capitalized, moment } from "../format.js";
import { icon } from "../parts/icons.js";
import { card, choice, empty, failure, input } from "../parts/widgets.js";

/** @type {[string, string][]} */
const SEVERITIES = [
  ["", "All"],
  ["warning", "Warnings"],
];

let severity = "";
let filter = "";

/** @type {View} */
export const events = {
  title: "Events",
  feeds: [eventsFeed],
  draw() {
    const matches = (/** @type {Api["ListedEvent"]} */ event) =>
      event.severity.includes(severity) &&
      [event.topic, event.kind, event.message].some((text) => text.toLowerCase().includes(filter.trim().toLowerCase()));
    const tools = [
      input(filter, (typed) => (filter = typed), {
        type: "search",
        placeholder: "Topic or text",
        "aria-label": "Filter events",
      }),
      choice("Severity", SEVERITIES, severity, (chosen) => (severity = chosen)),
    ];
    const { answer, error } = eventsFeed;
    return card("Events", tools, failure(error), answer && eventList(answer.events.filter(matches)));
  },
};

/** @param {Api["ListedEvent"][]} oldestFirst */
export function eventList(oldestFirst) {
  const rows = oldestFirst.toReversed().map(({ severity, topic, message, unix_ms }) => {
    const tone = severity === "warning" ? "warning" : "notice";
    return h(
      "li",
      {},
      h(`span.mark.${tone}`, { role: "img", "aria-label": severity }, icon(tone)),
      h("span", {}, capitalized(message)),
      h("span.topic.exact", {}, topic),
      h("time.muted.exact", {}, moment(unix_ms)),
      h("time.muted", { title: moment(unix_ms) }, ago(unix_ms)),
    );
  });
  return rows.length > 0 ? h("ol.events", {}, rows) : empty("No events.");
}
